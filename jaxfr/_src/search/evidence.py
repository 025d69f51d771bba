"""The evidence that nothing lower is left to find: fresh starts that reach the best minimum again."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxfr._src.descent.lane import Lane
from jaxfr._src.engine.objective import Objective
from jaxfr._src.search.minima import Points, rounding

MOST_COPIES = 3  # of the best minimum raise the hits wanted; symmetric copies can be countless
CLEAR_FALL = 10  # tolerances: a descent that fell by this many did not start on a plateau


class Evidence(NamedTuple):
    record: jax.Array  # the lowest value that a descent has ended at
    hits: jax.Array  # fresh starts that reached it
    tries: jax.Array  # fresh starts that have ended since it was found
    misses: jax.Array  # and since one last confirmed it
    copies: jax.Array  # listed minima that are as low
    rivalled: jax.Array  # whether the next minimum is within |record| of it, so that it does not stand out
    lowest_start: jax.Array  # the lowest |f| at a fresh start: what tells a value from zero
    walled: jax.Array  # whether the record's descent ended against values that are not finite

    @staticmethod
    def none(dtype: jnp.dtype) -> "Evidence":
        inf, zero = jnp.full((), jnp.inf, dtype), jnp.zeros((), jnp.int32)
        return Evidence(inf, zero, zero, zero, zero + 1, zero > 0, inf, zero > 0)

    @property
    def zero(self) -> jax.Array:
        """Values under this are the rounding errors of an exact fit."""
        return jnp.finfo(self.record.dtype).eps * jnp.nan_to_num(self.lowest_start, posinf=0)

    def ties(self, value: jax.Array, tolerance: jax.Array | float) -> jax.Array:
        """Whether `value` is the record, for all that rounding and the user's tolerance can tell."""
        return jnp.abs(value - self.record) < rounding(self.record) + self.zero + tolerance

    def weight(self, wanted: int, least: jax.Array | int = 0) -> jax.Array:
        """The hits, as a share of those `wanted`, which equal minima raise since they hint at more."""
        hits, others, least = jnp.array([self.hits, self.copies - 1, least], self.record.dtype)
        return hits / jnp.maximum(wanted * (1 + others**2 / 2), least)


def weigh(
    evidence: Evidence,
    objective: Objective,
    before: Points,
    minima: Points,
    lanes: Lane,
    fresh: jax.Array,
    tolerance: jax.Array,
) -> tuple[Evidence, jax.Array]:
    """Count the lanes that are done. Returns too whether one set a record, which wipes out the count.

    A hit is a return to a best minimum's place. An equal value is not enough, for a plateau gives
    that too; but any exact fit will do, or a fall to within the user's tolerance. So will any
    descent under constraints, whose minima are often whole edges or faces.
    """
    box = objective.box
    ends, fresh = jnp.where(lanes.done, lanes.value, jnp.inf), fresh & lanes.done
    lowest, starts = jnp.min(ends), jnp.where(fresh, jnp.abs(lanes.first_value), jnp.inf)
    now = evidence._replace(
        record=jnp.minimum(evidence.record, lowest),
        lowest_start=jnp.minimum(evidence.lowest_start, jnp.min(starts)),
    )
    moved = ~box.same_place(before.x[0], minima.x[0]) | jnp.isinf(evidence.record)
    news = (lowest < evidence.record) & moved & ~now.ties(evidence.record, tolerance)

    best = now.ties(minima.value, tolerance) | (minima.value == now.record)
    returned = jnp.any(box.same_place(lanes.x[:, None], minima.x) & best, axis=1) & jnp.isfinite(ends)
    fell = (tolerance > 0) & (lanes.first_value - ends > CLEAR_FALL * tolerance)
    if objective.constrained:
        fell = ~now.ties(lanes.first_value, tolerance)
    hit = fresh & (returned | (now.ties(ends, tolerance) & (fell | (jnp.abs(ends) < now.zero))))
    new_hits, new_tries = jnp.sum(jnp.stack([hit, fresh]), axis=1, dtype=jnp.int32)
    hits = jnp.where(news, 0, evidence.hits) + new_hits
    return now._replace(
        hits=hits,
        tries=jnp.where(news, 0, evidence.tries + new_tries),
        misses=jnp.where((new_hits > 0) & (hits > 1), 0, evidence.misses + new_tries),
        copies=jnp.clip(jnp.sum(best & jnp.isfinite(minima.value), dtype=jnp.int32), 1, MOST_COPIES),
        rivalled=jnp.any(~best & (minima.value - now.record < jnp.abs(now.record))),
        walled=jnp.where(lowest <= evidence.record, lanes.walled[jnp.argmin(ends)], evidence.walled),
    ), news
