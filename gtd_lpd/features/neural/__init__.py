"""Small neural networks in NumPy, and how they are trained."""
