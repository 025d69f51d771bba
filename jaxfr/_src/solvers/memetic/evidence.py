"""When to stop: the evidence that nothing lower is left to find.

Evidence comes from meeting the best minimum again, by a descent from a random point or by a whole
new population. A lower minimum wipes it out. So an easy problem ends early, and a hard one late.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxfr._src.core.box import Box
from jaxfr._src.solvers.memetic.pool import Points, same_place

FEW = 32  # coordinates: up to this many, more evidence is cheap and worth asking for


class Evidence(NamedTuple):
    weight: jax.Array  # the run ends when this reaches `patience`
    record: jax.Array  # the lowest value that a descent has ended at
    misses: jax.Array  # random starts since one led to the best minimum
    lowest_start: jax.Array  # the lowest |f| at a random start: what tells a value from zero


def start(dtype: jnp.dtype) -> Evidence:
    zero = jnp.zeros((), dtype)
    return Evidence(zero, zero + jnp.inf, zero, zero + jnp.inf)


def is_easy(evidence: Evidence) -> jax.Array:
    """Whether random starts keep finding the best minimum."""
    return (evidence.weight > 0) & (evidence.misses < 24)


def _tries_wanted(n: int) -> int:
    """More coordinates hide more small basins, until random starts cannot hope to hit them."""
    return min(max(2 * n * n, 32), 160) if n <= FEW else 20


def _is_zero(evidence: Evidence, value: jax.Array) -> jax.Array:
    return (jnp.abs(value) < jnp.finfo(value.dtype).eps * evidence.lowest_start) & jnp.isfinite(
        evidence.lowest_start
    )


def ties(evidence: Evidence, value: jax.Array, tolerance: jax.Array | float) -> jax.Array:
    """Whether `value` is the record, for all that rounding and the user's tolerance can tell."""
    margin = jnp.finfo(value.dtype).eps ** 0.6 * jnp.abs(evidence.record) + tolerance
    close = jnp.isfinite(evidence.record) & (jnp.abs(value - evidence.record) <= margin)
    return close | (_is_zero(evidence, value) & _is_zero(evidence, evidence.record))


def after_descents(
    evidence: Evidence,
    box: Box,
    minima: Points,
    ends: Points,
    start_values: jax.Array,
    random: jax.Array,
    first: jax.Array,
    tolerance: jax.Array | float,
) -> tuple[Evidence, jax.Array, jax.Array]:
    """Weigh the descents that ended. Returns too which were hits, and whether any was news.

    A hit is a return to a best minimum's place. An equal value is not enough, for a plateau gives
    that too; but a valley of exact fits will do, or a fall to within the user's tolerance.
    News is a lower minimum. For the `first` population an equal one is news too, so that its like
    are found before the run ends.
    """
    best, tied = ties(evidence, minima.value, tolerance), ties(evidence, ends.value, tolerance)
    known = jnp.any(same_place(box, ends.x, minima.x) & best, axis=1) & jnp.isfinite(ends.value)
    known |= best[-1] & _is_zero(evidence, ends.value) & tied
    known |= tied & (tolerance > 0) & (start_values - ends.value > 10 * tolerance)
    news = jnp.any(~known & jnp.where(tied, first & ~best[-1], ends.value < evidence.record))
    hits = known & random
    count, tries = (jnp.sum(flags, dtype=ends.value.dtype) for flags in (hits, random))
    misses = evidence.misses + tries - count
    # A hit that took several tries stands for more of the box having been searched.
    weight = evidence.weight + (count + jnp.minimum(misses, 2 * count)) / _tries_wanted(len(box.lower))
    record = jnp.minimum(evidence.record, jnp.min(ends.value))
    lowest_start = jnp.minimum(
        evidence.lowest_start, jnp.min(jnp.where(random, jnp.abs(start_values), jnp.inf))
    )
    return Evidence(weight, record, jnp.where(count > 0, 0, misses), lowest_start), hits, news


def of_population(
    evidence: Evidence,
    box: Box,
    minima: Points,
    population: Points,
    first: jax.Array,
    tolerance: jax.Array | float,
) -> jax.Array:
    """What a population that has stalled adds: much if it agrees with an earlier one."""
    leader = jnp.argmin(population.value)
    x, value = population.x[leader], population.value[leader]
    agrees = ties(evidence, value, tolerance) | same_place(box, x[None], minima.x[:1])[0, 0]
    # In few dimensions, two populations can fall for the same decoy, and a third costs little.
    agreement = 1 / 3 if len(x) <= FEW else 1 / 2
    return jnp.where(agrees & ~first & jnp.isfinite(value), agreement, 1 / 12).astype(value.dtype)
