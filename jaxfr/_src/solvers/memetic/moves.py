"""The moves that breed a start from the population. To add one, write a function and list it in MOVES."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

MOST_REDRAWN = 3  # neighbouring coordinates: enough to move one body in space


class Family(NamedTuple):
    """What a move may draw on. Each point has shape (n,)."""

    parent: jax.Array  # the member that the child will challenge
    mate: jax.Array  # two more, at random
    other: jax.Array
    mean: jax.Array  # of all the members
    anywhere: jax.Array  # a random point of the box
    genes: jax.Array  # a uniform number for each coordinate
    u: jax.Array  # and two more


def fresh(family: Family) -> jax.Array:
    return family.anywhere


def midpoint(family: Family) -> jax.Array:
    """Halfway between two minima lies a ridge, from which a descent follows the larger slope."""
    return family.parent + (family.mate - family.parent) / 2


def crossover(family: Family) -> jax.Array:
    return jnp.where(family.genes < 0.5, family.parent, family.mate)


def redraw(family: Family) -> jax.Array:
    """A few neighbouring coordinates are drawn anew."""
    n = len(family.parent)
    offset = jnp.arange(n, dtype=family.u.dtype) - jnp.floor(n * family.u[0])
    return jnp.where((offset >= 0) & (offset < MOST_REDRAWN * family.u[1]), family.anywhere, family.parent)


def centroid(family: Family) -> jax.Array:
    """Minima that lie round a bowl average out to its bottom."""
    return family.mean + family.u[0] * (family.mate - family.other) / 2


# The first must be `fresh`, whose descents count as evidence.
MOVES: tuple[Callable[[Family], jax.Array], ...] = (fresh, midpoint, crossover, redraw, centroid)
