"""Derivatives of a minimiser, from its optimality condition."""
