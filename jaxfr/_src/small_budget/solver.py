"""The search for a small budget, whose every step is one point.

It looks at a few points, and descends from the most promising. A descent is dropped once it arrives where
another has ended, or can no longer win. The best point is polished when it has stood for a while.
"""

import dataclasses
import enum
from typing import NamedTuple

import numpy as np

from jaxfr._src.arrays.portable import Array, select, when
from jaxfr._src.descent.choice import Descent, descent_for
from jaxfr._src.descent.lanes import Lanes
from jaxfr._src.evaluation.keys import key_words
from jaxfr._src.evaluation.objective import Objective
from jaxfr._src.evaluation.tally import Tally
from jaxfr._src.settings import Settings, traced
from jaxfr._src.small_budget.broyden import Broyden
from jaxfr._src.small_budget.cobyqa import Cobyqa
from jaxfr._src.small_budget.ends import Ends
from jaxfr._src.small_budget.starts import Seen, random_point
from jaxfr._src.solver import State, Status

COBYQA, BROYDEN = "cobyqa", "broyden"  # the methods that need values alone
# COBYQA's first steps, in ranges: wide ones pass over ripples, and narrow ones stay in their basin.
WIDE, NARROW = 0.2, 0.01
LOOKS = 2  # random points before each descent; with values alone, for each coordinate
REMEMBERED = 32  # points seen, and ends, beyond those that are needed at once
POLISH_AFTER = 2  # descents that found nothing lower
# Descents that must reach the best minimum, or twice as many if one has ended elsewhere. A basin a third as
# large is then missed one time in ten, or in a hundred.
HITS = 8
# Ticks for each coordinate, and for one more, after which a descent is dropped if it trails, or in any case.
TRAILING_TICKS, MOST_TICKS = 40, 400


class Job(enum.IntEnum):
    LOOK = 0  # at one point, which is the first tick of a descent from it
    DESCEND = 1
    POLISH = 2


LOOK, DESCEND, POLISH = map(np.int32, Job)


class Search(NamedTuple):
    lane: Lanes  # whose tick is the next step
    job: Array
    waiting: Lanes  # the best start after its look, so that it is not evaluated twice
    guessed: Array  # rows of the guesses that are dealt with; one more once random points have begun
    looks: Array  # at random points, still to come before the next descent
    seen: Seen
    ends: Ends
    descents: Array
    hits: Array  # descents that reached the best end
    stood: Array  # descents since it was found
    polished: Array  # the point at which the last polish began; NaN before the first


@dataclasses.dataclass(frozen=True)
class Frugal(Settings):
    """It stands in for another solver, whose settings these are.

    Attributes:
      method: `COBYQA`, `BROYDEN`, or the direction of a descent with gradients.
      local: keep to the basins of the guesses. With no patience, it then looks nowhere else.
    """

    method: str
    patience: float = traced(1.0)
    tolerance: float = traced(0.0)
    keep: int = 8
    local: bool = False
    portable = True
    tries_starts = True

    def evals(self, objective: Objective, state: State | None) -> int:
        """The least budget covers a look at every guess."""
        box = objective.box
        guesses = (box.guess is not None) + (0 if box.starts is None else len(box.starts))
        return self.evals_per_step(objective) * (max(guesses, 1) if state is None else 1)

    def evals_per_step(self, objective: Objective) -> int:
        return 1 if self._by_values else objective.evals_per_gradient

    def init(self, objective: Objective, key: Array) -> State:
        xp, tally = objective.xp, objective.new_tally()
        zero, lane, looks = xp.zeros((), np.int32), self._lane(objective, tally.x), self._looks(objective)
        seen = Seen.none(REMEMBERED + looks + len(objective.guesses), tally.x)
        ends = Ends.none(REMEMBERED + self.keep, tally.x)
        search = Search(
            lane, zero + LOOK, lane, zero, zero + looks, seen, ends, zero, zero, zero, np.nan * tally.x
        )
        return self._state(objective, tally, self._planned(objective, tally, search, key))

    def step(self, objective: Objective, state: State, key: Array) -> State:
        xp, search = objective.xp, state.private

        def enough(tally: Tally, values: Array) -> Array:
            rough = xp.where(search.job == POLISH, 0, search.ends.enough(search.lane, values))
            return xp.maximum(rough, self.tolerance)

        tally, lane = self._descent(objective).tick(objective, state.tally, search.lane, enough)
        reached, lower = search.ends.reached(objective.box, lane), search.ends.value < lane.value
        age = lane.ticks[0] // (objective.n + 1)
        dropped = (search.job == DESCEND) & (lower & (reached | (age >= TRAILING_TICKS))).any()
        ended = lane.done[0] | (search.job == LOOK) | dropped | (age >= MOST_TICKS)

        def go_on(search: Search) -> Search:
            return self._planned(objective, tally, self._noted(objective, search, reached), key)

        now = when(ended, go_on, search._replace(lane=lane))
        walled = xp.where(ended & (search.job == POLISH), lane.walled[0], state.against_wall)
        return self._state(objective, tally, now)._replace(against_wall=walled)

    def _noted(self, objective: Objective, search: Search, reached: Array) -> Search:
        """Take note of a lane that has ended."""
        xp, lane, ends = objective.xp, search.lane, search.ends
        goes_on = (search.job == LOOK) & ~lane.done[0]  # on level ground, a look is a whole descent
        seen = search.seen.with_point(objective.box, lane.x[0], lane.value[0], goes_on)
        search = search._replace(
            seen=seen, waiting=select((seen.start == lane.x).all(), lane, search.waiting)
        )

        def count(search: Search) -> Search:
            again, fresh = ends.confirmed_by(lane, reached), (search.job != POLISH).astype(np.int32)
            best = ~again & (lane.value[0] < ends.value[0])
            return search._replace(
                ends=ends.with_end(lane, reached),
                looks=xp.where(search.job == LOOK, search.looks, self._looks(objective)),
                descents=search.descents + fresh,
                hits=xp.where(best, 1, search.hits + xp.where(again, fresh, 0)),
                stood=xp.where(best & (search.job != POLISH), 0, search.stood + fresh),
            )

        return when(~goes_on & (lane.value[0] < np.inf), count, search)

    def _planned(self, objective: Objective, tally: Tally, search: Search, key: Array) -> Search:
        """Begin the first of these that is due: a look at a guess, a polish, a random look, a descent."""
        xp, seen, untried = objective.xp, search.seen, _untried(objective, search.guessed)
        guesses = untried.any()
        has_stood = ~seen.has_start if self.local else (search.stood >= POLISH_AFTER) | self._is_sure(search)
        polishes = ~guesses & has_stood & _is_rough(objective, tally, search)
        at_random = search.guessed > len(untried)
        descends = ~guesses & ~polishes & seen.has_start & (~at_random | (search.looks <= 0))

        x = random_point(objective.box, key_words(key), search.descents)
        row = xp.concatenate([untried, np.ones(1, bool)]).argmax().astype(np.int32)
        x = objective.box.rounded(objective.box.clip(xp.concatenate([objective.guesses, x[None]])[row]))
        lane = self._lane(objective, xp.where(descends, seen.start, x))
        waits = descends & (search.waiting.x == lane.x).all() & (search.waiting.ticks[0] > 0)
        return search._replace(
            lane=select(polishes, self._lane(objective, tally.x, True), select(waits, search.waiting, lane)),
            job=xp.where(polishes, POLISH, xp.where(descends, DESCEND, LOOK)),
            guessed=xp.where(polishes | descends, search.guessed, row + 1),
            looks=search.looks - 1,
            seen=select(descends, seen.started(at_random), seen),  # one of a round, but every guess
            polished=xp.where(polishes, tally.x, search.polished),
        )

    def _state(self, objective: Objective, tally: Tally, search: Search) -> State:
        xp = objective.xp
        at_random = (search.job == LOOK) & (search.guessed > len(objective.guesses))
        over = at_random & (self._is_sure(search) | ((self.patience == 0) & self.local))
        return State(
            tally,
            tally.x[None],
            tally.fun[None],
            search,
            xp.where(over, np.int32(Status.CONVERGED), np.int32(Status.RUNNING)),
            minima=search.ends.minima(self.keep),
            keep_noise=~over,  # values under different draws cannot be compared
            confirmations=search.hits,
            against_wall=xp.zeros((), bool),
        )

    def _is_sure(self, search: Search) -> Array:
        hits, doubt = (a.astype(search.polished.dtype) for a in (search.hits, search.hits < search.descents))
        return (hits > 0) & (hits >= self.patience * HITS * (1 + doubt))

    @property
    def _by_values(self) -> bool:
        return self.method in (COBYQA, BROYDEN)

    def _looks(self, objective: Objective) -> int:
        return 0 if self.local else LOOKS * (objective.n if self._by_values else 1)

    def _descent(self, objective: Objective, polishes: bool = False) -> Descent:
        if self.method == COBYQA:
            # A local search has two passes, and one kind of unit may get on where the other has stalled.
            radius = NARROW if self.local or polishes else WIDE
            return Cobyqa(objective.model.rows, radius, own_units=polishes != self.local)
        if self.method == BROYDEN:
            return Broyden(objective.model.parts.squares.errors.size)
        return descent_for(objective, self.method)

    def _lane(self, objective: Objective, x: Array, polishes: bool = False) -> Lanes:
        """In the descent's second manner, which moves integers too, and ranges of decades on a log scale."""
        return self._descent(objective, polishes).start(objective.box, x[None], np.ones(1, bool), None)


def _untried(objective: Objective, guessed: Array) -> Array:
    guesses = objective.guesses
    return ~objective.xp.isnan(guesses[:, 0]) & (np.arange(len(guesses), dtype=np.int32) >= guessed)


def _is_rough(objective: Objective, tally: Tally, search: Search) -> Array:
    """Whether the best point is still to be polished. So it is, again, if its polish has carried it away."""
    return (tally.fun < np.inf) & ~objective.box.same_place(tally.x, search.polished)
