"""How `Memetic` searches a fit: fresh starts, and where they leave doubt, a scan of each parameter."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxfr._src.arrays.portable import Array, namespace, possibly, select, when
from jaxfr._src.descent.choice import takes_marquardt
from jaxfr._src.evaluation.keys import folded
from jaxfr._src.evaluation.objective import Objective
from jaxfr._src.evaluation.tally import Tally
from jaxfr._src.problem.feasibility import feasible_only
from jaxfr._src.scan.survey import FEWEST_STARTS, Survey, advance
from jaxfr._src.search import design, screen
from jaxfr._src.search.minima import Points
from jaxfr._src.search.rounds import BRED, FRESH, Rounds, Search
from jaxfr._src.search.stop import Standard, certainty, doubts, in_corner
from jaxfr._src.settings import Settings, traced
from jaxfr._src.solver import State

FIRST_TICKS = np.array([1, 3, 8], np.int32)  # the first rounds are short, and rank the random starts
SCREENED = 64  # points for one start, if none of the parameters is linear
OPENING = len(FIRST_TICKS) - 1  # rounds of random starts, before the first screen
SCAN_AFTER = 16  # fresh starts have ended without agreeing, or half as many if there is doubt,
SCAN_BY = 8  # or after this many rounds
WAITS_BEYOND = 24  # parameters: scanning more costs so much that fresh starts get longer, in proportion
PROMISING = 12  # units of χ²: a scan's descent goes on to a minimum that is within this of the best
GAIN = 0.1  # units of χ² by which the best must fall for the scans to begin again
CLOSE = 0.01  # of the record: a descent that has come this near will most likely be a hit
STANDARD = Standard(hits=5, most_hits=24)
# Of certainty, for a vain scan of every parameter. It moves one at a time, so starts must agree too.
PASS = 7 / 8
# It gives this much less if the errors show a pattern, as when two coordinates of a component must be found
# at once; or on a bound, where two components with unlike ranges may be in each other's places.
WARY = 1 / 4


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


@dataclasses.dataclass(frozen=True)
class Scanning(Settings):
    """The settings are those of the `Memetic` that it runs for."""

    patience: float = traced(1.0)
    tolerance: float = traced(0.0)
    lanes: int = 8
    direction: str = "quasi-newton"
    keep: int = 8
    members: int = 64  # the rows of the result's population, which holds its minima
    portable, name, version, resumes = True, "Memetic", 3, (1, 2)

    def width(self, objective: Objective) -> int:
        return self.lanes

    def evals(self, objective: Objective, state: State | None) -> int | Array:
        if state is None:
            return self.lanes * objective.evals_per_gradient
        search, progress = state.private
        scans, screens = self._due(objective, search, progress)
        descending = _ticks(progress) * (len(search.job) * objective.evals_per_gradient)
        scanning = scans * progress.survey.evals(objective, _starts(search))
        return (
            descending + scanning + screens * np.int32(screen.evals(objective, _screened(search), SCREENED))
        )

    def init(self, objective: Objective, key: Array) -> State:
        rounds, zero = Rounds(objective, self.direction), objective.xp.zeros((), np.int32)
        search, population = (
            rounds.begin(self.lanes, self.keep),
            Points.empty(self.members, objective.box.lower),
        )
        progress = Progress(zero, zero, Survey.blank(objective.box.lower, _starts(search)))
        return _state(rounds, objective.new_tally(), search, population, progress, enough=False)

    def step(self, objective: Objective, state: State, key: Array) -> State:
        rounds, (search, progress) = Rounds(objective, self.direction, self.tolerance), state.private
        xp, lanes = objective.xp, len(search.job)
        scans, screens = self._due(objective, search, progress)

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

        deal = when(screens, screened, deal) if _screens(objective) else deal
        deal, survey = when(scans, scanned, (deal, progress.survey))

        search = rounds.refill(deal.search, deal.starts, deal.jobs)
        threshold = xp.where(
            search.job == BRED, search.evidence.record + PROMISING * _variance(objective, search), np.inf
        )
        tally, search = rounds.descend(deal.tally, search, _ticks(progress), threshold)
        ended = progress.ended + (search.lanes.done & (search.job == FRESH)).sum(dtype=np.int32)
        search, _ = rounds.select(tally, search, threshold)

        survey = _reviewed(survey, search, GAIN * _variance(objective, search) + self.tolerance)
        progress = Progress(progress.round + 1, ended, survey)
        enough = self._is_certain(objective, search, survey)
        return _state(rounds, tally, search, Points(state.population, state.values), progress, enough)

    def _is_certain(self, objective: Objective, search: Search, survey: Survey) -> Array:
        """Where there is doubt, hits alone will not do: they may come sooner than a scan."""
        passes = survey.passes.astype(objective.dtype)
        on_a_bound = objective.box.touches(search.minima.x[0]).any()
        scans = passes * PASS - objective.xp.where(on_a_bound | survey.unexplained, passes * WARY, 0)
        unscanned = _in_doubt(objective, search) & _can_fall(search) & (passes < self.patience)
        return ~unscanned & (certainty(objective, search, STANDARD, scans) >= self.patience)

    def _due(self, objective: Objective, search: Search, progress: Progress) -> tuple[Array, Array]:
        """Whether this round scans, and whether it screens. A scan waits for the best point to be final."""
        lanes, evidence, doubt = search.lanes, search.evidence, _in_doubt(objective, search)
        ended = progress.ended * (1 + doubt.astype(np.int32))
        wait = max(objective.n / WAITS_BEYOND, 1)
        ripe = ((ended >= int(wait * SCAN_AFTER)) & (progress.round > OPENING)) | (
            progress.round >= int(wait * SCAN_BY)
        )
        passes = progress.survey.passes.astype(objective.dtype)
        scans = ripe & (passes < self.patience)
        if possibly(scans):  # each pass needs some support from fresh starts, so that they get turns too
            scans &= _can_fall(search) & (passes * (1 - PASS) <= certainty(objective, search, STANDARD))
        busy = ~lanes.done & ((search.job == BRED) | (lanes.value < evidence.record))
        coming = ~lanes.done & (search.job == FRESH) & (lanes.value < (1 + CLOSE) * evidence.record)
        all_but_certain = (
            ~doubt & (evidence.record < np.inf) & (evidence.hits + coming.sum() >= STANDARD.hits)
        )
        has_room = (progress.round > OPENING) & (2 * search.free.sum() >= len(search.job)) & ~all_but_certain
        screens = ~scans & (has_room | (progress.round == OPENING)) & _screens(objective)
        return scans & ~busy.any(), screens


def _state(
    rounds: Rounds, tally: Tally, search: Search, population: Points, progress: Progress, enough: Any
) -> State:
    state = rounds.state(tally, search, population.led_by(search.minima), (search, progress), enough)
    return state._replace(unscanned=progress.survey.unscanned, scanned=progress.survey.passes)


def _screens(objective: Objective) -> bool:
    """Under constraints, a design is mostly infeasible."""
    return takes_marquardt(objective)


def _ticks(progress: Progress) -> Array:
    xp = namespace(progress.round)
    return xp.asarray(FIRST_TICKS)[xp.minimum(progress.round, OPENING)]


def _in_doubt(objective: Objective, search: Search) -> Array:
    return (doubts(objective, search) > 0) | in_corner(objective.box, search.minima.x[0])


def _can_fall(search: Search) -> Array:
    """Whether there is a fit to scan, and it is not exact."""
    return ~search.evidence.is_exact & (feasible_only(search.evidence.record) < np.inf)


def _reviewed(survey: Survey, search: Search, gain: Array) -> Survey:
    """A minimum that is lower by `gain` begins the scans again. A pass counts once its descents end."""
    lower = search.evidence.record + gain + search.evidence.zero < survey.record
    busy = (~search.lanes.done & (search.job == BRED)).any()
    passed = survey.open & ~survey.scanning & ~survey.todo.any() & ~busy
    return survey._replace(
        todo=survey.todo & ~lower,
        scanning=survey.scanning & ~lower,
        open=survey.open & ~lower & ~passed,
        passes=namespace(lower).where(lower, 0, survey.passes + passed.astype(np.int32)),
    )


def _variance(objective: Objective, search: Search) -> Array:
    return search.evidence.record / max(objective.model.parts.squares.errors.size - objective.n, 1)


def _screened(search: Search) -> int:
    """The lanes that a screen or a scan may fill. The rest keep to random starts, which favour no basin."""
    return len(search.job) - len(search.job) // 4


def _starts(search: Search) -> int:
    return max(_screened(search), FEWEST_STARTS)
