"""How much memory a function takes at one point, so that many points can be evaluated in chunks."""

from typing import Any

from jax.extend.core import Literal, jaxprs_in_params


def footprint(jaxpr: Any, variables: list[Any] | None = None) -> int:
    """The elements in the largest array that depends on these input `variables`; by default, on any."""
    varying, largest = set(jaxpr.invars if variables is None else variables), 1
    for equation in jaxpr.eqns:
        if any(var in varying for var in equation.invars if not isinstance(var, Literal)):
            varying.update(equation.outvars)
            inner = map(footprint, jaxprs_in_params(equation.params))
            largest = max(largest, *inner, *(getattr(var.aval, "size", 1) for var in equation.outvars), 1)
    return largest
