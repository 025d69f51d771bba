"""Genetic operators and the search for a step length."""
