"""The moves that breed a start from the population. To add one, write a function and list it in MOVES."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxfr._src.engine.objective import Objective

MOST_REDRAWN = 3  # neighbouring coordinates: enough to move one body in space


class Family(NamedTuple):
    """What a move may draw on. Each point has shape (n,)."""

    parent: jax.Array  # the member that the child will challenge
    mate: jax.Array  # two more, at random
    other: jax.Array
    mean: jax.Array  # of the better members
    anywhere: jax.Array  # a random point of the box
    genes: jax.Array  # a uniform number for each coordinate
    u: jax.Array  # and two more
    integer: Any  # which coordinates are whole numbers; None if none are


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


def neighbour(family: Family) -> jax.Array:
    """One or two integers move by one: two, so that a total can stay as it is."""
    order = jnp.where(family.integer, family.genes, -1)
    first = order == jnp.max(order)
    second = ~first & (order == jnp.max(jnp.where(first, -1, order))) & family.integer
    moves = jnp.sign(family.u[0] - 0.5), jnp.floor(3 * family.u[1] - 1)
    return family.parent + jnp.where(first, moves[0], jnp.where(second, moves[1], 0))


# The first must be `fresh`, whose descents count as evidence.
MOVES: tuple[Callable[[Family], jax.Array], ...] = (fresh, midpoint, crossover, redraw, centroid)


def moves_for(objective: Objective) -> tuple[Callable[[Family], jax.Array], ...]:
    return MOVES if objective.box.integer is None else (*MOVES, neighbour)
