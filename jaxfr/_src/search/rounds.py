"""The lanes of a search: they take starts, descend in lockstep, and hand in their minima."""

import dataclasses
import enum
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfr._src.arrays.portable import Array, concatenate, namespace, possibly, put, select, take, while_loop
from jaxfr._src.descent.choice import descent_for
from jaxfr._src.descent.lanes import Lanes
from jaxfr._src.evaluation.objective import Objective
from jaxfr._src.evaluation.tally import Tally
from jaxfr._src.search.evidence import Evidence, weigh
from jaxfr._src.search.minima import Points, merge, rounding, same_depth
from jaxfr._src.search.rules import rules_of
from jaxfr._src.solver import State, Status

# A descent ends when its steps gain this share of its gap to the best. The leader's gap is zero.
FINE = 1e-6  # for a minimum that will be listed
ROUGH = 1e-3  # for one that trails the whole list
HOPELESS = 1e-2  # of its gap to the value that it has to beat
MOST_TICKS, TICKS_PER_COORDINATE = 1000, 20  # after which a descent that trails is given up
CYCLING = 5  # times sooner under constraints, where a long descent is more often cycling than crawling
LEADERS_SHARE = 10  # the leader gets this many times as long
UNCONFIRMED = 4  # starts, ended or in their lanes, after which a best that none has met again is polished
NUDGE = 0.1  # a retest starts this share of the way to the equal minimum,
RETURN = 0.03  # and shows its own to be isolated if it ends within this share
HIGHER = 0.01  # or if it ends higher by this share of what the descents fall
MOST_VALLEYS = 16  # after so many the ground is terraced, and retests would keep a wide search from ending


class Job(enum.IntEnum):
    """Why a lane descends."""

    FRESH = 0  # from a start that owes nothing to the others, and so gives evidence
    BRED = 1  # from a start that was made from what has been found
    POLISH = 2  # from the best point, if screening found it or no other descent has confirmed it
    RETEST = 3  # from beside a minimum that may be a point of a flat valley
    GIVEN = -1  # from a row of the user's `starts`


FRESH, BRED, POLISH, RETEST, GIVEN = map(np.int32, Job)


class Search(NamedTuple):
    lanes: Lanes
    job: Array  # (lanes,)
    reserved: Array  # (lanes,): done, but its next start is settled, and stands in its x
    anchor: Points  # the minimum that each lane retests
    leeway: Array  # (lanes,): and how near to it the retest must end
    valley: Array  # the depth of the last valley that a retest found, whose other points need none
    valleys: Array  # how many retests have found one
    minima: Points
    evidence: Evidence
    polished: Array  # the value at which the last polish began
    guessed: Array  # how many rows of the user's `starts` lanes have taken

    @property
    def free(self) -> Array:
        return self.lanes.done & ~self.reserved

    @property
    def queue(self) -> Array:
        """Each free lane's place among the free lanes."""
        return (self.free & np.tri(len(self.job), k=-1, dtype=bool)).sum(-1, dtype=np.int32)

    @property
    def is_final(self) -> Array:
        """Whether some lane has finished, and none is on its way below the record, polishing or retesting."""
        busy = ~self.free & ((self.lanes.value < self.evidence.record) | (self.job >= POLISH))
        return self.free.any() & ~busy.any()


@dataclasses.dataclass(frozen=True)
class Rounds:
    """The steps of a round, for one objective."""

    objective: Objective
    direction: str = "quasi-newton"
    tolerance: Any = 0.0  # a difference in value that does not matter
    precision: float = 0.0  # and a share of the value that is not worth a step

    def begin(self, width: int, keep: int) -> Search:
        """Empty lanes, of which the first is reserved for the user's guess."""
        box, xp = self.objective.box, self.objective.xp
        x = box.lower if box.guess is None else box.guess
        everywhere, evidence = xp.broadcast_to(x, (width, len(x))), Evidence.none(xp, x.dtype)
        return Search(
            lanes=self._start(everywhere, 0)._replace(done=xp.ones(width, bool)),
            job=xp.full(width, FRESH),
            reserved=(xp.arange(width) == 0) & (box.guess is not None),
            anchor=Points.empty(width, x),
            leeway=xp.zeros(width, x.dtype),
            valley=evidence.record,
            valleys=evidence.hits,
            minima=Points.empty(keep, x),
            evidence=evidence,
            polished=evidence.record,
            guessed=evidence.hits,
        )

    def widened(self, search: Search, width: int) -> Search:
        """The same search, with empty lanes added."""
        more = self.begin(width - len(search.job), 1)
        more = more._replace(reserved=more.reserved & False)
        return Search._make([*concatenate(search[:5], more[:5]), *search[5:]])

    def refill(self, search: Search, starts: Array, job: Array) -> Search:
        """Begin a descent in every lane that is done. A free one takes its row of `starts`, or the user's."""
        if not possibly(search.lanes.done):
            return search
        if (rows := self.objective.box.starts) is not None:
            row = search.guessed + search.queue
            given = search.free & (row < self.objective.box.guesses_in_starts)
            starts, job = select(given, (rows[row % len(rows)], GIVEN), (starts, job))
            search = search._replace(guessed=search.guessed + given.sum(dtype=np.int32))
        new = self._start(select(search.reserved, search.lanes.x, starts), search.evidence.tries)
        return search._replace(
            lanes=select(search.lanes.done, new, search.lanes),
            job=select(search.free, job, search.job),
            reserved=search.reserved & False,
        )

    def descend(
        self, tally: Tally, search: Search, ticks: Any, threshold: Any = np.inf
    ) -> tuple[Tally, Search]:
        """Tick until all lanes are done, or `ticks` times. `threshold` is the value that each has to beat.

        A lane that is done waits. A compiled fun still runs at its point, which counts.
        """
        objective, xp, minima = self.objective, self.objective.xp, search.minima
        descent = descent_for(objective, self.direction)
        most = self._most_ticks
        may_arrive = search.job != POLISH

        def enough(threshold: Any, tally: Tally, values: Array) -> Array:
            gap = values - tally.fun
            trailing = xp.where(values > minima.value[-1], ROUGH * gap, FINE * gap)
            least = self.tolerance + self.precision * abs(values) if self.precision else self.tolerance
            return xp.maximum(xp.maximum(trailing, HOPELESS * (values - threshold)), least)

        def tick(carry: Any) -> Any:
            tally, before, count = carry
            if objective.evaluator.skips_idle:
                live, one_by_one = ~before.done, objective.in_blocks_of(1)
                wanted = functools.partial(enough, np.broadcast_to(threshold, live.shape)[live])
                tally, lanes = descent.tick(one_by_one, tally, take(before, live), wanted)
                lanes = jax.tree.map(lambda every, new: put(every, live, new), before, lanes)
            else:
                tally, lanes = descent.tick(objective, tally, before, functools.partial(enough, threshold))
            done = lanes.done | before.done
            if possibly(trailing := may_arrive & (lanes.value > minima.value[0])):
                done |= trailing & objective.box.same_place(lanes.x, minima.x[0])
            done = rules_of(objective).ended(objective, tally, before, lanes, done, may_arrive)
            if possibly(long := lanes.ticks >= most):
                done |= long & ((lanes.value > tally.fun) | (lanes.ticks >= LEADERS_SHARE * most))
            return tally, lanes._replace(done=done), count + 1

        def goes_on(carry: Any) -> Array:
            tally, lanes, count = carry
            wanted = (count == 0) | ~objective.reached_target(tally)  # the user's guess is always tried
            return (count < ticks) & ~lanes.done.all() & wanted

        tally, lanes, _ = while_loop(xp, goes_on, tick, (tally, search.lanes, np.int32(0)))
        return tally, search._replace(lanes=lanes)

    def select(self, tally: Tally, search: Search, threshold: Any = np.inf) -> tuple[Search, Array]:
        """List and weigh the minima of the lanes that are done. Returns too whether one is a new best."""
        box, xp, lanes = self.objective.box, self.objective.xp, search.lanes
        if not possibly(lanes.done):
            return search, np.False_
        # A descent that ran out of ticks, or gave up on its threshold, has not reached a minimum.
        reached = (lanes.value < threshold) & (
            (lanes.ticks < self._most_ticks) | (lanes.value < search.evidence.record)
        )
        ends = Points(lanes.x, xp.where(lanes.done & reached, lanes.value, np.inf))
        isolated = lanes.done & (search.job == RETEST)
        if possibly(isolated):  # it returns, or it has fallen out of a narrow basin into a higher one
            anchor, depth = search.anchor, abs(search.evidence.lowest_start - tally.fun)
            left = isolated & (lanes.value - anchor.value > HIGHER * (depth + anchor.value - tally.fun))
            ends = select(left, anchor, ends)
            isolated = left | (isolated & (box.distance(lanes.x, anchor.x) < search.leeway))
        minima, doubtful, twin = merge(box, search.minima, ends, isolated, tally.fun, search.evidence.zero)
        evidence, improved = weigh(
            search.evidence, self.objective, search.minima, minima, lanes, search.job == FRESH, self.tolerance
        )
        search = search._replace(minima=minima, evidence=evidence)
        if possibly(doubtful):
            search = self._with_retests(tally, search, doubtful, twin)
        return self._with_polish(tally, search), improved

    def state(self, tally: Tally, search: Search, population: Points, private: Any, enough: Any) -> State:
        """What the driver sees. With `enough` evidence, the run ends as soon as the best point is final."""
        over = enough & search.is_final
        if self.objective.box.starts is not None:
            waiting = search.guessed < self.objective.box.guesses_in_starts
            over &= ~waiting & ~(~search.lanes.done & (search.job == GIVEN)).any()
        return State(
            tally,
            *population,
            private,
            status=namespace(over).where(over, np.int32(Status.CONVERGED), np.int32(Status.RUNNING)),
            minima=search.minima,
            keep_noise=~over,  # values under different draws cannot be compared
            confirmations=search.evidence.hits,
            against_wall=search.evidence.walled,
        )

    @property
    def _most_ticks(self) -> int:
        ticks = MOST_TICKS + TICKS_PER_COORDINATE * self.objective.n
        return ticks // CYCLING if self.objective.constrained else ticks

    def _start(self, x: Array, tries: Any) -> Lanes:
        """Every second start takes a descent's other manner: a log scale, or rounded steps among integers."""
        descent = descent_for(self.objective, self.direction)
        turns = np.arange(len(x), dtype=np.int32) + (tries if len(x) == 1 else 0)
        return descent.start(self.objective.box, x, turns % 2 == 0, None)

    def _with_retests(self, tally: Tally, search: Search, doubtful: Array, twin: Array) -> Search:
        """A minimum as deep as its `twin` is tried again from nearer to that, to see whether it returns."""
        box, xp, lanes = self.objective.box, self.objective.xp, search.lanes
        valley = xp.where(doubtful & (search.job == RETEST), lanes.value, np.inf).min()
        valleys = search.valleys + (valley < np.inf).astype(np.int32)
        valley = xp.where(valley < np.inf, valley, search.valley)
        in_valley = same_depth(lanes.value, valley[None], tally.fun, search.evidence.zero)[:, 0]
        wanted = search.job <= (BRED if rules_of(self.objective).retests_bred else FRESH)
        retest = doubtful & wanted & ~in_valley & (valleys < MOST_VALLEYS)
        return search._replace(
            lanes=lanes._replace(x=select(retest, lanes.x + NUDGE * box.apart(twin, lanes.x), lanes.x)),
            job=xp.where(retest, RETEST, search.job),
            reserved=retest,
            anchor=select(retest, Points(lanes.x, lanes.value), search.anchor),
            leeway=xp.where(retest, RETURN * box.distance(lanes.x, twin), search.leeway),
            valley=valley,
            valleys=valleys,
        )

    def _with_polish(self, tally: Tally, search: Search) -> Search:
        xp, lanes, evidence = self.objective.xp, search.lanes, search.evidence
        margin = rounding(tally.fun) + evidence.zero + self.tolerance
        unconfirmed = (evidence.hits < 2) & (evidence.tries + len(search.job) >= UNCONFIRMED)
        unsure = (tally.fun + margin < evidence.record) | unconfirmed
        wanted = (
            unsure & (tally.fun + margin < search.polished) & (lanes.done | (lanes.value > tally.fun)).all()
        )
        if not possibly(wanted):
            return search
        polish = wanted & search.free & (search.queue == 0)
        return search._replace(
            lanes=lanes._replace(x=select(polish, tally.x[None], lanes.x)),
            job=xp.where(polish, POLISH, search.job),
            reserved=search.reserved | polish,
            polished=xp.where(polish.any(), tally.fun, search.polished),
        )
