"""The direct route: networks learn each action's effect from the log."""
