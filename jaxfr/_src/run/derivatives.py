"""A finished result, as a function of the inputs that JAX can differentiate."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxfr._src.arrays.portable import Array, anywhere, constant
from jaxfr._src.evaluation import pointwise
from jaxfr._src.evaluation.model import CACHED_FUNCTIONS
from jaxfr._src.implicit.active import Active
from jaxfr._src.implicit.derivative import differentiable, is_awkward
from jaxfr._src.implicit.kinks import may_have_kinks
from jaxfr._src.problem.box import Box
from jaxfr._src.results.result import Result
from jaxfr._src.run.finish import Solved, completed, has_point, objective_at_end
from jaxfr._src.run.loop import Ending, Inputs, Loop
from jaxfr._src.trees import PyTree, is_staged, is_traced


def with_derivatives(loop: Loop, inputs: Inputs, solved: Solved) -> Result:
    result, context = solved.result, (solved.ending, solved.active, solved.result.stderr)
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
    inputs, _, context = primals
    rule = _tangents(_smooth_if_seen(loop, inputs, context))
    return _known_as_function(loop, *primals), rule(inputs, moving, context[:2])


def _smooth_if_seen(loop: Loop, inputs: Inputs, context: Any) -> Loop:
    """The rare cases take longer to compile than the rest, so a call that can see its values looks first."""
    model = loop.model
    if is_staged() or model.on_host or not (model.is_fit or may_have_kinks(model) or model.guarded != model):
        return loop
    awkward = anywhere(_awkwardness(loop)(*constant((inputs, *context))))
    return loop if is_traced(awkward) or awkward else dataclasses.replace(loop, model=model.smooth)


@functools.lru_cache(CACHED_FUNCTIONS)
def _awkwardness(loop: Loop) -> Callable[..., Array]:
    def awkward(inputs: Inputs, ending: Ending, active: Active | None, stderr: PyTree) -> Array:
        box, z, context = _solution(loop, inputs, ending, active)
        flags = [~jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(stderr)]
        flags.append(is_awkward(loop.model, inputs.data, box.closed(), z, context))
        return jnp.stack(flags).any() & has_point(ending.result)

    return jax.jit(awkward)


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


def _solution(loop: Loop, inputs: Inputs, ending: Ending, active: Active | None) -> tuple[Box, Array, Any]:
    """Its box; x with any multipliers; and the context of its derivative."""
    z, found = ending.x, has_point(ending.result)
    if active is not None:
        z = jnp.concatenate([z, jnp.where(found, active.multipliers, 0)])
    box = inputs.box if ending.periodic is None else inputs.box._replace(periodic=ending.periodic)
    return box, z, (loop.noise(inputs, ending.draw), found, active)


def _with_derivatives(loop: Loop, inputs: Inputs, ending: Ending, active: Active | None) -> Result:
    model, result, (box, z, context) = loop.model, ending.result, _solution(loop, inputs, ending, active)
    solution = z, result.fun, result.aux
    z, fun, aux = differentiable(model, loop.evaluator.chunk_size, inputs.data, box, solution, context)
    x, multipliers = jnp.split(z, [model.layout.size])
    result = dataclasses.replace(result, x=model.layout.unflatten(x), fun=fun, aux=aux)
    loop = dataclasses.replace(loop, model=model.guarded)
    if active is not None and not model.differences:  # an epilogue sees the normals turn
        normals = objective_at_end(loop, inputs, ending).at(pointwise.linear, x).derivatives.jacobian[1:]
        active = active._replace(
            multipliers=multipliers, jacobian=jnp.where(active.rows[:, None], normals, 0)
        )
    return completed(loop, inputs, ending._replace(result=result, x=x), multipliers, active)
