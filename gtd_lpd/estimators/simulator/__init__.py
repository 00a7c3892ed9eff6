"""An env that is learned from a log."""
