"""The ways to a policy's values. Each says what to fit, and turns the fit into a score."""
