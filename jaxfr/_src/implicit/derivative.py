"""The derivative of a solution with respect to the data and the bounds.

Held coordinates follow their bound. The free ones keep their gradient at zero:
H_ff·dx_f = −(∂g_f/∂θ·dθ + H_fb·dx_b). The value needs no solve (the envelope theorem).
Under constraints the same holds for the Lagrangian, over z: x, and then the multipliers.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxfr._src.evaluation.model import Data, Model
from jaxfr._src.implicit.kinks import Moves, kinked, may_have_kinks, reach_of_kink, with_kinks
from jaxfr._src.implicit.system import optimality_system
from jaxfr._src.problem.box import Box
from jaxfr._src.trees import structure_of


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def differentiable(
    model: Model, chunk_size: int | None, data: Data, box: Box, solution: Any, context: Any
) -> Any:
    """(z, fun, aux) as they are, but known to JAX as a function of `data` and `box`."""
    return solution


@functools.partial(differentiable.defjvp, symbolic_zeros=True)
def _solution_jvp(model: Model, chunk_size: int | None, primals: Any, tangents: Any) -> Any:
    if model.on_host:
        raise TypeError(
            "A NumPy objective has no second derivatives, so its minimiser cannot be differentiated."
        )
    data, box, _, (noise, found, active) = primals
    solution = differentiable(model, chunk_size, *primals)  # not the raw point: higher orders come from here
    z = solution[0]
    theta, dtheta, with_theta = _moving_part(data, tangents[0], found)
    box = jax.lax.stop_gradient(box).closed()
    system = optimality_system(model, box, with_theta, theta, noise, z, active, found, chunk_size)
    moves = [
        jnp.pad(jnp.where(side & found, move, 0), (0, len(z) - len(side)))
        for side, move in zip(system.sides[:2], tangents[1][:2], strict=True)
        if not isinstance(move, SymbolicZero)
    ]
    held_move = sum(moves[1:], moves[0]) if moves else None

    def smooth(held_move: Any, dtheta: Any) -> Moves:
        drift = jnp.where(system.free, system.change.gradient(held_move, dtheta), 0)
        step = jax.lax.custom_linear_solve(
            system.hessian, drift, lambda _, b: system.inverse.solve(b), symmetric=True
        )
        return Moves(-step if held_move is None else held_move - step, system.change.value(held_move, dtheta))

    if system.change.by_jvp and may_have_kinks(model):
        scale = jnp.where(system.sides.free & found, box.scale, 0)
        values = kinked(model, active, z, with_theta, noise, scale)
        dz, dfun = with_kinks(values, box, scale, (z[: len(scale)], theta), (held_move, dtheta), smooth)
    else:
        dz, dfun = smooth(held_move, dtheta)
    daux = system.change.aux(dz, dtheta)
    return solution, jax.tree.map(functools.partial(_zero_unless, found), (dz, dfun, daux))


def is_awkward(model: Model, data: Data, box: Box, z: jax.Array, context: Any) -> jax.Array:
    """Whether the solution has spoilt derivatives, or lies on a kink. If not, `model.smooth` will do."""
    noise, found, active = context
    system = optimality_system(model.smooth, box, lambda _: data, [], noise, z, active, found)
    awkward = ~jnp.isfinite(system.gradient + system.hessian(jnp.ones_like(z))).all()
    if system.change.by_jvp and may_have_kinks(model):
        scale = jnp.where(system.sides.free, box.scale, 0)
        level, _ = kinked(model, active, z, lambda _: data, noise, scale)
        awkward |= reach_of_kink(level, box, scale, z[: len(scale)], []) > 0
    return awkward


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
