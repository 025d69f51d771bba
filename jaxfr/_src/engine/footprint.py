"""How much memory a function takes at one point, so that many points can be evaluated in chunks."""

import math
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


def products(jaxpr: Any, longer_than: int) -> int:
    """The multiplications in its largest product of a matrix whose rows are longer than so many."""

    def count(equation: Any) -> int:
        if equation.primitive.name != "dot_general" or (size := equation.outvars[0].aval.size) == 1:
            return max(
                (products(inner, longer_than) for inner in jaxprs_in_params(equation.params)), default=0
            )
        terms = math.prod(
            equation.invars[0].aval.shape[k] for k in equation.params["dimension_numbers"][0][0]
        )
        return size * terms * (terms > longer_than)

    return max(map(count, jaxpr.eqns), default=0)
