"""Moves that spend evaluations to find a start. They take turns, more rarely while they find nothing."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.engine.objective import Objective
from jaxfr._src.engine.tally import Tally
from jaxfr._src.memetic.cloud import OFFSPRING, Cloud, generation
from jaxfr._src.search.minima import Points, rounding
from jaxfr._src.trees import take, when

PROBES = ("scan", "sweep", "cloud")
SCAN, SWEEP, CLOUD = range(len(PROBES))
SCANNED, LINES = 256, 4  # a scan's points lie on this many lines, or at times on one, for finer detail
ZOOM = 8  # half the scans cover only a stretch round the leader: from half the range, to this many times less
SCANNED_UP_TO = 200  # coordinates: of more, a scan sees too few to help
CELLS, FINE_UP_TO = 128, 2000  # of a sweep, enough for twenty ripples; beyond this n, memory allows half
GENERATIONS = 16  # of the cloud, in one turn
BACK_OFF = 1.6  # after a vain turn, a probe waits this many times as long
SHAPING = 2  # a cloud takes longer to learn its shape in more coordinates, so it backs off by 1 + this / n
LONGEST_WAIT = np.array([4, 16, 16])  # turns. A scan is cheap, and sees only a few coordinates at a time


class Probes(NamedTuple):
    cloud: Cloud
    wait: jax.Array  # (3,): each runs on one in this many of its turns
    rested: jax.Array  # (3,): the turns since it did
    rough: jax.Array  # whether the cloud's bare samples beat most minima, so that it takes spare rounds too

    @staticmethod
    def begin(x: jax.Array) -> "Probes":
        ones = jnp.ones(len(PROBES), x.dtype)
        return Probes(Cloud.blank(x), ones, ones, jnp.zeros((), bool))

    def due(self, round_: jax.Array, able: jax.Array) -> jax.Array:
        """Which runs, if any. All members of a batch share the round, and so whose turn it is."""
        runs = able & _turn(round_) & (self.rested + 1 >= jnp.floor(self.wait))
        return runs | (able & self.rough & ~jnp.any(runs) & (np.arange(len(PROBES)) == CLOUD))

    def reward(self, succeeded: jax.Array) -> "Probes":
        return self._replace(wait=jnp.where(succeeded, 1, self.wait))


class Finds(NamedTuple):
    best: jax.Array  # (n,): the leader itself, if no probe found a start
    trail: Points | None  # the best point of each generation, latest first, from a cloud that has a shape


def _turn(round_: jax.Array) -> jax.Array:
    return round_ % len(PROBES) == np.arange(len(PROBES), dtype=np.int32)


def _cells(objective: Objective) -> int:
    return CELLS if objective.n <= FINE_UP_TO else CELLS // 2


def evals(objective: Objective, runs: jax.Array) -> jax.Array:
    costs = [
        SCANNED * (objective.n <= SCANNED_UP_TO),
        _cells(objective) * objective.evals_per_gradient,
        GENERATIONS * OFFSPRING,
    ]
    return jnp.sum(jnp.where(runs, np.array(costs, np.int32), 0), dtype=jnp.int32)


def probe(
    objective: Objective,
    tally: Tally,
    probes: Probes,
    population: Points,
    round_: jax.Array,
    runs: jax.Array,
    u: jax.Array,
    keys: jax.Array,
) -> tuple[Tally, Probes, Finds]:
    """Run the probe that `runs` marks, if any."""
    leader, record = take(population, jnp.argmin(population.value)), tally.fun

    def evolve(carry: Any) -> Any:
        def one(carry: Any, key: jax.Array) -> tuple[Any, Points]:
            tally, cloud = carry
            tally, cloud, found = generation(objective, tally, cloud, leader.x, key)
            return (tally, cloud), found

        return jax.lax.scan(one, carry[0], keys, reverse=True)

    x = leader.x
    if objective.n <= SCANNED_UP_TO:
        tally, x = when(runs[SCAN], lambda carry: scan(objective, carry[0], leader, u), (tally, x))
    tally, x = when(runs[SWEEP], lambda carry: sweep(objective, carry[0], u), (tally, x))
    (tally, cloud), trail = when(runs[CLOUD], evolve, ((tally, probes.cloud), Points.empty(GENERATIONS, x)))
    best = take(trail, jnp.argmin(trail.value))

    beaten = jnp.mean(best.value < population.value, where=jnp.isfinite(population.value), dtype=u.dtype)
    rough = beaten > 0.5
    clouds_back_off = BACK_OFF**2 if cloud.shape is None else 1 + SHAPING / objective.n
    if objective.constrained or objective.box.integer is not None:
        # A poor member is then no sign of rough ground: it is infeasible, or its integers are ill chosen.
        rough, clouds_back_off = best.value < leader.value, BACK_OFF
    back_off = jnp.array([BACK_OFF, BACK_OFF, clouds_back_off], u.dtype)
    probes = Probes(
        cloud,
        wait=jnp.where(runs, jnp.minimum(back_off * probes.wait, LONGEST_WAIT.astype(u.dtype)), probes.wait),
        rested=jnp.where(runs, 0, probes.rested + _turn(round_).astype(u.dtype)),
        rough=jnp.where(runs[CLOUD], rough & (best.value != record), probes.rough),
    )
    set_record = tally.fun + rounding(tally.fun) < record
    finds = Finds(jnp.where(jnp.isfinite(best.value), best.x, x), None if cloud.shape is None else trail)
    return tally, probes.reward(runs & set_record), finds


def scan(objective: Objective, tally: Tally, leader: Points, u: jax.Array) -> tuple[Tally, jax.Array]:
    """The leader, with each of a few coordinates moved to the lowest dip on its line.

    A parabola through each dip's three points tells its depth, so that it can be set against a minimum.
    If no dip seems lower than the leader, the one that comes nearest is tried, since its depth is a guess.
    """
    box, n, index = objective.box, objective.n, np.arange(SCANNED, dtype=np.int32)
    length = jnp.where(u[-3] < 0.25, SCANNED, SCANNED // LINES).astype(jnp.int32)
    span = jnp.where(u[-3] < 0.5, 1, ZOOM ** -u[-4] / 2)
    edge, pitch = jnp.clip(box.share(leader.x) - span / 2, 0, 1 - span), span / length.astype(u.dtype)
    line, cell = jnp.divmod(index, length)
    moved = ((n * u[-1]).astype(jnp.int32) + line[:, None]) % n == np.arange(n, dtype=np.int32)

    def at(cells: jax.Array) -> jax.Array:
        return box.at(edge + pitch * (cells + u[-2]))

    tally, values = objective.values(tally, jnp.where(moved, at(cell.astype(u.dtype)[:, None]), leader.x))
    before, after = jnp.roll(values, 1), jnp.roll(values, -1)
    dips = (
        (cell > 0) & (cell < length - 1) & (values < before) & (values < after) & jnp.isfinite(before + after)
    )
    offset = jnp.where(dips, (before - after) / (2 * (before - 2 * values + after)), 0)
    depths, places = (
        values - jnp.where(dips, offset * (before - after) / 4, 0),
        at((cell.astype(u.dtype) + offset)[:, None]),
    )
    elsewhere = jnp.abs(places - leader.x) > pitch * box.scale / 2
    rivals = jnp.where(
        moved & elsewhere & (dips | (values < leader.value))[:, None], depths[:, None], jnp.inf
    )
    best, lowest = at((cell.astype(u.dtype) + offset)[jnp.argmin(rivals, axis=0)]), jnp.min(rivals, axis=0)
    nearest = (lowest == jnp.min(lowest)) & jnp.isfinite(lowest)
    return tally, jnp.where((lowest < leader.value) | nearest, best, leader.x)


def sweep(objective: Objective, tally: Tally, u: jax.Array) -> tuple[Tally, jax.Array]:
    """Each coordinate's own best place, from one pass in which all cross their ranges at once.

    Each starts from its own random cell and wraps round. The running sum of ∂f/∂xᵢ is then f's
    profile along xᵢ: exact where f is a sum of terms in one coordinate each, and else blurred.
    """
    cells = _cells(objective)
    first, within = jnp.divmod(u[: objective.n] * cells, 1)
    first, index = first.astype(jnp.int32), np.arange(cells, dtype=np.int32)[:, None]
    points = objective.box.at((((first + index) % cells).astype(u.dtype) + within) / cells)
    tally, _, grads = objective.values_and_grads(tally, points)
    slopes = jnp.take_along_axis(grads, (index - first) % cells, axis=0)
    heights = jax.lax.scan(lambda total, slope: (total + slope, total + slope / 2), 0 * within, slopes)[1]
    return tally, objective.box.at((jnp.argmin(heights, axis=0).astype(u.dtype) + within) / cells)
