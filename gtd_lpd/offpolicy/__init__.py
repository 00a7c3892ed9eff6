"""The routes from a log and a target policy to the target's values."""
