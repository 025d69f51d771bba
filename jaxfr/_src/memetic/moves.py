"""The moves that breed a start from the population. To add one, write a function and list it in MOVES."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxfr._src.arrays.portable import Array, namespace
from jaxfr._src.evaluation.objective import Objective


class Family(NamedTuple):
    """What a move may draw on. Points have the shape (lanes, n)."""

    parent: Array  # the member that the child will challenge
    mate: Array  # two more, at random
    other: Array
    mean: Array  # (n,): of the better members
    anywhere: Array  # a random point of the box
    genes: Array  # a uniform number for each coordinate
    u: Array  # and two more
    integer: Any  # which coordinates are whole numbers; None if none are


Move = Callable[[Family], Array]


def fresh(family: Family) -> Array:
    return family.anywhere


def midpoint(family: Family) -> Array:
    """Halfway between two minima lies a ridge, from which a descent follows the larger slope."""
    return family.parent + (family.mate - family.parent) / 2


def crossover(family: Family) -> Array:
    return namespace(family.genes).where(family.genes < 0.5, family.parent, family.mate)


def centroid(family: Family) -> Array:
    """Minima that lie round a bowl average out to its bottom."""
    return family.mean + family.u[:, :1] * (family.mate - family.other) / 2


def neighbour(family: Family) -> Array:
    """One or two integers move by one: two, so that a total can stay as it is."""
    xp = namespace(family.genes)
    order = xp.where(family.integer, family.genes, -1)
    first = order == order.max(-1, keepdims=True)
    second = ~first & (order == xp.where(first, -1, order).max(-1, keepdims=True)) & family.integer
    moves = xp.sign(family.u[:, :1] - 0.5), xp.floor(3 * family.u[:, 1:] - 1)
    return family.parent + xp.where(first, moves[0], xp.where(second, moves[1], 0))


# The first must be `fresh`, whose descents count as evidence.
MOVES: tuple[Move, ...] = (fresh, midpoint, crossover, centroid)


def moves_for(objective: Objective) -> tuple[Move, ...]:
    return MOVES if objective.box.integer is None else (*MOVES, neighbour)
