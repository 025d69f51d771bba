"""What is added to a run's result at its end: derivatives, multipliers, uncertainties and intervals."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.engine import host, pointwise
from jaxfr._src.engine.arrays import Array, constant, namespace, take
from jaxfr._src.engine.model import CACHED_FUNCTIONS, Model
from jaxfr._src.fitting.hessian import Mode, Quadratic, quadratic_at
from jaxfr._src.fitting.profiles import with_intervals
from jaxfr._src.fitting.uncertainty import Fit, fit_at, with_uncertainties
from jaxfr._src.implicit.active import Active, active_set
from jaxfr._src.implicit.derivative import differentiable
from jaxfr._src.io.result import Result
from jaxfr._src.run.batch import batchable
from jaxfr._src.run.loop import Ending, Inputs, Loop
from jaxfr._src.solver import Status


@functools.lru_cache(CACHED_FUNCTIONS)
def traced_solve(loop: Loop) -> Callable[[Inputs], Result]:
    """The whole run as one jitted function. Derivatives never enter the loop."""
    search = batchable(loop, functools.partial(_with_active_set, loop))
    return jax.jit(lambda inputs: _finish(loop, inputs, *search(jax.lax.stop_gradient(inputs))))


@functools.lru_cache(CACHED_FUNCTIONS)
def finisher(loop: Loop) -> Callable[[Inputs, Ending], Result]:
    """For an untraced run of the xla engine, which needs no derivatives."""
    if not loop.final_evals:
        return lambda inputs, ending: ending.result
    return jax.jit(lambda inputs, ending: _finish(loop, inputs, *_with_active_set(loop, inputs, ending)))


def finish_on_host(loop: Loop, inputs: Inputs, ending: Ending, copies: int) -> Result:
    """With `copies` of x, a fit's Jacobian comes from the block that its descents have compiled."""
    if not loop.final_evals:
        return in_jax(ending.result)
    model, result = loop.model, jax.tree.map(np.asarray, ending.result)
    with np.errstate(all="ignore"):
        box, x = inputs.box.closed(), model.layout.flatten(result.x, np)
        call = model, box, inputs.data, loop.noise(inputs, ending.draw)
        if copies:
            total, _, errors, _ = take(
                host.in_blocks(pointwise.errors, *call, np.tile(x, (copies, 1)), copies), 0
            )
            linear, fit = None, Fit(total, errors.rest._replace(errors=errors.values), errors.columns.T)
            result = dataclasses.replace(result, nfev=result.nfev + copies - 1, njev=result.njev + copies - 1)
        else:
            linear, fit = take(host.in_blocks(_at_the_end(loop.hessian), *call, x[None], 1), 0)
        active = None if linear is None else active_set(box, x, linear)
        multipliers = None if active is None else np.where(_has_point(result), active.multipliers, 0)
        return in_jax(_completed(loop, inputs, ending.draw, result, x, multipliers, active, fit))


def in_jax(result: Result) -> Result:
    return jax.device_put(result) if namespace(result.status) is np else result


@functools.cache
def _at_the_end(hessian: Mode | None) -> Callable[..., Any]:
    def at_point(model: Model, *arguments: Any) -> tuple[pointwise.Linear | None, Fit | Quadratic | None]:
        linear = pointwise.linear(model, *arguments).derivatives if model.constrained else None
        return linear, _fit_at(hessian, model, *arguments)

    return at_point


def _fit_at(hessian: Mode | None, model: Model, *arguments: Any) -> Fit | Quadratic | None:
    if model.parts.observations is not None:
        return quadratic_at(hessian, model, *arguments)
    return None if model.parts.squares is None else fit_at(model, *arguments)


def _with_active_set(loop: Loop, inputs: Inputs, ending: Ending) -> tuple[Ending, Active | None]:
    model, box, x = loop.model, inputs.box.closed(), loop.model.layout.flatten(ending.result.x)
    if not model.constrained:
        return ending, None
    found = pointwise.linear(model, box, inputs.data, loop.noise(inputs, ending.draw), x)
    return ending, active_set(box, x, found.derivatives)


def _finish(loop: Loop, inputs: Inputs, ending: Ending, active: Active | None) -> Result:
    model, result, noise = loop.model, ending.result, loop.noise(inputs, ending.draw)
    box = jax.lax.stop_gradient(inputs.box.closed())
    z = model.layout.flatten(result.x)
    found = _has_point(result)
    if active is not None:
        z = jnp.concatenate([z, jnp.where(found, active.multipliers, 0)])

    solution, context = (z, result.fun, result.aux), (noise, found, active)
    z, fun, aux = differentiable(model, loop.chunk_size, inputs.data, inputs.box, solution, context)
    x, multipliers = jnp.split(z, [model.layout.size])
    result = dataclasses.replace(result, x=model.layout.unflatten(x), fun=fun, aux=aux)
    fit = _fit_at(loop.hessian, model, box, inputs.data, noise, x)
    return _completed(loop, jax.lax.stop_gradient(inputs), ending.draw, result, x, multipliers, active, fit)


def _has_point(result: Result) -> Array:
    return (result.status != Status.BAD_INPUT) & (result.status != Status.INFEASIBLE) & (result.fun < np.inf)


def _completed(
    loop: Loop,
    inputs: Inputs,
    draw: Any,
    result: Result,
    x: Array,
    multipliers: Any,
    active: Active | None,
    fit: Any,
) -> Result:
    model, ran = loop.model, (result.status != Status.BAD_INPUT).astype(np.int32)
    derivatives = 0 if model.differences else loop.final_derivatives
    result = dataclasses.replace(
        result, nfev=result.nfev + ran * loop.final_evals, njev=result.njev + ran * derivatives
    )
    if active is not None:
        shapes = [limits.values.shape for limits in model.parts.constraints]
        pieces = namespace(x).split(
            multipliers, np.cumsum([math.prod(shape) for shape in shapes[:-1]], dtype=int)
        )
        each = [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]
        result = dataclasses.replace(result, multipliers=each)
    if fit is None:
        return result
    found = _has_point(result)
    result, noise = with_uncertainties(result, model.layout, inputs.box.closed(), x, fit, active, found)
    if loop.confidence is None:
        return result
    objective = dataclasses.replace(loop.objective(inputs, draw), _axes=(), devices=1)
    if namespace(x) is np:
        solver: Any = loop.solver(inputs)
        objective = dataclasses.replace(objective, _block=solver._width(objective))
    budget = namespace(x).where(found, inputs.max_evals - result.nfev, -1)
    x, fun, cov, noise = jax.tree.map(constant, (x, result.fun, result.cov, noise))
    return with_intervals(result, objective, inputs.box, x, fun, cov, noise, loop.confidence, budget)
