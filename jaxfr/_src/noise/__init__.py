"""Stochastic functions: the mean over many draws, and a value from fresh ones."""
