"""What `Memetic` adds to the round: starts bred from a population, which is begun again when it stalls."""

from typing import Any, NamedTuple

import numpy as np

from jaxfr._src.arrays.portable import Array, namespace, possibly, select, take
from jaxfr._src.descent.lanes import Lanes
from jaxfr._src.evaluation.keys import folded
from jaxfr._src.evaluation.objective import Objective
from jaxfr._src.evaluation.tally import Tally
from jaxfr._src.memetic import probes
from jaxfr._src.memetic.breeding import CHOICES, Credit, breed
from jaxfr._src.memetic.moves import moves_for
from jaxfr._src.memetic.population import Epoch, challenge, first_size
from jaxfr._src.memetic.probes import PROBES, Finds, Probes
from jaxfr._src.search import design
from jaxfr._src.search.minima import Points
from jaxfr._src.search.rounds import BRED, FRESH, Rounds, Search

NO_MOVE = -1
OPENING_MISSES = 20  # the opening ends once this many fresh starts in a row fail to confirm the best
LEADERS_REWARD = 4  # a new leader earns its move this many times what a new member does


class Heredity(NamedTuple):
    round: Array
    opening: Array  # whether all starts are still fresh
    epoch: Epoch
    parent: Array  # (lanes,): the member that each lane's minimum will challenge
    move: Array  # (lanes,): an index of the moves, or beyond them of the probes
    credit: Credit
    probes: Probes
    agreeing: Array  # stalled populations that found the best minimum again
    dissenting: Array  # and those that did not

    @staticmethod
    def begin(objective: Objective, lanes: int) -> "Heredity":
        xp, x = objective.xp, objective.box.lower
        zero, none = xp.zeros((), np.int32), xp.zeros(lanes, np.int32)
        epoch = Epoch(zero, zero + first_size(lanes), zero, zero)
        credit = Credit.even(xp, len(moves_for(objective)), x.dtype)
        return Heredity(zero, zero == 0, epoch, none, none + NO_MOVE, credit, Probes.begin(x), zero, zero)

    def widened(self, lanes: int) -> "Heredity":
        more, pace = (0, lanes - len(self.move)), self.probes.pace * probes.WIDE_PACE
        parent, move = np.pad(self.parent, more), np.pad(self.move, more, constant_values=NO_MOVE)
        return self._replace(parent=parent, move=move, probes=self.probes._replace(pace=pace))

    @property
    def jobs(self) -> Array:
        return select(self.move > 0, BRED, FRESH)

    def threshold(self, population: Points) -> Array:
        """The value that each lane has to beat."""
        return select(self.move == NO_MOVE, np.inf, population.value[self.parent])

    def with_turns(self, search: Search) -> "Heredity":
        """Members take turns as the parents of the free lanes."""
        turn = (self.epoch.started + search.queue) % self.epoch.size
        move = select(search.lanes.done, NO_MOVE, self.move)
        return self._replace(parent=select(search.free, turn, self.parent), move=move)

    def probe_due(self, search: Search, allowed: Array) -> Array:
        """A probe needs a whole population, and all but the evolution strategy need a free lane."""
        has_lane = search.free.any() | (probes.INDICES == probes.EVOLUTION)
        whole = ~self.opening & (self.epoch.started >= self.epoch.size)
        return self.probes.due(self.round, whole & has_lane & allowed[-len(PROBES) :])

    def with_starts(self, search: Search) -> "Heredity":
        started = self.epoch.started + search.free.sum(dtype=np.int32)
        return self._replace(epoch=self.epoch._replace(started=started))

    def after_round(self, search: Search) -> "Heredity":
        patient = search.evidence.misses < max(OPENING_MISSES, first_size(len(search.job)))
        return self._replace(round=self.round + 1, opening=self.opening & patient)


def propose(
    objective: Objective, search: Search, population: Points, allowed: Array, key: Array, given: Any
) -> tuple[Tally, Heredity, Array]:
    """Replace the `given` fresh starts: by a child of each lane's parent, or by a probe's finds."""
    (tally, heredity, fresh), moves = given, moves_for(objective)
    keys = folded(key, np.arange(1 + probes.GENERATIONS))
    u = design.uniforms(keys[0], len(fresh) + 1, objective, CHOICES)
    runs = heredity.probe_due(search, allowed)
    tally, probed, finds = probes.probe(
        objective, tally, heredity.probes, population, heredity.round, runs, u[0], keys[1:]
    )
    odds = heredity.credit.odds(allowed[: len(moves)])
    starts, parent, move = breed(objective.box, population, moves, odds, heredity.parent, fresh, u[1:])
    if possibly(runs):
        taken, x, rival = _deal(finds, population, search.queue)
        source = len(moves) + runs.argmax().astype(np.int32)
        starts, parent, move = select(taken, (x, rival, source), (starts, parent, move))
    parent, move = select(search.free, (parent, move), (heredity.parent, heredity.move))
    return tally, heredity._replace(parent=parent, move=move, probes=probed), starts


def _deal(finds: Finds, population: Points, queue: Array) -> tuple[Array, Array, Array]:
    """For each place in the queue of free lanes: whether it takes a find, which, and the member to challenge.

    The best find must beat the leader, or near copies of that would crowd out the other members.
    The strategy's trail follows the large-scale slope, so its minima may replace the worse half.
    """
    xp, order = namespace(queue), population.value.argsort(stable=True).astype(np.int32)
    best = (queue == 0) & (finds.best != population.x[order[0]]).any(), finds.best[None], order[0]
    if finds.trail is None:
        return best
    members = (population.value < np.inf).sum(dtype=np.int32)
    place = xp.minimum(queue, xp.minimum(members // 2, probes.GENERATIONS - 1))
    trail = take(finds.trail, place)
    return select(
        queue == 0,
        best,
        ((place == queue) & (trail.value < np.inf), trail.x, order[(members - place) % len(order)]),
    )


def inherit(
    rounds: Rounds, heredity: Heredity, search: Search, population: Points, lanes: Lanes, improved: Array
) -> tuple[Heredity, Search, Points]:
    """Offer the population the minima of the `lanes` that are done, and credit the moves that made them."""
    box, xp = rounds.objective.box, rounds.objective.xp
    children, lead = Points(lanes.x, xp.where(lanes.done, lanes.value, np.inf)), population.value.min()
    move = xp.where(lanes.done & (heredity.threshold(population) < np.inf), heredity.move, NO_MOVE)
    population, novel = challenge(box, population, children, heredity.parent)
    leads = novel & (children.value < lead - rounds.tolerance)
    reward = xp.where(leads, LEADERS_REWARD, novel.astype(lead.dtype))
    by_probe = heredity.move[:, None] == len(heredity.credit.reward) + probes.INDICES
    idle = xp.where(leads.any(), 0, heredity.epoch.idle + lanes.done.sum(dtype=np.int32))
    heredity = heredity._replace(
        epoch=heredity.epoch._replace(idle=idle),
        credit=heredity.credit.earn(move, reward, lanes.ticks),
        probes=heredity.probes.reward((leads[:, None] & by_probe).any(0)),
        agreeing=xp.where(improved, 0, heredity.agreeing),
        dissenting=xp.where(improved, 0, heredity.dissenting),
    )
    kept, restart = (heredity, search, population), heredity.epoch.stalled(box) & search.is_final
    return select(restart, _restarted(rounds, *kept), kept) if possibly(restart) else kept


def _restarted(
    rounds: Rounds, heredity: Heredity, search: Search, population: Points
) -> tuple[Heredity, Search, Points]:
    """Count a stalled population as evidence, and begin a larger one that inherits nothing from it."""
    evidence, leader, strategy = search.evidence, population.best(), heredity.probes.strategy
    agrees = evidence.ties(leader.value, rounds.tolerance) | (leader.value == evidence.record)
    agrees |= rounds.objective.box.same_place(leader.x, search.minima.x[0])
    # The population that found the best minimum is no witness for it.
    agrees &= (leader.value < np.inf) & (heredity.agreeing + heredity.dissenting > 0)
    heredity = heredity._replace(
        epoch=heredity.epoch.next(len(population.value)),
        probes=heredity.probes._replace(strategy=strategy._replace(size=strategy.size * ~strategy.local)),
        agreeing=heredity.agreeing + agrees.astype(np.int32),
        dissenting=heredity.dissenting + (~agrees).astype(np.int32),
    )
    lanes = search.lanes._replace(done=search.lanes.done | (search.job != FRESH))
    return heredity, search._replace(lanes=lanes), population._replace(value=population.value + np.inf)
