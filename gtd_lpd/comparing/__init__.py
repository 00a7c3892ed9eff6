"""Before and after a comparison's fits: checking its inputs, and gathering its attempts."""
