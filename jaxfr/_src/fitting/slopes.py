"""The slopes of a fit's errors, or of a likelihood's terms, at the minimum."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxfr._src.arrays.portable import Array, namespace
from jaxfr._src.evaluation.differences import Quality
from jaxfr._src.evaluation.jacobians import forwards
from jaxfr._src.evaluation.model import Data, Model
from jaxfr._src.evaluation.pointwise import Each, measure, or_by_differences
from jaxfr._src.problem.box import Box
from jaxfr._src.problem.parts import Parts, Squares

ROWS_AT_ONCE = 64  # of a Jacobian that only reverse mode can give


class Fit(NamedTuple):
    """A fit at its minimum."""

    total: Array
    squares: Squares
    jacobian: Array  # (m, n), of the errors
    quality: Quality | None = None  # if it is by differences


def _errors(parts: Parts) -> Array:
    return parts.squares.errors


def _terms(parts: Any) -> Array:
    return namespace(parts.observations[0]).concatenate(parts.observations, -1)


def _measured_fits(model: Model, box: Box, each: Each, points: Array) -> Fit:
    (total, parts), *found = measure(_errors, model, box, each, points)
    return Fit(total, parts.squares, *found)


@or_by_differences(_measured_fits)
def fit_at(model: Model, box: Box, data: Data, noise: Any, x: jax.Array) -> Fit:
    (total, parts), jacobian = _jacobian(_errors, model, box, data, noise, x)
    return Fit(total, parts.squares, jacobian)


@or_by_differences(lambda *arguments: measure(_terms, *arguments)[1:])
def scores_at(model: Model, box: Box, data: Data, noise: Any, x: jax.Array) -> tuple[Array, Quality | None]:
    """A row for the gradient of each term of a likelihood, and then for each deviation of its prior."""
    return _jacobian(_terms, model.guarded, box, data, noise, x)[1], None


def _jacobian(
    rows: Callable[[Parts], jax.Array], model: Model, box: Box, data: Data, noise: Any, x: jax.Array
) -> tuple[tuple[jax.Array, Parts], jax.Array]:
    """The model's value and parts, and the Jacobian of a vector among those, in a mode that it allows."""

    def vector(x: jax.Array, data: Data = data) -> tuple[jax.Array, Any]:
        found = model.with_parts(x, data, noise)
        return rows(found[1]), found

    if model.forward(x, data, noise):
        (_, found), columns = forwards(vector, x)
        return found, columns.T
    # A reverse rule may allow no second derivative.
    output, pull_back = jax.vjp(lambda x: vector(x, jax.lax.stop_gradient(data))[0], jax.lax.stop_gradient(x))

    def row(i: jax.Array) -> jax.Array:
        return pull_back(jax.nn.one_hot(i, len(output), dtype=output.dtype))[0]

    jacobian = jax.lax.map(row, jnp.arange(len(output)), batch_size=min(ROWS_AT_ONCE, len(output)))
    return vector(x)[1], jacobian
