"""Arrays in, numbers out: intervals, differences and rankings. Nothing here knows of a fit."""
