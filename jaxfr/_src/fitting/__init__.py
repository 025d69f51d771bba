"""Least squares and curve fitting, with uncertainties."""
