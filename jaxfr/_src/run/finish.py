"""What is added to a run's result at its end: derivatives, multipliers, and its epilogue."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxfr._src.arrays.portable import Array, constant, namespace
from jaxfr._src.evaluation import pointwise
from jaxfr._src.evaluation.model import CACHED_FUNCTIONS
from jaxfr._src.evaluation.objective import Objective
from jaxfr._src.implicit.active import Active, active_set
from jaxfr._src.implicit.derivative import differentiable
from jaxfr._src.results.result import Result
from jaxfr._src.run.epilogue import End
from jaxfr._src.run.loop import Ending, Inputs, Loop, Spent, wrapped
from jaxfr._src.solver import Status

# The fields of a result whose sizes are the solver's, and which no epilogue and no derivative needs.
OF_THE_SEARCH = "history", "population", "population_fun", "unscanned", "scanned"


class Solved(NamedTuple):
    """A finished result with no derivatives, and what those would need."""

    result: Result
    ending: Ending
    active: Active | None
    spent: Spent | None = None  # by a search that only opens

    @staticmethod
    def of(loop: Loop, inputs: Inputs, ending: Ending) -> "Solved":
        result, active = finish(loop, inputs, ending)
        return Solved(result, bare(ending), active)


def bare(ending: Ending) -> Ending:
    nothing: dict[str, Any] = dict.fromkeys(OF_THE_SEARCH)
    return ending._replace(result=dataclasses.replace(ending.result, **nothing))


def finish(loop: Loop, inputs: Inputs, ending: Ending) -> tuple[Result, Active | None]:
    """The result with no derivatives, and the constraints that bind."""
    result, active = ending.result, _active(loop, inputs, ending)
    multipliers = None if active is None else inputs.box.xp.where(_has_point(result), active.multipliers, 0)
    return _completed(loop, inputs, ending, multipliers, active), active


def with_derivatives(loop: Loop, inputs: Inputs, solved: Solved) -> Result:
    """A finished result, known to JAX as a function of the inputs."""
    result, context = solved.result, (solved.ending, solved.active)
    smooth = _smooth_leaves(result)
    known = dict(zip(smooth, _known_as_function(loop, inputs, list(smooth.values()), context), strict=True))
    return jax.tree.map_with_path(known.get, result)


def _smooth_leaves(result: Result) -> dict[Any, Array]:
    """Those that can have a derivative, by their paths."""
    path_of_search = dict.fromkeys(("population", "population_fun", "history", "minima", "profile"))
    leaves = jax.tree.leaves_with_path(dataclasses.replace(result, **path_of_search))  # type: ignore[arg-type]
    return {path: leaf for path, leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.inexact)}


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _known_as_function(loop: Loop, inputs: Inputs, leaves: list[Array], context: Any) -> list[Array]:
    return leaves


@functools.partial(_known_as_function.defjvp, symbolic_zeros=True)
def _leaves_jvp(loop: Loop, primals: Any, tangents: Any) -> tuple[list[Array], list[Array]]:
    moving = {i: t for i, t in enumerate(jax.tree.leaves(tangents[0])) if not isinstance(t, SymbolicZero)}
    return _known_as_function(loop, *primals), _tangents(loop)(primals[0], moving, primals[2])


@functools.lru_cache(CACHED_FUNCTIONS)
def _tangents(loop: Loop) -> Callable[..., list[Array]]:
    """XLA compiles only what these need, and so none of the refits of a fit's intervals."""

    def tangents(inputs: Inputs, moving: dict[int, Array], context: Any) -> list[Array]:
        leaves, structure = jax.tree.flatten(inputs)

        def smooth(moved: dict[int, Array]) -> list[Array]:
            inputs = jax.tree.unflatten(structure, [moved.get(i, leaf) for i, leaf in enumerate(leaves)])
            return list(_smooth_leaves(_with_derivatives(loop, inputs, *context)).values())

        return jax.jvp(smooth, ({i: leaves[i] for i in moving},), (moving,))[1]

    return jax.jit(tangents)


def in_jax(result: Result) -> Result:
    return jax.device_put(result) if namespace(result.status) is np else result


def _objective(loop: Loop, inputs: Inputs, ending: Ending) -> Objective:
    """The search is over, so nothing is spread over a mesh."""
    alone = dataclasses.replace(loop, evaluator=loop.evaluator.on_one_device())
    objective = wrapped(alone.objective(inputs, ending.draw), ending.periodic)
    return dataclasses.replace(objective, box=constant(objective.box))


def _active(loop: Loop, inputs: Inputs, ending: Ending) -> Active | None:
    if not loop.model.constrained:
        return None
    objective = _objective(loop, inputs, ending)
    left = inputs.max_evals - ending.result.nfev - loop.reserve(objective)
    copies = objective.evaluator.spare_copies(loop.model, left) or 1
    found = objective.at(pointwise.linear, ending.x, copies)
    evals = copies * (objective.xp.ones((), np.int32) if found.evals is None else found.evals)
    return active_set(objective.box, ending.x, found.derivatives)._replace(evals=evals)


def _with_derivatives(loop: Loop, inputs: Inputs, ending: Ending, active: Active | None) -> Result:
    model, result, noise = loop.model, ending.result, loop.noise(inputs, ending.draw)
    z, found = ending.x, _has_point(result)
    if active is not None:
        z = jnp.concatenate([z, jnp.where(found, active.multipliers, 0)])
    box = inputs.box if ending.periodic is None else inputs.box._replace(periodic=ending.periodic)
    solution, context = (z, result.fun, result.aux), (noise, found, active)
    z, fun, aux = differentiable(model, loop.evaluator.chunk_size, inputs.data, box, solution, context)
    x, multipliers = jnp.split(z, [model.layout.size])
    result = dataclasses.replace(result, x=model.layout.unflatten(x), fun=fun, aux=aux)
    if active is not None and not model.differences:  # an epilogue sees the normals turn
        normals = _objective(loop, inputs, ending).at(pointwise.linear, x).derivatives.jacobian[1:]
        active = active._replace(
            multipliers=multipliers, jacobian=jnp.where(active.rows[:, None], normals, 0)
        )
    return _completed(loop, inputs, ending._replace(result=result, x=x), multipliers, active)


def _has_point(result: Result) -> Array:
    return (result.status != Status.BAD_INPUT) & (result.status != Status.INFEASIBLE) & (result.fun < np.inf)


def _completed(
    loop: Loop, inputs: Inputs, ending: Ending, multipliers: Array, active: Active | None
) -> Result:
    model, (result, x, *_) = loop.model, ending
    ran = (result.status != Status.BAD_INPUT).astype(np.int32)
    if model.probed:
        result = dataclasses.replace(result, nfev=result.nfev + ran * model.probed)
    if active is not None:
        shapes = [limits.values.shape for limits in model.parts.constraints]
        ends = np.cumsum([math.prod(shape) for shape in shapes]).tolist()
        result = dataclasses.replace(
            result,
            nfev=result.nfev + ran * active.evals,
            njev=result.njev + ran * active.evals * (not model.differences),
            multipliers=[
                multipliers[end - math.prod(shape) : end].reshape(shape)
                for end, shape in zip(ends, shapes, strict=True)
            ],
        )
    end = End(_objective(loop, inputs, ending), inputs.box, x, _has_point(result), active, inputs.max_evals)
    return loop.epilogue.complete(result, end)
