"""Two sets of local minima: the population that breeds, and the archive of the best ever found."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxfr._src.core.box import Box
from jaxfr._src.core.trees import select, take
from jaxfr._src.genetic.ranking import with_rank

SAME_PLACE = 1e-3  # of each coordinate's range


class Points(NamedTuple):
    x: jax.Array  # (m, n)
    value: jax.Array  # (m,); inf for an empty place


def empty(count: int, x: jax.Array) -> Points:
    return Points(jnp.broadcast_to(x, (count, len(x))), jnp.full(count, jnp.inf, x.dtype))


def same_place(box: Box, a: jax.Array, b: jax.Array) -> jax.Array:
    """Which of the points `a` coincide with which of `b`: shape (len(a), len(b))."""
    a, b = a[:, None], b[None]
    # In a range that spans decades, two small numbers can be far apart.
    unit = jnp.minimum(box.scale, 10 * jnp.maximum(jnp.abs(a), jnp.abs(b)) + 1e-3 * box.scale)
    unit = jnp.where((box.lower >= 0) | (box.upper <= 0), unit, box.scale)
    return jnp.all(jnp.abs(a - b) <= SAME_PLACE * unit, axis=2)


def _without_twins(box: Box, new: Points) -> Points:
    """Of newcomers that coincide, only the first of the lowest keeps its value."""
    if len(new.value) == 1:
        return new
    index, mine, theirs = jnp.arange(len(new.value)), new.value[:, None], new.value
    ahead = (theirs < mine) | ((theirs == mine) & (index < index[:, None]))
    return new._replace(
        value=jnp.where(jnp.any(ahead & same_place(box, new.x, new.x), axis=1), jnp.inf, new.value)
    )


def replace(box: Box, population: Points, new: Points, parent: jax.Array) -> tuple[Points, jax.Array]:
    """Let each newcomer challenge its parent, or its double if it has one.

    A double is in the same place, or has the same value, as a symmetric copy does. Returns the
    population, and which newcomers brought something new.
    """
    new = _without_twins(box, new)
    mine, theirs = new.value[:, None], population.value
    margin = jnp.finfo(mine.dtype).eps ** 0.6 * jnp.abs(theirs) + 1e-5 * (theirs - jnp.min(theirs))
    double = (same_place(box, new.x, population.x) | (jnp.abs(mine - theirs) <= margin)) & jnp.isfinite(
        theirs
    )
    is_double = jnp.any(double, axis=1)
    rival = jnp.where(is_double, jnp.argmax(double, axis=1).astype(parent.dtype), parent)
    bids = jnp.where(rival[:, None] == jnp.arange(len(theirs), dtype=rival.dtype), mine, jnp.inf)
    winners = Points(new.x[jnp.argmin(bids, axis=0)] if len(bids) > 1 else new.x, jnp.min(bids, axis=0))
    return select(winners.value < theirs, winners, population), ~is_double & (new.value < theirs[parent])


def archive(box: Box, minima: Points, new: Points) -> Points:
    """The best distinct points of both, in order."""
    new = _without_twins(box, new)
    same, lower = same_place(box, new.x, minima.x), new.value[:, None] < minima.value
    old_values = jnp.where(jnp.any(same & lower, axis=0), jnp.inf, minima.value)
    new_values = jnp.where(jnp.any(same & ~lower, axis=1), jnp.inf, new.value)
    both = Points(jnp.concatenate([minima.x, new.x]), jnp.concatenate([old_values, new_values]))
    return take(both, with_rank(both.value, jnp.arange(len(minima.value), dtype=jnp.int32)))
