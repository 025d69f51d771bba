"""Searches that run beside the descents, and hand them leads.

They take turns by the step number, which all members of a vmapped batch share. So a batch pays
for a scout only on that scout's steps, and not on every step.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxfr._src.core.objective import Objective
from jaxfr._src.core.tally import Tally
from jaxfr._src.core.trees import select, when
from jaxfr._src.solvers.memetic import cloud, line, sweep
from jaxfr._src.solvers.memetic.pool import Points
from jaxfr._src.tune import T

SCOUTS = ("line", "sweep", "cloud")
WARM_UP = 16


class Lead(NamedTuple):
    x: jax.Array
    waiting: jax.Array
    value: jax.Array  # inf where it has not been evaluated


class Scouts(NamedTuple):
    sweep: sweep.Sweep
    cloud: cloud.Cloud
    lines: jax.Array  # how many lines have been searched
    lead: Lead
    hot_until: jax.Array  # (3,): a scout that has just done well gets more turns, until this step


def start(x: jax.Array) -> Scouts:
    lead = Lead(x, jnp.zeros((), bool), jnp.full((), jnp.inf, x.dtype))
    return Scouts(sweep.start(x), cloud.start(x), jnp.int32(0), lead, jnp.zeros(3, jnp.int32))


def turns(scouts: Scouts, step: jax.Array, easy: jax.Array) -> jax.Array:
    """Whose turn it is: three booleans."""
    period = jnp.stack([T.line, T.sweep, T.cloud]).astype(jnp.int32)
    period = jnp.where(easy, period * jnp.asarray(T.calm).astype(jnp.int32), period)
    period = jnp.where(step < scouts.hot_until, 1, period)
    return (step >= T.warm) & ((step + jnp.array([1, 3, 0], jnp.int32)) % period == 0)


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
    inf = jnp.full((), jnp.inf, objective.dtype)

    def offer(lead: Lead, found: jax.Array, x: jax.Array, value: jax.Array = inf) -> Lead:
        return select(found, Lead(x, found, value), lead)

    def along_line(carry: Any) -> Any:
        tally, lines, lead, hot = carry
        best = jnp.argmin(population.value)
        # Lines build on one another until a descent is free to take over.
        x, value = select(lead.waiting & (lead.value < population.value[best]), (lead.x, lead.value), (population.x[best], population.value[best]))
        tally, x, found = line.advance(objective, tally, x, lines % objective.n, key)
        return tally, lines + 1, offer(lead, found < value, x, found), jnp.where(found < value, step + 8, hot)

    def across_box(carry: Any) -> Any:
        tally, state, lead = carry
        u = jax.random.uniform(key, (objective.n,), objective.dtype)
        tally, state, over, x = sweep.advance(objective, tally, state, u)
        return tally, state, offer(lead, over, x)

    def in_cloud(carry: Any) -> Any:
        before, state, lead, hot = carry
        u = jax.random.uniform(key, (cloud.BATCH, objective.n), objective.dtype)
        tally, state, over, x = cloud.advance(objective, before, state, u)
        return tally, state, offer(lead, over, x), jnp.where(tally.fun < before.fun, step + 32, hot)

    hot = scouts.hot_until
    tally, lines, lead, h0 = when(turn[0], along_line, (tally, scouts.lines, scouts.lead, hot[0]))
    tally, swept, lead = when(turn[1], across_box, (tally, scouts.sweep, lead))
    tally, clouded, lead, h2 = when(turn[2], in_cloud, (tally, scouts.cloud, lead, hot[2]))
    return tally, Scouts(swept, clouded, lines, lead, jnp.stack([h0, hot[1], h2]))
