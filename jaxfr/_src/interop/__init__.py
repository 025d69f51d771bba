"""Adapters to optax, SciPy and NumPy."""
