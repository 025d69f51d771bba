"""Searches that run beside the descents, and hand them leads.

They take turns by the step number, which all members of a batch share. So a batch in lockstep
pays for a scout only on that scout's steps. Turns come more often after a success, and ever more
rarely without one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.core.objective import Objective
from jaxfr._src.core.tally import Tally
from jaxfr._src.core.trees import select, when
from jaxfr._src.solvers.memetic import cloud, line, sweep
from jaxfr._src.solvers.memetic.pool import Points

SCOUTS = ("line", "sweep", "cloud")
LINE, SWEEP, CLOUD = range(3)
WARM_UP = 128  # steps in which descents alone get the chance to finish an easy problem
# In steps, for each scout:
PERIOD = np.array([8, 8, 4], np.int32)
OFFSET = np.array([1, 3, 0], np.int32)
STREAK = np.array([8, 0, 32], np.int32)  # how long it runs on every step after doing well


class Lead(NamedTuple):
    x: jax.Array
    value: jax.Array  # inf where it has not been evaluated
    scout: jax.Array  # who found it; -1 if no lead is waiting


class Scouts(NamedTuple):
    sweep: sweep.Sweep
    cloud: cloud.Cloud
    lines: jax.Array  # how many lines have been searched
    lead: Lead
    streak_until: jax.Array  # (3,)
    last_success: jax.Array  # (3,): when it, or a descent from its lead, last set a record


def start(x: jax.Array) -> Scouts:
    lead, never = Lead(x, jnp.full((), jnp.inf, x.dtype), jnp.int32(-1)), jnp.zeros(3, jnp.int32)
    return Scouts(sweep.start(x), cloud.start(x), jnp.int32(0), lead, never, never)


def forget_leader(scouts: Scouts, restart: jax.Array) -> Scouts:
    """A new population must not be led back to the old one's best, or their agreement means nothing."""
    size = jnp.where(restart & scouts.cloud.local, 0, scouts.cloud.size)
    lead = scouts.lead._replace(scout=jnp.where(restart, -1, scouts.lead.scout))
    return scouts._replace(cloud=scouts.cloud._replace(size=size), lead=lead)


def turns(scouts: Scouts, step: jax.Array, easy: jax.Array) -> jax.Array:
    """Whose turn it is: three booleans. A problem is `easy` while random starts find its best."""
    # A cloud that learns its shape needs many generations before it can show anything.
    grace = np.array([256, 256, 128 if scouts.cloud.shape is None else 768], np.int32)
    idle = jax.lax.div(step - scouts.last_success, grace)
    period = PERIOD << jnp.clip(idle, 2 * easy.astype(jnp.int32), 3)
    on_a_streak = (step < scouts.streak_until) & (period == PERIOD)
    return (step >= WARM_UP) & (on_a_streak | (jax.lax.rem(step + OFFSET, period) == 0))


def evals(objective: Objective, turn: jax.Array) -> jax.Array:
    costs = [line.SEARCH.evals, sweep.BATCH * objective.evals_per_gradient, cloud.BATCH]
    return jnp.sum(jnp.where(turn, jnp.array(costs, jnp.int32), 0), dtype=jnp.int32)


def advance(
    objective: Objective,
    tally: Tally,
    scouts: Scouts,
    population: Points,
    turn: jax.Array,
    step: jax.Array,
    key: jax.Array,
) -> tuple[Tally, Scouts]:
    inf, no = jnp.full((), jnp.inf, objective.dtype), jnp.zeros((), bool)

    leader = jnp.argmin(population.value)

    def offer(lead: Lead, scout: int, found: jax.Array, x: jax.Array, value: jax.Array = inf) -> Lead:
        return select(found, Lead(x, value, jnp.int32(scout)), lead)

    def along_line(carry: Any) -> Any:
        tally, lines, lead, _ = carry
        # Lines build on one another until a descent is free to take over.
        builds_on = (lead.scout == LINE) & (lead.value < population.value[leader])
        x, value = select(builds_on, lead[:2], (population.x[leader], population.value[leader]))
        tally, x, found = line.advance(objective, tally, x, jax.lax.rem(lines, np.int32(objective.n)), key)
        better = _clearly_below(found, value)
        return tally, lines + 1, offer(lead, LINE, better, x, found), better

    def across_box(carry: Any) -> Any:
        tally, state, lead = carry
        u = jax.random.uniform(key, (objective.n,), objective.dtype)
        tally, state, over, x = sweep.advance(objective, tally, state, u)
        return tally, state, offer(lead, SWEEP, over, x)

    def in_cloud(carry: Any) -> Any:
        tally, state, lead, _ = carry
        u = jax.random.uniform(key, (cloud.BATCH, objective.n), objective.dtype)
        tally, state, has_lead, x, lowest = cloud.advance(objective, tally, state, population.x[leader], u)
        # Where bare samples beat local minima, the ground is too rough for descents.
        worst = jnp.max(jnp.where(jnp.isfinite(population.value), population.value, -inf))
        return tally, state, offer(lead, CLOUD, has_lead & (lead.scout < 0), x), lowest < worst

    tally, lines, lead, line_won = when(turn[LINE], along_line, (tally, scouts.lines, scouts.lead, no))
    tally, swept, lead = when(turn[SWEEP], across_box, (tally, scouts.sweep, lead))
    best = tally.fun
    tally, clouded, lead, cloud_won = when(turn[CLOUD], in_cloud, (tally, scouts.cloud, lead, no))
    streak_until = jnp.where(jnp.stack([line_won, no, cloud_won]), step + STREAK, scouts.streak_until)
    succeeded = jnp.stack([line_won, no, _clearly_below(tally.fun, best)])
    return tally, Scouts(
        swept, clouded, lines, lead, streak_until, jnp.where(succeeded, step, scouts.last_success)
    )


def _clearly_below(value: jax.Array, other: jax.Array) -> jax.Array:
    return value < other - jnp.finfo(value.dtype).eps ** 0.5 * jnp.abs(value)
