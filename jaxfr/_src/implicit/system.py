"""The optimality conditions at a solution, as a linear system for how the solution moves."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxfr._src.arrays.portable import largest
from jaxfr._src.evaluation.model import Data, Model
from jaxfr._src.implicit.active import Active, Lagrangian, pseudo_inverse, unit_rows
from jaxfr._src.implicit.curvature import Inverse, Operator, invert
from jaxfr._src.implicit.optimality import Sides, free_hessian, held_sides
from jaxfr._src.implicit.sensitivity import Sensitivity, Theta, sensitivity
from jaxfr._src.problem.box import Box


class System(NamedTuple):
    """Over z, which is x and then, under constraints, the multipliers."""

    sides: Sides  # of x alone
    free: jax.Array
    gradient: jax.Array
    change: Sensitivity
    hessian: Operator  # of the free entries
    inverse: Inverse


def optimality_system(
    model: Model,
    box: Box,
    with_theta: Callable[[Theta], Data],
    theta: Theta,
    noise: Any,
    z: jax.Array,
    active: Active | None,
    found: Any = True,
    chunk_size: int | None = None,
) -> System:
    n, fixed = model.layout.size, jax.lax.stop_gradient(z)
    stationary: Any = model.guarded if active is None else Lagrangian(model.guarded, active)

    def gradient(x: jax.Array) -> jax.Array:
        return stationary.value_and_grad(fixed.at[:n].set(x), with_theta(theta), noise)[1]

    sides = held_sides(lambda x: gradient(x)[:n], box, fixed[:n], exactly=active is not None)
    free = (sides.free if active is None else jnp.concatenate([sides.free, active.rows])) & found
    change = sensitivity(
        stationary, with_theta, noise, box if active is None else stationary.box(box), z, theta
    )
    hessian = free_hessian(change.gradient, free)
    if active is None:
        inverse = invert(hessian, free, z.dtype, chunk_size)
    else:
        inverse = _invert_kkt(hessian, active.jacobian, jnp.where(free[:n], box.scale, 0), chunk_size)
    return System(sides, free, gradient(fixed[:n]), change, hessian, inverse)


def _invert_kkt(kkt: Operator, jacobian: jax.Array, scale: jax.Array, chunk_size: int | None) -> Inverse:
    """The null-space method: meet the constraints, then minimise along them. Held x has no `scale`."""
    n, free = len(scale), scale > 0
    rows, lengths = unit_rows(jacobian * scale)
    back = pseudo_inverse(rows)

    def times(matrix: jax.Array, v: jax.Array) -> jax.Array:
        return jnp.dot(matrix, v, precision="highest")

    def along(v: jax.Array) -> jax.Array:
        return jnp.where(free, v - times(back, times(rows, v)), 0)

    def hessian(v: jax.Array) -> jax.Array:
        return scale * kkt(jnp.concatenate([scale * v, jnp.zeros_like(lengths)]))[:n]

    # The directions across the constraints get a curvature of the same size, so that they are not singular.
    level = jax.lax.stop_gradient(largest(jnp.nan_to_num(hessian(jnp.cos(jnp.arange(n, dtype=scale.dtype))))))
    reduced = invert(
        lambda v: along(hessian(along(v))) + level * jnp.where(free, v - along(v), 0),
        free,
        scale.dtype,
        chunk_size,
    )

    def solve(b: jax.Array) -> jax.Array:
        v = times(back, b[n:] / lengths)
        v += along(reduced.solve(along(scale * b[:n] - hessian(v))))
        return jnp.concatenate([scale * v, times(back.T, scale * b[:n] - hessian(v)) / lengths])

    def is_regular() -> jax.Array:
        independent = jnp.round(jnp.sum(back.T * rows)) == jnp.sum(
            jnp.any(rows != 0, axis=1), dtype=rows.dtype
        )
        return reduced.is_regular() & independent

    return Inverse(solve, is_regular)
