"""Evaluating the user's function, from NumPy or inside one compiled program."""
