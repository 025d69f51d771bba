"""Moves that spend evaluations to find a start. They take turns, more rarely while they find nothing."""

from typing import Any, NamedTuple

import numpy as np

from jaxfr._src.arrays.portable import Array, clip, fold, namespace, take, when
from jaxfr._src.evaluation.objective import Objective
from jaxfr._src.evaluation.tally import Tally
from jaxfr._src.memetic.evolution import OFFSPRING, Strategy, generation
from jaxfr._src.search.minima import Points, rounding

PROBES = ("scan", "sweep", "evolution")
SCAN, SWEEP, EVOLUTION = range(len(PROBES))
SCANNED, LINES = 256, 4  # a scan's points lie on this many lines, or at times on one, for finer detail
ZOOM = 8  # half the scans cover only a stretch round the leader: from half the range, to this many times less
SCANNED_UP_TO = 200  # coordinates: of more, a scan sees too few to help
CELLS, FINE_UP_TO = 128, 2000  # of a sweep, enough for twenty ripples; beyond this n, memory allows half
GENERATIONS = 16  # of the evolution strategy, in one turn
BACK_OFF = 1.6  # after a vain turn, a probe waits this many times as long
SHAPING = 2  # a strategy learns its shape more slowly in more coordinates, so it backs off by 1 + this / n
LONGEST_WAIT = np.array([4, 16, 16])  # turns. A scan is cheap, and sees only a few coordinates at a time
WIDE_PACE = 4  # a widened search takes fewer rounds, so each of its turns counts for this many
INDICES = np.arange(len(PROBES), dtype=np.int32)


class Probes(NamedTuple):
    strategy: Strategy
    wait: Array  # (3,): each runs on one in this many of its turns
    rested: Array  # (3,): the turns since it did
    rough: Array  # whether the strategy's bare samples beat most minima, so that it takes spare rounds too
    pace: Array  # how many turns one counts for

    @staticmethod
    def begin(x: Array) -> "Probes":
        ones = namespace(x).ones(len(PROBES), x.dtype)
        return Probes(Strategy.blank(x), ones, ones, ones[0] < 0, ones[0])

    def due(self, round_: Array, able: Array) -> Array:
        """Which runs, if any. All members of a batch share the round, and so whose turn it is."""
        runs = able & _turn(round_) & (self.rested + self.pace >= self.wait // 1)
        return runs | (able & self.rough & ~runs.any() & (INDICES == EVOLUTION))

    def reward(self, succeeded: Array) -> "Probes":
        return self._replace(wait=namespace(succeeded).where(succeeded, 1, self.wait))


class Finds(NamedTuple):
    best: Array  # (n,): the leader itself, if no probe found a start
    trail: Points | None  # the best point of each generation, latest first, from a strategy that has a shape


def _turn(round_: Array) -> Array:
    return round_ % len(PROBES) == INDICES


def _cells(objective: Objective) -> int:
    return CELLS if objective.n <= FINE_UP_TO else CELLS // 2


def evals(objective: Objective, runs: Array) -> Array:
    scanned = SCANNED * (objective.n <= SCANNED_UP_TO)
    swept = _cells(objective) * objective.evals_per_gradient
    return (runs * np.array([scanned, swept, GENERATIONS * OFFSPRING], np.int32)).sum(dtype=np.int32)


def probe(
    objective: Objective,
    tally: Tally,
    probes: Probes,
    population: Points,
    round_: Array,
    runs: Array,
    u: Array,
    keys: Array,
) -> tuple[Tally, Probes, Finds]:
    """Run the probe that `runs` marks, if any."""
    xp, leader, record = objective.xp, population.best(), tally.fun

    def evolve(carry: Any) -> Any:
        def one(carry: Any, key: Array) -> tuple[Any, Points]:
            tally, strategy, found = generation(objective, carry[0], carry[1], leader.x, key)
            return (tally, strategy), found

        evolved, trail = fold(xp, one, carry[0], keys)
        return evolved, take(trail, slice(None, None, -1))

    x = leader.x
    if objective.n <= SCANNED_UP_TO:
        tally, x = when(runs[SCAN], lambda carry: scan(objective, carry[0], leader, u), (tally, x))
    tally, x = when(runs[SWEEP], lambda carry: sweep(objective, carry[0], u), (tally, x))
    (tally, strategy), trail = when(
        runs[EVOLUTION], evolve, ((tally, probes.strategy), Points.empty(GENERATIONS, x))
    )
    best, present = trail.best(), population.value < np.inf

    rough = 2 * (present & (best.value < population.value)).sum() > present.sum()
    strategy_backs_off = BACK_OFF**2 if strategy.shape is None else 1 + SHAPING / objective.n
    if objective.constrained or objective.box.integer is not None:
        # A poor member is then no sign of rough ground: it is infeasible, or its integers are ill chosen.
        rough, strategy_backs_off = best.value < leader.value, BACK_OFF
    back_off = np.array([BACK_OFF, BACK_OFF, strategy_backs_off], u.dtype)
    probes = probes._replace(
        strategy=strategy,
        wait=xp.where(runs, xp.minimum(back_off * probes.wait, LONGEST_WAIT.astype(u.dtype)), probes.wait),
        rested=xp.where(runs, 0, probes.rested + probes.pace * _turn(round_).astype(u.dtype)),
        rough=xp.where(runs[EVOLUTION], rough & (best.value != record), probes.rough),
    )
    set_record = tally.fun + rounding(tally.fun) < record
    finds = Finds(xp.where(best.value < np.inf, best.x, x), None if strategy.shape is None else trail)
    return tally, probes.reward(runs & set_record), finds


def scan(objective: Objective, tally: Tally, leader: Points, u: Array) -> tuple[Tally, Array]:
    """The leader, with each of a few coordinates moved to the lowest dip on its line.

    A parabola through each dip's three points tells its depth, so that it can be set against a minimum.
    If no dip seems lower than the leader, the one that comes nearest is tried, since its depth is a guess.
    """
    box, xp, n, index = objective.box, objective.xp, objective.n, np.arange(SCANNED, dtype=np.int32)
    length = xp.where(u[-3] < 0.25, SCANNED, SCANNED // LINES).astype(np.int32)
    span = xp.where(u[-3] < 0.5, 1, ZOOM ** -u[-4] / 2)
    edge, pitch = clip(box.share(leader.x) - span / 2, 0, 1 - span), span / length.astype(u.dtype)
    line, cell = xp.divmod(index, length)
    moved = ((n * u[-1]).astype(np.int32) + line[:, None]) % n == np.arange(n, dtype=np.int32)

    def at(cells: Array) -> Array:
        return box.at(edge + pitch * (cells + u[-2]))

    tally, values = objective.values(tally, xp.where(moved, at(cell.astype(u.dtype)[:, None]), leader.x))
    before, after = xp.roll(values, 1), xp.roll(values, -1)
    dips = (
        (cell > 0) & (cell < length - 1) & (values < before) & (values < after) & xp.isfinite(before + after)
    )
    offset = xp.where(dips, (before - after) / (2 * (before - 2 * values + after)), 0)
    depths, cells = values - xp.where(dips, offset * (before - after) / 4, 0), cell.astype(u.dtype) + offset
    elsewhere = abs(at(cells[:, None]) - leader.x) > pitch * box.scale / 2
    rivals = xp.where(moved & elsewhere & (dips | (values < leader.value))[:, None], depths[:, None], np.inf)
    best, lowest = at(cells[rivals.argmin(0)]), rivals.min(0)
    nearest = (lowest == lowest.min()) & (lowest < np.inf)
    return tally, xp.where((lowest < leader.value) | nearest, best, leader.x)


def sweep(objective: Objective, tally: Tally, u: Array) -> tuple[Tally, Array]:
    """Each coordinate's own best place, from one pass in which all cross their ranges at once.

    Each starts from its own random cell and wraps round. The running sum of ∂f/∂xᵢ is then f's
    profile along xᵢ: exact where f is a sum of terms in one coordinate each, and else blurred.
    """
    xp, cells = objective.xp, _cells(objective)
    first, within = xp.divmod(u[: objective.n] * cells, 1)
    first, index = first.astype(np.int32), np.arange(cells, dtype=np.int32)[:, None]
    points = objective.box.at((((first + index) % cells).astype(u.dtype) + within) / cells)
    tally, _, grads = objective.values_and_grads(tally, points)
    slopes = xp.take_along_axis(grads, (index - first) % cells, axis=0)
    heights = fold(xp, lambda total, slope: (total + slope, total + slope / 2), 0 * within, slopes)[1]
    return tally, objective.box.at((heights.argmin(0).astype(u.dtype) + within) / cells)
