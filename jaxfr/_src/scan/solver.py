"""How `Memetic` searches a fit: fresh starts, and where they leave doubt, a scan of each parameter."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxfr._src.descent.choice import takes_jacobians
from jaxfr._src.engine.arrays import Array, select, when
from jaxfr._src.engine.keys import folded
from jaxfr._src.engine.objective import Objective
from jaxfr._src.engine.tally import Tally
from jaxfr._src.scan.stop import Case
from jaxfr._src.scan.survey import FEWEST_STARTS, Survey, advance
from jaxfr._src.search import design, screen
from jaxfr._src.search.minima import Points
from jaxfr._src.search.rounds import BRED, FRESH, Rounds, Search
from jaxfr._src.solver import State

FIRST_TICKS = np.array(
    [1, 3, 8], np.int32
)  # the first rounds are short, so that a tiny budget buys something
SCREENED = 64  # points for one start, if none of the parameters is linear
OPENING = len(FIRST_TICKS) - 1  # rounds of random starts, before the first screen
SCAN_AFTER = 16  # fresh starts have ended without agreeing, or half as many if there is doubt,
SCAN_BY = 8  # or after this many rounds
NEAR = 12  # units of χ²: a scan's descent goes on to a minimum that is within this of the best
GAIN = 0.1  # units of χ² by which the best must fall for the scans to begin again


class Progress(NamedTuple):
    round: Array
    ended: Array  # fresh descents, in all
    survey: Survey


class _Deal(NamedTuple):
    """A start and a job for each lane that is free."""

    tally: Tally
    search: Search
    starts: Array
    jobs: Array

    def giving(self, better: Array, job: Array, open_: Array) -> "_Deal":
        """The last of the `open_` lanes stop, and take the `better` starts."""
        place = (open_ & ~np.tri(len(open_), dtype=bool)).sum(-1)
        taken, lanes = open_ & (place < len(better)), self.search.lanes
        search = self.search._replace(lanes=lanes._replace(done=lanes.done | taken))
        return _Deal(self.tally, search, *select(taken, (better[place % len(better)], job), self[2:]))


def suits(objective: Objective) -> bool:
    """Integers are left to breeding, whose moves can trade one against another."""
    return objective.box.integer is None and takes_jacobians(objective)


@dataclasses.dataclass(frozen=True)
class Scanning:
    rounds: Rounds
    patience: Any

    def init(self, lanes: int, keep: int, population: Points) -> State:
        objective, search = self.rounds.objective, self.rounds.begin(lanes, keep)
        zero = objective.xp.zeros((), np.int32)
        progress = Progress(zero, zero, Survey.blank(objective.box.lower, _starts(search)))
        return self._state(objective.new_tally(), search, population, progress, enough=False)

    def evals(self, state: State) -> Array:
        objective, (search, progress) = self.rounds.objective, state.private
        descending = self._ticks(progress) * (len(search.job) * objective.evals_per_gradient)
        scans, screens = self._due(search, progress)
        scanning = scans * progress.survey.evals(objective, _starts(search))
        return (
            descending + scanning + screens * np.int32(screen.evals(objective, _screened(search), SCREENED))
        )

    def step(self, state: State, key: Array) -> State:
        rounds, (search, progress) = self.rounds, state.private
        objective, xp, lanes = rounds.objective, rounds.objective.xp, len(search.job)
        scans, screens = self._due(search, progress)

        # Free lanes take random starts. A screen or a scan gives better ones, for which others make way.
        u = design.uniforms(key, lanes + _screened(search), objective)
        reach = design.reach(objective, progress.ended // SCAN_AFTER)
        deal = _Deal(
            state.tally, search, design.place(objective.box, u[:lanes], reach), xp.full(lanes, FRESH)
        )
        trailing = (search.job == FRESH) & ~search.reserved & (search.lanes.value > state.tally.fun)

        def screened(deal: _Deal) -> _Deal:
            tally, winners = screen.best_of(objective, deal.tally, u[lanes:], SCREENED, reach)
            first = (progress.round == OPENING) & (np.arange(lanes) >= (objective.box.guess is not None))
            return deal._replace(tally=tally).giving(winners, FRESH, search.free | (first & trailing))

        def scanned(given: tuple[_Deal, Survey]) -> tuple[_Deal, Survey]:
            (deal, survey), leader = given, Points(search.minima.x[0], search.evidence.record)
            tally, survey, starts = advance(
                objective, deal.tally, survey, leader, folded(key, 0), _starts(search)
            )
            open_ = (search.free | trailing) & ~survey.scanning
            return deal._replace(tally=tally).giving(starts[: _screened(search)], BRED, open_), survey

        deal = when(screens, screened, deal) if screen.projects(objective) else deal
        deal, survey = when(scans, scanned, (deal, progress.survey))

        search = rounds.refill(deal.search, deal.starts, deal.jobs)
        threshold = xp.where(
            search.job == BRED, search.evidence.record + NEAR * self._variance(search), np.inf
        )
        tally, search = rounds.descend(deal.tally, search, self._ticks(progress), threshold)
        ended = progress.ended + (search.lanes.done & (search.job == FRESH)).sum(dtype=np.int32)
        search, _ = rounds.select(tally, search, threshold)

        progress = Progress(progress.round + 1, ended, self._reviewed(survey, search))
        enough = Case(objective, search, progress.survey).weight() >= self.patience
        return self._state(tally, search, Points(state.population, state.values), progress, enough)

    def _state(
        self, tally: Tally, search: Search, population: Points, progress: Progress, enough: Any
    ) -> State:
        state = self.rounds.state(tally, search, population.led_by(search.minima), (search, progress), enough)
        return state._replace(unscanned=progress.survey.unscanned)

    def _ticks(self, progress: Progress) -> Array:
        xp = self.rounds.objective.xp
        return xp.asarray(FIRST_TICKS)[xp.minimum(progress.round, OPENING)]

    def _due(self, search: Search, progress: Progress) -> tuple[Array, Array]:
        """Whether this round scans, and whether it screens. A scan waits for the best point to be final."""
        case = Case(self.rounds.objective, search, progress.survey)
        passes = progress.survey.passes
        lanes = search.lanes
        ended = progress.ended * (1 + case.in_doubt.astype(np.int32))
        ripe = ((ended >= SCAN_AFTER) & (progress.round > OPENING)) | (progress.round >= SCAN_BY)
        scans = ripe & case.can_fall & (passes < self.patience) & (passes <= case.support)
        busy = ~lanes.done & ((search.job == BRED) | (lanes.value < search.evidence.record))
        has_room = (
            (progress.round > OPENING) & (2 * search.free.sum() >= len(search.job)) & ~case.all_but_made
        )
        screens = ~scans & (has_room | (progress.round == OPENING)) & screen.projects(case.objective)
        return scans & ~busy.any(), screens

    def _reviewed(self, survey: Survey, search: Search) -> Survey:
        """A lower minimum begins the scans again. A pass counts once its last descents have ended."""
        xp, evidence = self.rounds.objective.xp, search.evidence
        gain = GAIN * self._variance(search) + evidence.zero + self.rounds.tolerance
        lower = evidence.record + gain < survey.record
        busy = (~search.lanes.done & (search.job == BRED)).any()
        passed = survey.open & ~survey.scanning & ~survey.todo.any() & ~busy
        return survey._replace(
            todo=survey.todo & ~lower,
            scanning=survey.scanning & ~lower,
            open=survey.open & ~lower & ~passed,
            passes=xp.where(lower, 0, survey.passes + passed.astype(np.int32)),
        )

    def _variance(self, search: Search) -> Array:
        objective = self.rounds.objective
        return search.evidence.record / max(objective.model.parts.squares.errors.size - objective.n, 1)


def _screened(search: Search) -> int:
    """The lanes that a screen or a scan may fill. The rest keep to random starts, which favour no basin."""
    return len(search.job) - len(search.job) // 4


def _starts(search: Search) -> int:
    return max(_screened(search), FEWEST_STARTS)
