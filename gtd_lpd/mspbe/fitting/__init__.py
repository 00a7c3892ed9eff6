"""Choosing the features and the prior, and pooling batches."""
