"""jaxfr as a method of `scipy.optimize.minimize`, and NumPy functions as jaxfr objectives."""

from jaxfr._src.interop.numpy_objective import from_numpy
from jaxfr._src.interop.scipy_method import method

__all__ = ["from_numpy", "method"]
