"""The lanes of a search: they take starts, descend in lockstep, and hand in their minima."""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.descent.choice import descent_for
from jaxfr._src.descent.lane import Lane
from jaxfr._src.engine.objective import Objective
from jaxfr._src.engine.tally import Tally
from jaxfr._src.search.evidence import Evidence, weigh
from jaxfr._src.search.minima import Points, merge, rounding, same_depth
from jaxfr._src.solver import State, Status
from jaxfr._src.trees import select

# A descent ends when its steps gain this share of its gap to the best. The leader's gap is zero.
FINE = 1e-6  # for a minimum that will be listed
ROUGH = 1e-3  # for one that trails the whole list
HOPELESS = 1e-2  # of its gap to the value that it has to beat
TIRED, TIRED_PER_COORDINATE = 1000, 20  # ticks, after which a descent that trails is given up
CYCLING = 5  # times sooner under constraints, where a long descent is more often cycling than crawling
LEADERS_STAMINA = 10  # the leader gets this many times as long
NUDGE = 0.1  # a retest starts this share of the way to the equal minimum,
RETURN = 0.03  # and shows its own to be isolated if it ends within this share


class Job(enum.IntEnum):
    """Why a lane descends."""

    FRESH = 0  # from a start that owes nothing to the others, and so gives evidence
    BRED = 1
    POLISH = 2  # from the best point, if screening found it or no other descent has confirmed it
    RETEST = 3  # from beside a minimum that may be a point of a flat valley


class Search(NamedTuple):
    lanes: Lane
    job: jax.Array  # (lanes,)
    booked: jax.Array  # (lanes,): done, but its next start is settled, and stands in its x
    anchor: jax.Array  # (lanes, n): the minimum under retest
    leeway: jax.Array  # (lanes,): and how near to it the retest must end
    valley: jax.Array  # the depth of the last valley that a retest found, whose other points need none
    minima: Points
    evidence: Evidence
    polished: jax.Array  # the value at which the last polish began

    @property
    def free(self) -> jax.Array:
        return self.lanes.done & ~self.booked

    @property
    def queue(self) -> jax.Array:
        """Each free lane's place among the free lanes."""
        return jnp.sum(np.tri(len(self.job), k=-1, dtype=bool) & self.free, axis=1, dtype=jnp.int32)


@dataclasses.dataclass(frozen=True)
class Rounds:
    """The steps of a round, for one objective."""

    objective: Objective
    direction: str = "quasi-newton"
    tolerance: Any = 0.0  # a difference in value that does not matter

    def begin(self, width: int, keep: int) -> Search:
        """Empty lanes, of which the first is booked for the user's guess."""
        box = self.objective.box
        x = box.lower if box.guess is None else box.guess
        everywhere = jnp.broadcast_to(x, (width, len(x)))
        lanes = self._start(everywhere)._replace(done=jnp.ones(width, bool))
        booked = (jnp.arange(width) == 0) & (box.guess is not None)
        job, evidence = jnp.full(width, Job.FRESH.value, jnp.int32), Evidence.none(x.dtype)
        leeway = jnp.zeros(width, x.dtype)
        return Search(
            lanes,
            job,
            booked,
            everywhere,
            leeway,
            evidence.record,
            Points.empty(keep, x),
            evidence,
            evidence.record,
        )

    def refill(self, search: Search, starts: jax.Array, job: jax.Array | int) -> Search:
        """Begin a descent in every lane that is done. A free one takes its row of `starts`."""
        new = self._start(select(search.booked, search.lanes.x, starts))
        return search._replace(
            lanes=select(search.lanes.done, new, search.lanes),
            job=jnp.where(search.free, job, search.job).astype(jnp.int32),
        )

    def descend(self, tally: Tally, search: Search, ticks: Any, bar: Any = np.inf) -> tuple[Tally, Search]:
        """Tick until all lanes are done, or `ticks` times. `bar` is the value that each has to beat.

        A lane that is done waits, and its point is still evaluated and counted.
        """
        objective, minima = self.objective, search.minima
        descent, stamina = descent_for(objective, self.direction), self._stamina

        def enough(tally: Tally, values: jax.Array) -> jax.Array:
            gap = values - tally.fun
            trailing = jnp.where(values > minima.value[-1], ROUGH * gap, FINE * gap)
            return jnp.maximum(jnp.maximum(trailing, HOPELESS * (values - bar)), self.tolerance)

        def tick(carry: Any) -> Any:
            tally, before, count = carry
            tally, lanes = descent.tick(objective, tally, before, enough)
            arrived = objective.box.same_place(lanes.x, minima.x[0]) & (lanes.value > minima.value[0])
            tired = lanes.ticks >= jnp.where(lanes.value <= tally.fun, LEADERS_STAMINA * stamina, stamina)
            done = lanes.done | before.done | tired | (arrived & (search.job != Job.POLISH.value))
            return tally, lanes._replace(done=done), count + 1

        def goes_on(carry: Any) -> jax.Array:
            tally, lanes, count = carry
            wanted = (count == 0) | ~objective.reached_target(tally)  # the user's guess is always tried
            return (count < ticks) & ~jnp.all(lanes.done) & wanted

        tally, lanes, _ = jax.lax.while_loop(goes_on, tick, (tally, search.lanes, jnp.int32(0)))
        return tally, search._replace(lanes=lanes)

    def select(self, tally: Tally, search: Search, bar: Any = np.inf) -> tuple[Search, jax.Array]:
        """List and weigh the minima of the lanes that are done. Returns too whether one is a record."""
        box, lanes, fresh = self.objective.box, search.lanes, search.job == Job.FRESH.value
        # A descent that tired, or gave up on its bar, has not reached a minimum.
        reached = (lanes.value < bar) & (
            (lanes.ticks < self._stamina) | (lanes.value < search.evidence.record)
        )
        ends = Points(lanes.x, jnp.where(lanes.done & reached, lanes.value, jnp.inf))
        isolated = (search.job == Job.RETEST.value) & (box.distance(lanes.x, search.anchor) < search.leeway)
        minima, doubtful, twin = merge(box, search.minima, ends, isolated, tally.fun, search.evidence.zero)
        evidence, news = weigh(
            search.evidence, self.objective, search.minima, minima, lanes, fresh, self.tolerance
        )

        valley = jnp.min(jnp.where(doubtful & (search.job == Job.RETEST.value), lanes.value, jnp.inf))
        valley = jnp.where(jnp.isfinite(valley), valley, search.valley)
        retest = doubtful & fresh & ~same_depth(lanes.value, valley[None], tally.fun, evidence.zero)[:, 0]
        search = search._replace(
            lanes=lanes._replace(x=select(retest, lanes.x + NUDGE * (twin - lanes.x), lanes.x)),
            job=jnp.where(retest, Job.RETEST.value, search.job),
            booked=retest,
            anchor=select(retest, lanes.x, search.anchor),
            leeway=jnp.where(retest, RETURN * box.distance(lanes.x, twin), search.leeway),
            valley=valley,
            minima=minima,
            evidence=evidence,
        )
        return self._book_polish(tally, search), news

    def state(self, tally: Tally, search: Search, population: Points, private: Any, enough: Any) -> State:
        """What the driver sees. With `enough` evidence, the run ends as soon as the best point is final."""
        over = enough & is_final(search)
        return State(
            tally,
            *population,
            private,
            status=jnp.where(over, Status.CONVERGED.value, Status.RUNNING.value),
            minima=search.minima,
            keep_noise=~over,  # values under different draws cannot be compared
            confirmations=search.evidence.hits,
            against_wall=search.evidence.walled,
        )

    @property
    def _stamina(self) -> int:
        ticks = TIRED + TIRED_PER_COORDINATE * self.objective.n
        return ticks // CYCLING if self.objective.constrained else ticks

    def _start(self, x: jax.Array) -> Lane:
        """Every second lane takes a descent's other manner: a log scale, or rounded steps among integers."""
        descent = descent_for(self.objective, self.direction)
        return jax.vmap(descent.start, (None, 0, 0, None))(
            self.objective.box, x, np.arange(len(x)) % 2 == 0, None
        )

    def _book_polish(self, tally: Tally, search: Search) -> Search:
        lanes, evidence = search.lanes, search.evidence
        margin = rounding(tally.fun) + evidence.zero + self.tolerance
        unsure = (tally.fun + margin < evidence.record) | (evidence.hits < 2)
        wanted = (
            unsure & (tally.fun + margin < search.polished) & jnp.all(lanes.done | (lanes.value > tally.fun))
        )
        polish = wanted & search.free & (search.queue == 0)
        return search._replace(
            lanes=lanes._replace(x=select(polish, tally.x[None], lanes.x)),
            job=jnp.where(polish, Job.POLISH.value, search.job),
            booked=search.booked | polish,
            polished=jnp.where(jnp.any(polish), tally.fun, search.polished),
        )


def is_final(search: Search) -> jax.Array:
    """Whether some lane has finished, and none is on its way below the record, polishing or retesting."""
    lanes = search.lanes
    busy = ~search.free & ((lanes.value < search.evidence.record) | (search.job >= Job.POLISH.value))
    return jnp.any(search.free) & ~jnp.any(busy)
