"""Choosing parents and moves. A move's odds follow its recent reward for cost (probability matching)."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.memetic.moves import Family
from jaxfr._src.problem.box import Box
from jaxfr._src.search.minima import Points

ELITISM = 0.5  # how often a parent gives way to a better rival
MEMORY = 0.95  # a move's record fades by this with each use, so it reflects the last twenty
LEAST_ODDS = 0.05  # every move keeps this chance, in case the search changes character
FIRST_TICKS = 30  # an untried move is credited with one reward for about one descent
CHOICES = 7  # the uniform numbers that one child takes, beyond one for each coordinate


class Credit(NamedTuple):
    reward: jax.Array  # (moves,)
    ticks: jax.Array

    @staticmethod
    def even(moves: int, dtype: jnp.dtype) -> "Credit":
        return Credit(jnp.ones(moves, dtype), jnp.full(moves, FIRST_TICKS, dtype))

    def earn(self, move: jax.Array, reward: jax.Array, ticks: jax.Array) -> "Credit":
        """Credit each lane's descent to its move. An index that is no move's earns nothing."""
        used = jax.nn.one_hot(move, len(self.reward), dtype=reward.dtype)
        fade = MEMORY ** jnp.sum(used, axis=0)
        earned = (jnp.sum(used * amount.astype(used.dtype)[:, None], axis=0) for amount in (reward, ticks))
        return Credit(*(fade * old + new for old, new in zip(self, earned, strict=True)))

    def odds(self, allowed: jax.Array) -> jax.Array:
        rate = jnp.where(allowed, (self.reward + LEAST_ODDS) / self.ticks, 0)
        return jnp.where(allowed, rate / jnp.sum(rate) + LEAST_ODDS, 0)


def breed(
    box: Box,
    population: Points,
    moves: Sequence[Callable[[Family], jax.Array]],
    odds: jax.Array,
    slot: jax.Array,
    anywhere: jax.Array,
    u: jax.Array,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """A child for the member in `slot`, from n + CHOICES uniform numbers. Returns too its parent and move."""
    genes, choices = u[:-CHOICES], u[-CHOICES:]
    present = jnp.isfinite(population.value)
    count = jnp.sum(present, dtype=u.dtype)
    order = jnp.argsort(population.value).astype(slot.dtype)
    rival, mate, other = order[(choices[:3] * count).astype(slot.dtype)]
    gives_way = present[slot] & (choices[3] < ELITISM) & (population.value[rival] < population.value[slot])
    parent = jnp.where(gives_way, rival, slot)
    # The better half give the mean, but at least n members do, since a mean of fewer is mostly noise.
    last = jnp.clip(len(genes) - 1, (count - 1) / 2, count - 1).astype(slot.dtype)
    better = present & (population.value <= population.value[order[last]])
    mean = jnp.sum(jnp.where(better[:, None], population.x / jnp.sum(better, dtype=u.dtype), 0), axis=0)
    members = population.x[jnp.stack([parent, mate, other])]
    family = Family(members[0], members[1], members[2], mean, anywhere, genes, choices[5:], box.integer)

    edges = jnp.sum(np.tri(len(odds), dtype=odds.dtype) * odds, axis=1)
    move = jnp.where(present[parent], jnp.sum(edges[:-1] <= choices[4] * edges[-1], dtype=jnp.int32), 0)
    child = jax.lax.select_n(move, *(make(family) for make in moves))
    # Mirror it at the bounds: clipping would heap children up on them.
    inside = box.clip(child)
    return box.clip(inside + (inside - child)), parent, move
