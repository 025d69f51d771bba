"""The optimality condition at a solution: which coordinates are free, and their Hessian."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxfr._src.implicit.curvature import Operator
from jaxfr._src.implicit.sensitivity import Tangent
from jaxfr._src.problem.box import Box


class Sides(NamedTuple):
    """The coordinates that each bound holds, and those that nothing does."""

    lower: jax.Array
    upper: jax.Array
    free: jax.Array


def held_sides(gradient: Callable[[jax.Array], jax.Array], box: Box, x: jax.Array, exactly: bool) -> Sides:
    """A bound holds a coordinate that lies on it, or unless `exactly`, that a solver left just short of it.

    "Just short" is within a small margin, with a gradient that still pushes outwards at the wall itself.
    Where the bounds are equal, the one that the gradient pushes against holds. Integers stay as they are.
    """
    margin = jnp.finfo(x.dtype).eps ** (0.75 if exactly else 1 / 3) * box.scale
    near_lower, near_upper = x - box.lower <= margin, box.upper - x <= margin
    push = -gradient(jnp.where(near_lower, box.lower, jnp.where(near_upper, box.upper, x)))
    upper = (near_upper & (push > 0)) | ((x >= box.upper) & (x > box.lower))
    lower = ~upper & ((near_lower & (push < 0)) | (x <= box.lower))
    lower, upper = box.walled(lower), box.walled(upper)
    return Sides(lower & box.continuous, upper & box.continuous, ~(lower | upper) & box.continuous)


def free_hessian(dgradient: Tangent, free: jax.Array) -> Operator:
    """v ↦ H_ff·v, with zeros for the held coordinates."""

    def product(v: jax.Array) -> jax.Array:
        return jnp.where(free, dgradient(jnp.where(free, v, 0), None), 0)

    return product
