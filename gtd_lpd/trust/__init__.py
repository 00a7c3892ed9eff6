"""How far to believe a fit: step weights, intervals, coverage and diagnostics."""
