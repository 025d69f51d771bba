"""What is learnt of a model at one point. Under any engine, JAX traces all but the differences."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.arrays.portable import Array, finite_or, namespace, select, take
from jaxfr._src.evaluation import jacobians
from jaxfr._src.evaluation.differences import Quality, differences, first_step, measured
from jaxfr._src.evaluation.model import CACHED_FUNCTIONS, Data, Model
from jaxfr._src.problem import feasibility
from jaxfr._src.problem.box import Box
from jaxfr._src.problem.parts import Limits, Parts, Squares
from jaxfr._src.trees import PyTree

T = TypeVar("T")


class Found(NamedTuple):
    score: Array  # inf if it is not finite
    aux: PyTree  # what the tally keeps of the best point
    derivatives: Any = None
    nearby: Any = None  # (x, score) of the best point of a stencil, to which `aux` then belongs
    evals: Any = None  # how many points the stencil took, x among them


class Linear(NamedTuple):
    """The value and the constraints, to first order."""

    outputs: Array  # (1 + m,): the value first
    jacobian: Array  # (1 + m, n)
    limits: Limits


class Errors(NamedTuple):
    """The errors of a fit, to first order."""

    values: Array  # (m,)
    columns: Array  # (n, m): the Jacobian, transposed
    pull: Any  # as in `Squares`; None for a plain sum of squares
    weights: Any
    rest: Any = None  # of `Squares`, which the result needs, so that the host need not compile fun again
    x: Any = None


Each = Callable[[Array], Any]  # what `whole` gives at each of some points


@functools.lru_cache(CACHED_FUNCTIONS)
def traced_once(at_point: Callable[..., T], model: Model) -> Callable[..., T]:
    """A function of one point whose trace serves all the places that call it."""
    jitted = jax.jit(functools.partial(at_point, model))
    return lambda box, *rest: jitted(box_for(at_point, model, box), *rest)


@functools.cache
def guarded(at_point: Callable[..., T]) -> Callable[..., T]:
    return lambda model, *rest: at_point(model.guarded, *rest)


def box_for(at_point: Callable[..., Any], model: Model, box: Box) -> Box | None:
    """None unless it matters, so that one compiled form serves every box."""
    return box._replace(units=None) if model.needs_box or at_point is mended_errors else None


def whole(model: Model, box: Box, data: Data, key: Any, x: jax.Array) -> tuple[Found, Array, Parts]:
    total, parts = model.with_parts(x, data, key)
    score, aux = feasibility.rank(total, parts) if parts.constraints else (total, parts.aux)
    return Found(finite_or(score, jnp.inf), aux), total, parts


def or_by_differences(by_differences: Callable[[Model, Box, Each, Array], Any]) -> Callable[[T], T]:
    """Give a function of one point its counterpart for a model with no derivatives.

    That takes many points, and is written over `xp`, so that the host compiles nothing but `whole`.
    """

    def decorated(exactly: Any) -> Any:
        @functools.wraps(exactly)
        def at_point(model: Model, box: Box, data: Data, key: Any, x: jax.Array) -> Any:
            if not model.differences:
                return exactly(model, box, data, key, x)
            each = jax.vmap(functools.partial(whole, model, box, data, key))
            return take(by_differences(model, box, each, x[None]), 0)

        vars(at_point)["by_differences"] = by_differences
        return at_point

    return decorated


def _gradients(model: Model, box: Box, each: Each, points: Array) -> Found:
    found, _, slopes = _differenced(model, box, each, points, lambda total, _: total[:, None])
    return found._replace(derivatives=slopes[..., 0])


def _errors(model: Model, box: Box, each: Each, points: Array) -> Found:
    found, (_, parts), columns = _differenced(model, box, each, points, lambda _, parts: parts.squares.errors)
    return found._replace(derivatives=_as_errors(model, parts.squares, columns, points))


def _linears(model: Model, box: Box, each: Each, points: Array) -> Found:
    def stacked(total: Array, parts: Parts) -> Array:
        rows = [total, *(limits.values for limits in parts.constraints)]
        return namespace(total).concatenate([a.reshape(len(total), -1) for a in rows], 1)

    found, (total, parts), columns = _differenced(model, box, each, points, stacked)
    ranked = _all_ranked(box._replace(units=None), points, total, parts._replace(squares=None), columns.mT)
    return jax.tree.map(namespace(points).asarray, ranked)._replace(evals=found.evals)


@or_by_differences(lambda model, box, each, points: each(points)[0])
def value(model: Model, box: Box, data: Data, key: Any, x: jax.Array) -> Found:
    return whole(model, box, data, key, x)[0]


@or_by_differences(_gradients)
def gradient(model: Model, box: Box, data: Data, key: Any, x: jax.Array) -> Found:
    (total, aux), grad = model.value_and_grad(x, data, key)
    return Found(finite_or(total, jnp.inf), aux, grad)


@or_by_differences(_errors)
def errors(model: Model, box: Box, data: Data, key: Any, x: jax.Array) -> Found:
    def with_errors(x: jax.Array) -> Any:
        found, _, parts = whole(model, box, data, key, x)
        return parts.squares.errors, (found, parts.squares)

    (_, (found, squares)), columns = jacobians.forwards(with_errors, x)
    return found._replace(derivatives=_as_errors(model, squares, columns, x))


def is_spoilt(box: Box, x: Array, slopes: Array) -> Array:
    """On a bound, a slope may truly be infinite, as a root's is. The coordinates are on the last axis."""
    xp = namespace(slopes)
    return xp.isnan(slopes) | (xp.isinf(slopes) & ~box.touches(x))


def mended_errors(model: Model, box: Box, data: Data, key: Any, x: jax.Array) -> Found:
    """`errors`, with a difference for each slope that is spoilt, as ∞·0 is at a dose of zero."""
    found, steps = errors(model, box, data, key, x), first_step(box, x)

    def secant(axis: jax.Array) -> jax.Array:
        ends = jnp.clip(x + jnp.where(axis, jnp.stack([steps, -steps]), 0), box.lower, box.upper)
        ahead, behind = jax.lax.map(lambda end: model.with_parts(end, data, key)[1].squares.errors, ends)
        width = jnp.where(axis, ends[0] - ends[1], 0).sum()
        return jnp.where(width > 0, (ahead - behind) / width, 0).astype(ahead.dtype)

    columns, secants = (
        found.derivatives.columns,
        jax.lax.stop_gradient(jax.lax.map(secant, np.eye(len(x), dtype=bool))),
    )
    return found._replace(
        derivatives=found.derivatives._replace(
            columns=jnp.where(is_spoilt(box, x, columns.T).T, secants, columns)
        )
    )


@or_by_differences(_linears)
def linear(model: Model, box: Box, data: Data, key: Any, x: jax.Array) -> Found:
    def stacked(x: jax.Array) -> Any:
        total, parts = model.with_parts(x, data, key)
        return jnp.concatenate([total[None], parts.limits.values]), parts._replace(squares=None)

    few_rows = 2 * (1 + model.rows) < len(x)  # a pass in reverse costs about two forwards
    if model.reversible(x, data, key) and (few_rows or not model.forward(x, data, key)):
        (outputs, parts), jacobian = jacobians.in_reverse(stacked, x)
    else:
        (outputs, parts), columns = jacobians.forwards(stacked, x)
        jacobian = columns.T
    return _ranked(box, x, outputs[0], parts, jacobian)


def measure(
    rows: Callable[[Parts], Array], model: Model, box: Box, each: Each, points: Array
) -> tuple[tuple[Array, Parts], Array, Quality]:
    """The values and the parts, and by differences the Jacobians of some `rows` of those, for error bars."""

    def outputs(near: Array, _: None) -> tuple[Array, None]:
        return rows(each(near.reshape(-1, near.shape[-1]))[2]).reshape(*near.shape[:2], -1), None

    _, total, parts = each(points)
    slopes, quality = measured(outputs, box, points, rows(parts), model.passes)
    return (total, parts), slopes.mT, quality


def _as_errors(model: Model, squares: Squares, columns: Array, x: Array) -> Errors:
    rest = squares._replace(errors=None, pull=None, weights=None)  # type: ignore[arg-type]
    pull, weights = (squares.pull, squares.weights) if model.reweighted else (None, None)
    return Errors(squares.errors, columns, pull, weights, rest, x)


def _ranked(box: Box, x: jax.Array, total: jax.Array, parts: Parts, jacobian: jax.Array) -> Found:
    score, standing = feasibility.rank(total, parts, box, x, jacobian)
    return Found(finite_or(score, jnp.inf), standing, Linear(standing.outputs, jacobian, parts.limits))


_all_ranked = jax.jit(jax.vmap(_ranked, (None, 0, 0, 0, 0)))


def _differenced(
    model: Model, box: Box, each: Each, points: Array, rows: Callable[[Array, Parts], Array]
) -> tuple[Found, tuple[Array, Parts], Array]:
    """What is found at the points, their values and parts, and the slopes of some `rows` of those."""
    xp, (count, n) = namespace(points), points.shape

    def outputs(near: Array, best: Any) -> tuple[Array, Any]:
        found, total, parts = each(flat := near.reshape(-1, n))
        scores = xp.where(xp.isnan(flat[:, 0]), np.inf, found.score)
        lowest = take(
            (flat, scores, found.aux), scores.reshape(count, -1).argmin(1) + 2 * n * np.arange(count)
        )
        values = rows(finite_or(total, np.inf), parts)
        return values.reshape(count, 2 * n, -1), select(lowest[1] < best[1], lowest, best)

    here, total, parts = each(points)
    found = differences(
        outputs, box, points, rows(total, parts), model.passes, (points, here.score, here.aux)
    )
    return (
        Found(here.score, found.seen[2], None, found.seen[:2], 1 + found.evals),
        (total, parts),
        found.slopes,
    )
