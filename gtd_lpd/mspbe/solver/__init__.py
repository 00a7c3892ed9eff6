"""From A, b and C to weights. Nothing here knows of transitions."""
