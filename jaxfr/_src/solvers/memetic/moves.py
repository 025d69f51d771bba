"""Where the next descent starts, and how the choice of move follows its success."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxfr._src.core.box import Box
from jaxfr._src.solvers.memetic.pool import Points

MOVES = ("fresh", "difference", "midpoint", "crossover", "redraw", "centroid")
LOG_SHARE = 0.5  # of starts and descents, where a range spans decades
FRESH, LEAD = 0, len(MOVES)  # a lead is a start that a scout found


class Dice(NamedTuple):
    """The uniform numbers for one start, which are drawn in one block."""

    move: jax.Array
    parent: jax.Array
    rival: jax.Array
    elitism: jax.Array
    mate: jax.Array
    other: jax.Array
    size: jax.Array
    place: jax.Array
    reach: jax.Array
    log: jax.Array
    genes: jax.Array  # (n,)

    @staticmethod
    def roll(key: jax.Array, lanes: int, x: jax.Array) -> "Dice":
        scalars = len(Dice._fields) - 1
        u = jax.random.uniform(key, (lanes, scalars + len(x)), x.dtype)
        return Dice._make([*u[:, :scalars].T, u[:, scalars:]])


class Credit(NamedTuple):
    """Each move's recent rewards and cost."""

    reward: jax.Array
    ticks: jax.Array

    @staticmethod
    def even(dtype: jnp.dtype) -> "Credit":
        return Credit(jnp.ones(len(MOVES), dtype), jnp.full(len(MOVES), 30, dtype))

    def earn(self, move: jax.Array, reward: jax.Array, ticks: jax.Array) -> "Credit":
        """Credit the descents that just ended; one with `move` outside MOVES counts for none."""
        used = (move[:, None] == jnp.arange(len(MOVES), dtype=move.dtype)).astype(reward.dtype)
        fade = 0.95 ** jnp.sum(used, axis=0)
        earned = (jnp.sum(used * amount.astype(used.dtype)[:, None], axis=0) for amount in (reward, ticks))
        return Credit(*(fade * old + new for old, new in zip(self, earned, strict=True)))

    def choose(self, u: jax.Array, allowed: jax.Array) -> jax.Array:
        """A move, with odds that follow reward for cost. Every allowed move keeps some chance."""
        rate = jnp.where(allowed, (self.reward + 0.05) / self.ticks, 0)
        odds = jnp.where(allowed, rate / jnp.sum(rate) + 0.05, 0)
        edges = jnp.sum(jnp.tril(jnp.broadcast_to(odds, (len(MOVES),) * 2)), axis=1)
        return jnp.sum(edges[:-1] <= u * edges[-1], dtype=jnp.int32)


def pick(u: jax.Array, count: jax.Array | int) -> jax.Array:
    return jnp.minimum((u * jnp.asarray(count, u.dtype)).astype(jnp.int32), count - 1)


def choose_parent(population: Points, size: jax.Array, dice: Dice) -> jax.Array:
    """Any member; half the time, the better of two."""
    a, b = pick(dice.parent, size), pick(dice.rival, size)
    return jnp.where((dice.elitism < 0.5) & (population.value[b] < population.value[a]), b, a)


def log_range(box: Box) -> jax.Array:
    """log(upper / lower) for each coordinate that keeps its sign over decades, else 0."""
    lower, upper = box.region()
    decades = jnp.log(jnp.abs(upper)) - jnp.log(jnp.abs(lower))
    return jnp.where(((lower > 0) | (upper < 0)) & (jnp.abs(decades) > jnp.log(99.0)), decades, 0)


def fold(x: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
    """Mirror x at the walls: clipping would heap starts up on them."""
    return jnp.where(x < lower, lower + (lower - x), jnp.where(x > upper, upper - (x - upper), x))


def fresh(box: Box, growth: jax.Array, dice: Dice) -> jax.Array:
    """A uniform point; or at times a log-uniform one, in the ranges that keep their sign."""
    lower, upper = box.region(growth)
    near, far = jnp.where(lower >= 0, lower, upper), jnp.where(lower >= 0, upper, lower)
    # A range that ends at zero has no smallest size, and is less often meant to span decades.
    wanted = jnp.where(near == 0, dice.log < 0.1, (dice.log < LOG_SHARE) & (log_range(box) != 0))
    ratio = jnp.where(near == 0, 1e-6, near / far)
    return jnp.where(wanted, far * ratio**dice.genes, lower + dice.genes * (upper - lower))


def propose(
    box: Box,
    population: Points,
    size: jax.Array,
    growth: jax.Array,
    move: jax.Array,
    parent: jax.Array,
    dice: Dice,
) -> jax.Array:
    """The start that `move` makes from the member `parent`."""
    members, n = population.x, population.x.shape[1]
    x, best = members[parent], members[jnp.argmin(population.value)]
    mate, other = members[pick(dice.mate, size)], members[pick(dice.other, size)]
    anywhere = fresh(box, growth, dice)
    present = jnp.isfinite(population.value).astype(x.dtype)
    centroid = jnp.sum(members * (present / jnp.maximum(jnp.sum(present), 1))[:, None], axis=0)
    offset = jnp.arange(n, dtype=jnp.int32) - pick(dice.place, n)
    starts = {
        "fresh": anywhere,
        # Halfway between two minima lies a ridge, from which a descent follows the larger slope.
        "difference": x + 0.5 * (best - x) + 0.5 * (mate - other),
        "midpoint": x + 0.5 * (mate - x),
        "crossover": jnp.where(dice.genes < 0.5, x, mate),
        "redraw": jnp.where((offset >= 0) & (offset <= pick(dice.size, 3)), anywhere, x),
        "centroid": centroid + 0.5 * dice.size * (mate - other),
    }
    return box.clip(fold(jax.lax.select_n(move, *(starts[name] for name in MOVES)), box.lower, box.upper))
