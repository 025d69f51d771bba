"""The derivative of a minimum that lies on a kink, as of `abs`, `max` or a norm at zero.

Gradients all round it show the smooth pieces that meet there. They must stay level with each other, which
gives the same system as active constraints do, and a mixture of them has no slope. An active constraint is
one more kink, that of its exact penalty.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src import jaxprs
from jaxfr._src.arrays.portable import anywhere, finite_or, matmul, matvec, norm, select, vecmat
from jaxfr._src.evaluation.model import Data, Model
from jaxfr._src.implicit.active import Active, Lagrangian, unit_rows
from jaxfr._src.implicit.curvature import invert
from jaxfr._src.implicit.sensitivity import Theta
from jaxfr._src.problem.box import Box

REACHES = np.array([0.75, 0.6, 0.45])  # powers of eps: the shares of the range at which to look
ABRUPT = 4  # the slope has turned this many times sooner than the curvature would have turned it
PROBES = 4  # for each coordinate, and for one more: enough to see every kink from both sides
DISTINCT_POWER = 0.4  # of eps: a smaller difference between gradients, against the largest, is no kink's
LEFT_OVER = 0.02  # of the gradients' size: if no mixture of them is smaller, a piece has been missed
MOST_COORDINATES = 64  # the work grows as their square
_KINKED = {"abs", "max", "min", "clamp", "select_n", "cond", "sort", "reduce_max", "reduce_min"}
_KINKED |= {"sqrt", "pow"}  # as in a norm

Value = Callable[[jax.Array, Theta], jax.Array]


class Moves(NamedTuple):
    x: jax.Array
    fun: jax.Array


def may_have_kinks(model: Model) -> bool:
    return not model.is_smooth and jaxprs.count(model.jaxpr, _KINKED) > 0


def kinked(
    model: Model, active: Active | None, z: jax.Array, data: Callable[[Theta], Data], noise: Any, scale: Any
) -> tuple[Value, Value]:
    """A function that is level at x unless that is on a kink, and one with all the kinks that hold x."""

    def value(x: jax.Array, theta: Theta) -> jax.Array:
        return model(x, data(theta), noise)[0]

    if active is None:
        return value, value
    z, n, lagrangian = jax.lax.stop_gradient(z), len(scale), Lagrangian(model, active)

    def terms(x: jax.Array, theta: Theta) -> jax.Array:
        """The slope of one side may have given the wrong multipliers, so any limit that is met counts."""
        value, gaps, _ = lagrangian.terms(x, data(theta), noise)
        return jnp.append(value, jnp.where(active.rows | active.touching, gaps, 0))

    def penalised(x: jax.Array, theta: Theta) -> jax.Array:
        steepness = unit_rows(scale * jax.jacfwd(terms)(z[:n], jax.lax.stop_gradient(theta)))[1]
        value, gaps = jnp.split(terms(x, theta), [1])
        return value[0] + (steepness[0] / steepness[1:] * abs(gaps)).sum()

    return lambda x, theta: lagrangian(z.at[:n].set(x), data(theta), noise)[0], penalised


def with_kinks(
    values: tuple[Value, Value], box: Box, scale: jax.Array, at: Any, moved: Any, smooth: Callable[..., Moves]
) -> Moves:
    """`smooth(*moved)`, unless x is on a kink. Those are the moves of held coordinates and of the data.

    `values` are those of `kinked`, and a held coordinate has no `scale`.
    """
    (x, theta), (level, sharp) = jax.lax.stop_gradient(at), values

    def only(if_true: jax.Array) -> Any:
        """Reverse mode then drops the NaNs of the way that is not taken."""
        return jax.tree.map(lambda move: jnp.where(if_true, move, 0), moved)

    def on_kink() -> Moves:
        held, data = only(reach > 0)
        if len(x) > MOST_COORDINATES:
            return select(reach > 0, jax.tree.map(lambda move: np.nan * move, smooth(held, data)), usual)
        given = jnp.zeros_like(x) if held is None else held[: len(x)], data
        dx, dfun = _of_pieces(sharp, box, scale, reach, (x, theta), given)
        return select(reach > 0, Moves(jnp.pad(dx, (0, len(usual.x) - len(x))), dfun), usual)

    reach = reach_of_kink(level, box, scale, x, theta)
    usual = smooth(*only(reach == 0))
    return jax.lax.cond(anywhere(reach > 0), on_kink, lambda: usual)


def _slopes(value: Value, scale: jax.Array, theta: Theta) -> Callable[..., tuple[jax.Array, jax.Array]]:
    """The gradient at a point and its derivative along a way, all in ranges."""

    def gradient(point: jax.Array) -> jax.Array:
        return jnp.where(scale > 0, scale * jax.grad(value)(point, theta), 0)

    return lambda point, way: jax.jvp(gradient, (point,), (scale * way,))


def reach_of_kink(value: Value, box: Box, scale: jax.Array, x: jax.Array, theta: Theta) -> jax.Array:
    """The longest look at which the way downhill has turned abruptly uphill; 0 if there is none."""
    slopes = _slopes(value, scale, theta)
    lengths = (np.finfo(x.dtype).eps ** np.append(np.inf, REACHES)).astype(x.dtype)
    gradient = slopes(x, jnp.zeros_like(x))[0]
    has_slope = jnp.isfinite(gradient).all()  # a norm has none at zero
    way = jnp.where(has_slope, finite_or(-gradient / norm(gradient), 0), scale > 0)
    along, bend = (
        matvec(rows, way)
        for rows in jax.lax.map(lambda h: slopes(box.clip(x + h * scale * way), way), lengths)
    )
    # Beside the tip of a cone the curvature at x is huge, so only the looks themselves can tell.
    is_tip = (
        (along > ABRUPT * lengths * abs(bend)) & ~(-along[0] < LEFT_OVER * along) & (lengths < lengths[-1])
    )
    is_abrupt = is_tip | (-along[0] > ABRUPT * lengths * abs(bend[0]))
    return jnp.where(is_abrupt & (along > 0), lengths, 0).max()


def _of_pieces(value: Value, box: Box, scale: jax.Array, reach: jax.Array, at: Any, moved: Any) -> Moves:
    (x, theta), n, eye = at, len(scale), jnp.eye(len(scale), dtype=scale.dtype)
    both, slopes = jax.value_and_grad(value), _slopes(value, scale, theta)
    ways = np.random.default_rng(0).normal(size=(PROBES * (n + 1) // 2, n)).astype(x.dtype)
    points = box.clip(x + reach * scale * np.concatenate([ways, -ways]))
    offsets = (points - x) / box.unit
    gradients, hessians = jax.lax.map(
        lambda point: jax.vmap(slopes, (None, 0), (None, 0))(point, eye), points
    )
    hessians = finite_or(hessians, 0)
    gradients = finite_or(gradients, 0) - matvec(hessians, offsets)  # each piece's at x itself

    mean = gradients.mean(0)
    left, sizes, normals = jnp.linalg.svd(gradients - mean, full_matrices=False)
    is_kink = sizes > np.finfo(x.dtype).eps ** DISTINCT_POWER * sizes[0]
    across = matmul(normals.T * jnp.where(is_kink, 1 / sizes, 0), left.T)
    along = eye - matmul(normals.T * is_kink, normals)
    weights = 1 / len(points) - vecmat(mean, across)
    hessian = (weights[:, None, None] * hessians).sum(0)
    within = matmul(matmul(along, hessian), along) + jnp.where(scale > 0, abs(hessian).max(), 0) * (
        eye - along
    )
    inverse = invert(lambda v: matvec(within, v), scale > 0, x.dtype, None)
    is_told = (reach == 0) | (norm(matvec(along, mean)) < LEFT_OVER * abs(gradients).max())

    rises, turns = jax.vmap(lambda point: jax.jvp(both, (point, theta), moved)[1])(points)
    rises, turns = rises - (turns * (points - x)).sum(-1), scale * turns
    step = -matvec(across, rises)
    step -= matvec(along, inverse.solve(matvec(along, vecmat(weights, turns) + matvec(hessian, step))))
    factor = jnp.where(is_told, 1, np.nan).astype(x.dtype)
    return Moves(moved[0] + factor * scale * step, factor * (weights * rises).sum())
