"""The simulator route: run the target in an env that is learned from the log."""
