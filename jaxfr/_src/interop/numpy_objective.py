"""`from_numpy`, which lets a function that JAX cannot trace run under transformations too."""

from collections.abc import Callable
from typing import Any

import jax

from jaxfr._src.calling.numpy_function import Jac, NumpyObjective


def from_numpy(fun: Callable[..., Any], jac: Jac = None) -> Callable[..., jax.Array]:
    """Wrap an objective, constraint, residual or model that JAX cannot trace.

    A plain call needs this only to pass `jac`. Under jit, vmap or `jaxfr.map` it is always needed.

    Args:
      fun: gets NumPy arrays, one point at a time. One that returns an array must be passed as it is,
        and not called inside another function. It runs once more, to show its shape.
      jac: the gradient, or the (m, n) Jacobian, as a function of the same arguments; or True if `fun`
        returns it beside its value; or None for central differences, which stay in the box and add
        2n to `nfev` each time.

    An exception in `fun` reaches the caller of an untraced `minimize` as itself. The minimiser of
    such an objective cannot be differentiated.

    >>> import math, jaxfr
    >>> objective = jaxfr.scipy.from_numpy(lambda x: math.cosh(x[0] - 1))
    >>> round(float(jaxfr.minimize(objective, [-3], [3]).x[0]), 2)
    1.0
    """
    if not callable(fun):
        raise TypeError(f"fun must be a function; got {fun!r}.")
    if not (jac is None or isinstance(jac, bool) or callable(jac)):
        raise TypeError(f"jac must be a function, True or None; got {jac!r}.")
    return NumpyObjective(fun, jac)
