"""What is learnt of a model at one point. Under either engine, these are what JAX traces."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxfr._src.engine import jacobians
from jaxfr._src.engine.arrays import Array, finite_or, take
from jaxfr._src.engine.model import Data, Model
from jaxfr._src.problem import feasibility
from jaxfr._src.problem.box import Box
from jaxfr._src.problem.parts import Limits, Parts
from jaxfr._src.trees import PyTree


class Found(NamedTuple):
    score: Array  # inf if it is not finite
    aux: PyTree  # what the tally keeps of the best point
    derivatives: Any = None
    nearby: Any = None  # (x, score) of the best point of a stencil, to which `aux` then belongs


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


def value(model: Model, box: Box, data: Data, key: Any, x: jax.Array) -> Found:
    return _scored(*model.with_parts(x, data, key))


def gradient(model: Model, box: Box, data: Data, key: Any, x: jax.Array) -> Found:
    if model.differences:
        found, _, grad = _by_differences(model, box, data, key, x, lambda total, _: finite_or(total, jnp.inf))
        return found._replace(derivatives=grad)
    (total, aux), grad = model.value_and_grad(x, data, key)
    return Found(finite_or(total, jnp.inf), aux, grad)


def errors(model: Model, box: Box, data: Data, key: Any, x: jax.Array) -> Found:
    def with_errors(x: jax.Array) -> Any:
        total, parts = model.with_parts(x, data, key)
        return parts.squares.errors, (_scored(total, parts), parts.squares)

    if model.differences:
        found, parts, columns = _by_differences(model, box, data, key, x, lambda _, p: p.squares.errors)
        squares = parts.squares
    else:
        (_, (found, squares)), columns = jacobians.forwards(with_errors, x)
    rest = squares._replace(errors=None, pull=None, weights=None)
    pull, weights = (squares.pull, squares.weights) if model.reweighted else (None, None)
    return found._replace(derivatives=Errors(squares.errors, columns, pull, weights, rest, x))


def linear(model: Model, box: Box, data: Data, key: Any, x: jax.Array) -> Found:
    def stacked(x: jax.Array) -> Any:
        total, parts = model.with_parts(x, data, key)
        return jnp.concatenate([total[None], parts.limits.values]), parts._replace(squares=None)

    few_rows = 2 * (1 + model.rows) < len(x)  # a pass in reverse costs about two forwards
    if model.differences:
        points, slopes = jacobians.stencil(box, x)
        everywhere = jax.vmap(stacked)(points)
        (outputs, parts), jacobian = take(everywhere, 0), slopes(everywhere[0]).T
    elif model.reversible(x, data, key) and (few_rows or not model.forward(x, data, key)):
        (outputs, parts), jacobian = jacobians.in_reverse(stacked, x)
    else:
        (outputs, parts), columns = jacobians.forwards(stacked, x)
        jacobian = columns.T
    score, standing = feasibility.rank(outputs[0], parts, feasibility.tolerance(box, x, jacobian[1:]))
    return Found(finite_or(score, jnp.inf), standing, Linear(outputs, jacobian, parts.limits))


def _scored(total: jax.Array, parts: Parts) -> Found:
    score, aux = feasibility.rank(total, parts) if parts.constraints else (total, parts.aux)
    return Found(finite_or(score, jnp.inf), aux)


def _by_differences(
    model: Model, box: Box, data: Data, key: Any, x: jax.Array, output: Callable[[Array, Parts], Array]
) -> tuple[Found, Parts, jax.Array]:
    """What is found at x, its parts, and the slopes of an `output` of the value and the parts."""
    points, slopes = jacobians.stencil(box, x)
    totals, parts = jax.vmap(lambda x: model.with_parts(x, data, key))(points)
    scores, aux, *_ = jax.vmap(_scored)(totals, parts)
    best = jnp.argmin(scores)
    found = Found(scores[0], take(aux, best), nearby=(points[best], scores[best]))
    return found, take(parts, 0), slopes(output(totals, parts))
