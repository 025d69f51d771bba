"""What is added to a run's result at its end: derivatives, multipliers and uncertainties."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.engine.model import CACHED_FUNCTIONS, Model
from jaxfr._src.fitting.uncertainty import with_uncertainties
from jaxfr._src.implicit.active import active_set
from jaxfr._src.implicit.derivative import differentiable
from jaxfr._src.io.result import Result
from jaxfr._src.run.batch import batchable
from jaxfr._src.run.loop import Ending, Inputs, Loop
from jaxfr._src.solver import Status


@functools.lru_cache(CACHED_FUNCTIONS)
def traced_solve(loop: Loop) -> Callable[[Inputs], Result]:
    """The whole run as one jitted function. Derivatives never enter the loop."""
    search = batchable(loop)
    return jax.jit(lambda inputs: _finish(loop, inputs, search(jax.lax.stop_gradient(inputs))))


@functools.lru_cache(CACHED_FUNCTIONS)
def finisher(loop: Loop) -> Callable[[Inputs, Ending], Result]:
    """For an untraced run, which needs no derivatives."""
    if not loop.final_evals:
        return lambda inputs, ending: ending.result
    return jax.jit(lambda inputs, ending: _finish(loop, inputs, ending))


def _finish(loop: Loop, inputs: Inputs, ending: Ending) -> Result:
    model, result, noise = loop.model, ending.result, loop.noise(inputs, ending.draw)
    box, data = jax.lax.stop_gradient((inputs.box, inputs.data))
    ran, z, active = result.status != Status.BAD_INPUT, model.layout.flatten(result.x), None
    found = ran & jnp.isfinite(result.fun) & (result.status != Status.INFEASIBLE)
    if model.constrained:
        active = active_set(model, box.closed(), data, noise, z)
        z = jnp.concatenate([z, jnp.where(found, active.multipliers, 0)])

    solution, context = (z, result.fun, result.aux), (noise, found, active)
    z, fun, aux = differentiable(model, loop.chunk_size, inputs.data, inputs.box, solution, context)
    x, multipliers = jnp.split(z, [model.layout.size])
    spent = ran.astype(jnp.int32) * loop.final_evals
    result = dataclasses.replace(
        result,
        x=model.layout.unflatten(x),
        fun=fun,
        aux=aux,
        multipliers=_for_each_constraint(model, multipliers),
        nfev=result.nfev + spent,
        njev=result.njev + (0 if model.differences else spent),
    )
    if model.parts.squares is None:
        return result
    tangent = None if active is None else active.jacobian
    return with_uncertainties(result, model, box.closed(), inputs.data, noise, x, tangent, found)


def _for_each_constraint(model: Model, multipliers: jax.Array) -> list[jax.Array] | None:
    shapes = [limits.values.shape for limits in model.parts.constraints]
    pieces = jnp.split(multipliers, np.cumsum([int(np.prod(shape)) for shape in shapes], dtype=int))
    return [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=False)] or None
