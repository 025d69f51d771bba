"""The derivative of a solution with respect to the data and the bounds.

Held coordinates follow their bound. The free ones keep their gradient at zero:
H_ff·dx_f = −(∂g_f/∂θ·dθ + H_fb·dx_b). The value needs no solve (the envelope theorem).
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxfr._src.core.box import Box
from jaxfr._src.core.model import CACHED_FUNCTIONS, Data, Model
from jaxfr._src.core.result import Result
from jaxfr._src.core.solver import Status
from jaxfr._src.core.trees import structure_of
from jaxfr._src.implicit.curvature import invert
from jaxfr._src.implicit.optimality import free_hessian, held_sides
from jaxfr._src.implicit.sensitivity import sensitivity
from jaxfr._src.run.batch import batchable
from jaxfr._src.run.loop import Inputs, Loop


@functools.lru_cache(CACHED_FUNCTIONS)
def differentiable_solve(loop: Loop) -> Callable[[Inputs], Result]:
    """The whole run as one jitted function. Derivatives never enter the loop."""

    search = batchable(loop)

    def solve(inputs: Inputs) -> Result:
        result, x, draw = search(jax.lax.stop_gradient(inputs))
        found = jnp.isfinite(result.fun) & (result.status != Status.BAD_INPUT)
        solution, context = (x, result.fun, result.aux), (loop.noise(inputs, draw), found)
        x, fun, aux = _solution(loop.model, loop.chunk_size, inputs.data, inputs.box, solution, context)
        return dataclasses.replace(result, x=loop.model.layout.unflatten(x), fun=fun, aux=aux)

    return jax.jit(solve)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solution(model: Model, chunk_size: int | None, data: Data, box: Box, solution: Any, context: Any) -> Any:
    """(x, fun, aux) as they are, but known to JAX as a function of `data` and `box`."""
    return solution


@functools.partial(_solution.defjvp, symbolic_zeros=True)
def _solution_jvp(model: Model, chunk_size: int | None, primals: Any, tangents: Any) -> Any:
    if model.on_host:
        raise TypeError(
            "A NumPy objective has no second derivatives, so its minimiser cannot be differentiated."
        )
    data, box, _, (noise, found) = primals
    solution = _solution(model, chunk_size, *primals)  # not the raw point: higher orders come from here
    x = solution[0]
    theta, dtheta, with_theta = _moving_part(data, tangents[0], found)

    def gradient(x: jax.Array) -> jax.Array:
        return model.value_and_grad(x, data, noise)[1]

    box = jax.lax.stop_gradient(box).closed()
    sides = held_sides(gradient, box, jax.lax.stop_gradient(x))
    free = sides.free & found
    moves = [
        jnp.where(side & found, move, 0)
        for side, move in zip(sides, tangents[1][:2], strict=True)
        if not isinstance(move, SymbolicZero)
    ]
    held_move = sum(moves[1:], moves[0]) if moves else None
    change = sensitivity(model, with_theta, noise, box, x, theta)
    dfun = change.value(held_move, dtheta)
    hessian = free_hessian(change.gradient, free)
    inverse = invert(hessian, free, x.dtype, chunk_size)
    drift = jnp.where(free, change.gradient(held_move, dtheta), 0)
    dx = sum(moves) - jax.lax.custom_linear_solve(
        hessian, drift, lambda _, b: inverse.solve(b), symmetric=True
    )
    daux = change.aux(dx, dtheta)
    return solution, jax.tree.map(functools.partial(_zero_unless, found), (dx, dfun, daux))


def _zero_unless(condition: jax.Array, tangent: Any) -> Any:
    return tangent if tangent.dtype == jax.dtypes.float0 else jnp.where(condition, tangent, 0)


def _moving_part(data: Data, tangents: Any, found: jax.Array) -> Any:
    """The leaves of `data` being differentiated, their tangents, and a way to put them back.

    A failed solve's tangents are masked on the way in too, so that reverse mode drops its NaNs.
    """
    leaves, structure = jax.tree.leaves(data), structure_of(data)
    moving = {
        i: _zero_unless(found, tangent)
        for i, tangent in enumerate(structure.flatten_up_to(tangents))
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }

    def with_theta(theta: list[jax.Array]) -> Data:
        changed = dict(zip(moving, theta, strict=True))
        return structure.unflatten([changed.get(i, leaf) for i, leaf in enumerate(leaves)])

    return [leaves[i] for i in moving], list(moving.values()), with_theta
