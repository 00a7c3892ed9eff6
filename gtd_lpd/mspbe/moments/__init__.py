"""From steps to A, b and C."""
