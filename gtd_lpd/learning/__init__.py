"""Small neural networks in NumPy, their trainer, and cross-fitting."""
