"""Measuring how much of each episode was luck, from what the other episodes show."""
