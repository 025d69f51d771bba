"""Tracing the user's function and evaluating it, from NumPy or inside one compiled program."""
