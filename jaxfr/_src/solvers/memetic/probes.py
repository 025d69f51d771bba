"""Moves that spend evaluations to find one start. They take turns, more rarely while they find nothing."""

import os
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.core.objective import Objective
from jaxfr._src.core.tally import Tally
from jaxfr._src.core.trees import select, take, when
from jaxfr._src.search.minima import Points, rounding
from jaxfr._src.solvers.memetic.cloud import OFFSPRING, Cloud, generation

PROBES = ("scan", "sweep", "cloud")
SCAN, SWEEP, CLOUD = range(len(PROBES))
LINES, LINE_POINTS = 4, 64
CELLS = 128  # of a sweep: enough for a profile with a dozen ripples
GENERATIONS = 16  # of the cloud, in one turn
BACK_OFF = np.array(
    [1.5, 1.5, float(os.environ.get("CB", 1.05))]
)  # after a vain turn, each waits this many times as long
LONGEST_WAIT = 16.0  # turns


class Probes(NamedTuple):
    cloud: Cloud
    wait: jax.Array  # (3,): the turns that each skips after it runs
    rested: jax.Array  # (3,): the turns since it did

    @staticmethod
    def begin(x: jax.Array) -> "Probes":
        ones = jnp.ones(len(PROBES), x.dtype)
        return Probes(Cloud.blank(x), ones, ones)

    def reward(self, succeeded: jax.Array) -> "Probes":
        return self._replace(wait=jnp.where(succeeded, 1, self.wait))


def turn(round_: jax.Array) -> jax.Array:
    """Whose turn it is. All members of a batch share the round, so a block runs one probe at most."""
    return round_ % len(PROBES) == np.arange(len(PROBES), dtype=np.int32)


def evals(objective: Objective, runs: jax.Array) -> jax.Array:
    costs = [LINES * LINE_POINTS, CELLS * objective.evals_per_gradient, GENERATIONS * OFFSPRING]
    return jnp.sum(jnp.where(runs, np.array(costs, np.int32), 0), dtype=jnp.int32)


def probe(
    objective: Objective,
    tally: Tally,
    probes: Probes,
    population: Points,
    runs: jax.Array,
    u: jax.Array,
    keys: jax.Array,
) -> tuple[Tally, Probes, jax.Array, jax.Array]:
    """Run the probe that `runs` marks, if any. Returns too its start, and whether that is worth a descent."""
    leader, record = take(population, jnp.argmin(population.value)), tally.fun

    def scanned(carry: Any) -> Any:
        tally, x, value = scan(objective, carry[0], leader, u)
        return tally, x, value + rounding(value) < leader.value

    def swept(carry: Any) -> Any:
        return *sweep(objective, carry[0], u), ~carry[2]

    def evolved(carry: Any) -> Any:
        def one(carry: Any, key: jax.Array) -> tuple[Any, None]:
            tally, cloud, best = carry
            tally, cloud, found = generation(objective, tally, cloud, leader.x, key)
            return (tally, cloud, select(found.value < best.value, found, best)), None

        return jax.lax.scan(one, carry, keys)[0]

    tally, x, found = when(runs[SCAN], scanned, (tally, leader.x, jnp.zeros((), bool)))
    tally, x, found = when(runs[SWEEP], swept, (tally, x, found))
    tally, cloud, best = when(
        runs[CLOUD], evolved, (tally, probes.cloud, Points(x, jnp.full_like(record, jnp.inf)))
    )
    wait = jnp.where(runs, jnp.minimum(BACK_OFF.astype(u.dtype) * probes.wait, LONGEST_WAIT), probes.wait)
    probes = Probes(cloud, wait, jnp.where(runs, 0, probes.rested))
    return (
        tally,
        probes.reward(runs & (tally.fun + rounding(tally.fun) < record)),
        best.x,
        found | runs[CLOUD],
    )


def scan(
    objective: Objective, tally: Tally, leader: Points, u: jax.Array
) -> tuple[Tally, jax.Array, jax.Array]:
    """The best of even points on whole lines through the leader, each along one coordinate."""
    n, index = objective.n, np.arange(LINES * LINE_POINTS)
    axis = (jnp.floor(n * u[-1]).astype(jnp.int32) + (index % LINES).astype(np.int32)) % n
    fraction = (index[:, None].astype(u.dtype) + u[-2] * LINES) / len(index) % 1
    points = jnp.where(axis[:, None] == np.arange(n, dtype=np.int32), objective.box.at(fraction), leader.x)
    tally, values = objective.values(tally, points)
    return tally, points[jnp.argmin(values)], jnp.min(values)


def sweep(objective: Objective, tally: Tally, u: jax.Array) -> tuple[Tally, jax.Array]:
    """Each coordinate's own best place, from one pass in which all cross their ranges at once.

    Each starts from its own random cell and wraps round. The running sum of ∂f/∂xᵢ is then f's
    profile along xᵢ: exact where f is a sum of terms in one coordinate each, and else blurred.
    """
    first, within = jnp.divmod(u[: objective.n] * CELLS, 1)
    first, index = first.astype(jnp.int32), np.arange(CELLS, dtype=np.int32)[:, None]
    points = objective.box.at((((first + index) % CELLS).astype(u.dtype) + within) / CELLS)
    tally, _, grads = objective.values_and_grads(tally, points)
    slopes = jnp.take_along_axis(grads, (index - first) % CELLS, axis=0)
    heights = jax.lax.scan(lambda total, slope: (total + slope, total + slope / 2), 0 * within, slopes)[1]
    return tally, objective.box.at((jnp.argmin(heights, axis=0).astype(u.dtype) + within) / CELLS)
