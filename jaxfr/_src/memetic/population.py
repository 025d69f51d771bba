"""The population of minima: how a child gains a place in it, and when it is begun again."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxfr._src.problem.box import Box
from jaxfr._src.search.minima import Points, same_depth
from jaxfr._src.trees import select

FIRST_SIZE = 16  # members, or half the lanes if that is more
GROWTH = 4  # each restart doubles the size, up to this many times the first
STALL = 6  # a population has stalled after this many descents for each member with no new leader
STALL_AMONG_INTEGERS = 4  # times as many: every choice of integers is a minimum, and a descent does less


class Epoch(NamedTuple):
    """The life of one population, from fresh starts to a stall."""

    number: jax.Array
    size: jax.Array
    started: jax.Array  # descents begun; members take their turns as parents by this count
    idle: jax.Array  # descents ended since the leader changed

    def stalled(self, box: Box) -> jax.Array:
        return self.idle > STALL * self.size * (1 if box.integer is None else STALL_AMONG_INTEGERS)

    def next(self, most: int) -> "Epoch":
        zero = jnp.zeros_like(self.idle)
        return Epoch(self.number + 1, jnp.minimum(2 * self.size, most), zero, zero)


def first_size(lanes: int) -> int:
    return max(FIRST_SIZE, lanes // 2)


def challenge(box: Box, population: Points, children: Points, parent: jax.Array) -> tuple[Points, jax.Array]:
    """Let each child challenge its parent, or its double if it has one, so that variety lasts.

    A double is in the same place, or as deep. Returns the population, and which children are new to it.
    """
    size = len(population.value)
    x, value = jax.tree.map(lambda *both: jnp.concatenate(both), population, children)
    earlier = jnp.tri(len(children.value), len(value), size - 1, dtype=bool)
    alike = box.same_place(children.x[:, None], x) | same_depth(children.value, value, jnp.min(value), 0)
    double = alike & earlier & jnp.isfinite(value)
    is_double = jnp.any(double, axis=1)
    rival = jnp.where(is_double, jnp.argmax(double, axis=1).astype(parent.dtype), parent)
    bids = jnp.where(rival[:, None] == jnp.arange(size, dtype=rival.dtype), children.value[:, None], jnp.inf)
    winners = Points(children.x[jnp.argmin(bids, axis=0)], jnp.min(bids, axis=0))
    novel = ~is_double & (children.value < population.value[parent])
    return select(winners.value < population.value, winners, population), novel
