"""What is added to a run's result at its end: derivatives, multipliers, and its epilogue."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.engine import pointwise
from jaxfr._src.engine.arrays import Array, namespace
from jaxfr._src.engine.model import CACHED_FUNCTIONS
from jaxfr._src.engine.objective import Objective
from jaxfr._src.implicit.active import Active, active_set
from jaxfr._src.implicit.derivative import differentiable
from jaxfr._src.io.result import Result
from jaxfr._src.run.batch import batchable
from jaxfr._src.run.epilogue import End
from jaxfr._src.run.loop import Ending, Inputs, Loop
from jaxfr._src.solver import Status


@functools.lru_cache(CACHED_FUNCTIONS)
def traced_solve(loop: Loop) -> Callable[[Inputs], Result]:
    """The whole run as one jitted function. Derivatives never enter the loop."""
    search = batchable(loop, lambda inputs, ending: (ending, _active(loop, inputs, ending)))
    return jax.jit(lambda inputs: _with_derivatives(loop, inputs, *search(jax.lax.stop_gradient(inputs))))


def finish(loop: Loop, inputs: Inputs, ending: Ending) -> Result:
    """For a run that needs no derivatives."""
    result, active = ending.result, _active(loop, inputs, ending)
    x = loop.model.layout.flatten(result.x, inputs.box.xp)
    multipliers = None if active is None else inputs.box.xp.where(_has_point(result), active.multipliers, 0)
    return _completed(loop, inputs, ending, x, multipliers, active)


def in_jax(result: Result) -> Result:
    return jax.device_put(result) if namespace(result.status) is np else result


def _objective(loop: Loop, inputs: Inputs, ending: Ending) -> Objective:
    """The search is over, so nothing is spread over a mesh."""
    objective = dataclasses.replace(loop, mesh=None).objective(inputs, ending.draw)
    if objective.xp is np:
        return objective
    return dataclasses.replace(objective, box=jax.lax.stop_gradient(objective.box), block=1)


def _active(loop: Loop, inputs: Inputs, ending: Ending) -> Active | None:
    if not loop.model.constrained:
        return None
    objective = _objective(loop, inputs, ending)
    x = loop.model.layout.flatten(ending.result.x, objective.xp)
    return active_set(objective.box, x, objective.at(pointwise.linear, x).derivatives)


def _with_derivatives(loop: Loop, inputs: Inputs, ending: Ending, active: Active | None) -> Result:
    model, result, noise = loop.model, ending.result, loop.noise(inputs, ending.draw)
    z, found = model.layout.flatten(result.x), _has_point(result)
    if active is not None:
        z = jnp.concatenate([z, jnp.where(found, active.multipliers, 0)])
    solution, context = (z, result.fun, result.aux), (noise, found, active)
    z, fun, aux = differentiable(model, loop.chunk_size, inputs.data, inputs.box, solution, context)
    x, multipliers = jnp.split(z, [model.layout.size])
    result = dataclasses.replace(result, x=model.layout.unflatten(x), fun=fun, aux=aux)
    return _completed(loop, inputs, ending._replace(result=result), x, multipliers, active)


def _has_point(result: Result) -> Array:
    return (result.status != Status.BAD_INPUT) & (result.status != Status.INFEASIBLE) & (result.fun < np.inf)


def _completed(
    loop: Loop, inputs: Inputs, ending: Ending, x: Array, multipliers: Array, active: Active | None
) -> Result:
    model, result = loop.model, ending.result
    ran = (result.status != Status.BAD_INPUT).astype(np.int32)
    if model.probed:
        result = dataclasses.replace(result, nfev=result.nfev + ran * model.probed)
    if active is not None:
        shapes = [limits.values.shape for limits in model.parts.constraints]
        ends = np.cumsum([math.prod(shape) for shape in shapes]).tolist()
        result = dataclasses.replace(
            result,
            nfev=result.nfev + ran * model.evals_per_gradient,
            njev=result.njev + ran * (not model.differences),
            multipliers=[
                multipliers[end - math.prod(shape) : end].reshape(shape)
                for end, shape in zip(ends, shapes, strict=True)
            ],
        )
    end = End(_objective(loop, inputs, ending), inputs.box, x, _has_point(result), active, inputs.max_evals)
    return loop.epilogue.complete(result, end)
