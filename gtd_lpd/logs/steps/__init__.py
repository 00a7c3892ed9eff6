"""From rows of numbers to episodes of steps, starting at `build.to_transitions`."""
