"""The list of the best distinct minima that descents have reached."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.problem.box import Box
from jaxfr._src.trees import take

SAME_DEPTH = 1e-5  # of the gap to the best: ten times the precision of a descent that trails


class Points(NamedTuple):
    x: jax.Array  # (m, n)
    value: jax.Array  # (m,); inf for an empty place

    @staticmethod
    def empty(count: int, x: jax.Array) -> "Points":
        return Points(jnp.broadcast_to(x, (count, len(x))), jnp.full(count, jnp.inf, x.dtype))


def rounding(value: jax.Array) -> jax.Array:
    """How far apart rounding can leave two descents that end at this value."""
    return jnp.finfo(value.dtype).eps ** 0.6 * jnp.abs(value)


def same_depth(mine: jax.Array, theirs: jax.Array, best: jax.Array, margin: jax.Array | float) -> jax.Array:
    """Which of the values `mine` equal which of `theirs`, as symmetric copies of a minimum do."""
    tie = margin + rounding(theirs) + SAME_DEPTH * (theirs - best)
    return (jnp.abs(mine[:, None] - theirs) <= tie) & jnp.isfinite(theirs)


def merge(
    box: Box, minima: Points, new: Points, isolated: jax.Array, best: jax.Array, margin: jax.Array
) -> tuple[Points, jax.Array, jax.Array]:
    """The best distinct points of both, in order.

    A newcomer as deep as another point may lie with it on one flat valley, so it is held back unless
    it is known to be `isolated`. Returns too which newcomers were, and that other point for each.
    """
    keep = len(minima.value)
    x, value = jax.tree.map(lambda *both: jnp.concatenate(both), minima, new)
    earlier = np.tri(len(value), k=-1, dtype=bool)
    together = box.same_place(x[:, None], x) & jnp.isfinite(value)
    beaten = jnp.any(together & ((value < value[:, None]) | ((value == value[:, None]) & earlier)), axis=1)
    twins = same_depth(new.value, value, best, margin) & earlier[keep:] & ~together[keep:]
    doubtful = jnp.any(twins, axis=1) & ~isolated & ~jnp.any(together[keep:, :keep], axis=1) & ~beaten[keep:]
    value = jnp.where(beaten | jnp.concatenate([np.zeros(keep, bool), doubtful]), jnp.inf, value)
    merged = take(Points(x, value), jnp.argsort(value)[:keep])
    return merged, doubtful & (new.value < merged.value[-1]), x[jnp.argmax(twins, axis=1)]
