"""What happens when a descent ends: its minimum is taken in, and its lane gets a new start."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxfr._src.core.objective import Objective
from jaxfr._src.core.solver import State
from jaxfr._src.core.trees import select
from jaxfr._src.descent.lane import Lane
from jaxfr._src.solvers.memetic import evidence, lanes, moves, pool
from jaxfr._src.solvers.memetic.pool import Points
from jaxfr._src.solvers.memetic.scouts import Scouts, forget_leader

FIRST_SIZE, LARGEST_SIZE = 16, 64
STALL = 4  # a population has stalled after this many descents for each member with no new leader


class Errands(NamedTuple):
    """Why each lane is descending."""

    parent: jax.Array  # the member that its minimum will challenge
    move: jax.Array  # an index of MOVES; from LEAD on, a scout's lead; -1, a polish


class Epoch(NamedTuple):
    """The life of one population, from random starts to a stall."""

    number: jax.Array
    size: jax.Array
    started: jax.Array  # descents begun; the first `size` fill the population
    idle: jax.Array  # descents ended since the leader changed


class Search(NamedTuple):
    """The private state of `Memetic`."""

    lanes: Lane
    errands: Errands
    credit: moves.Credit
    epoch: Epoch
    evidence: evidence.Evidence
    scouts: Scouts
    polished: jax.Array  # the last best value that a scout found and a descent took over
    step: jax.Array


def is_opening(search: Search) -> jax.Array:
    """Whether these are the first population's starts or first children, when breadth comes first."""
    return (search.epoch.number == 0) & (search.epoch.started <= 2 * FIRST_SIZE)


def take_in(objective: Objective, state: State, tolerance: Any) -> State:
    """Offer the finished lanes' minima to the population and the archive, and weigh them."""
    box, search = objective.box, state.private
    done, (parent, move) = search.lanes.done, search.errands
    ends = Points(search.lanes.x, jnp.where(done, search.lanes.value, jnp.inf))
    bar, minima = state.values[parent], Points(*state.minima)  # type: ignore[misc]
    population, novel = pool.replace(box, Points(state.population, state.values), ends, parent)
    leads = novel & (ends.value < jnp.min(state.values) - tolerance)

    # A descent that gave up on beating its parent has not reached its minimum.
    # Nor, perhaps, has one that went roughly.
    fine = ~is_opening(search) | lanes.ended_finely(search.lanes, state.tally.fun)
    converged = (ends.value < bar) & (fine | (ends.value < search.evidence.record))
    converged |= evidence.ties(search.evidence, ends.value, tolerance)
    random = done & (move == moves.FRESH)
    first = search.epoch.number == 0
    weighed, hits, news = evidence.after_descents(
        search.evidence, box, minima, ends, search.lanes.first_value, random, first, tolerance
    )
    if not objective.stochastic:  # every noise draw brings news
        weighed = weighed._replace(weight=jnp.where(news, 0, weighed.weight))
    reward = jnp.where(leads, 4, (novel | hits).astype(objective.dtype))
    credit = search.credit.earn(jnp.where(done & jnp.isfinite(bar), move, -1), reward, search.lanes.ticks)
    scout_led = jnp.any(
        leads[:, None] & (move[:, None] == moves.LEAD + jnp.arange(3, dtype=move.dtype)), axis=0
    )
    scouts = search.scouts._replace(
        last_success=jnp.where(scout_led, search.step, search.scouts.last_success)
    )
    idle = jnp.where(jnp.any(leads), 0, search.epoch.idle + jnp.sum(done, dtype=jnp.int32))
    return state._replace(
        population=population.x,
        values=population.value,
        minima=pool.archive(box, minima, ends._replace(value=jnp.where(converged, ends.value, jnp.inf))),
        private=search._replace(
            credit=credit, epoch=search.epoch._replace(idle=idle), evidence=weighed, scouts=scouts
        ),
    )


def needs_polish(state: State) -> jax.Array:
    """Whether the best point is a scout's, from which no descent has started."""
    search = state.private
    return state.tally.fun < jnp.minimum(
        jnp.minimum(search.evidence.record, search.polished), jnp.min(search.lanes.value)
    )


def judge(objective: Objective, state: State, patience: Any, tolerance: Any) -> tuple[State, jax.Array]:
    """Whether the run is over. If it is not and the population has stalled, a larger one begins."""
    search = state.private
    epoch, weighed = search.epoch, search.evidence
    stalled = epoch.idle > STALL * epoch.size
    minima, population = Points(*state.minima), Points(state.population, state.values)  # type: ignore[misc]
    more = evidence.of_population(weighed, objective.box, minima, population, epoch.number == 0, tolerance)
    weighed = weighed._replace(weight=weighed.weight + jnp.where(stalled, more, 0))
    leader_under_way = jnp.any(~search.lanes.done & (search.lanes.value < weighed.record))
    over = (weighed.weight >= patience - 1e-4) & ~needs_polish(state) & ~leader_under_way

    restart, zero = stalled & ~over, jnp.zeros_like(epoch.idle)
    epoch = select(
        restart, Epoch(epoch.number + 1, jnp.minimum(2 * epoch.size, LARGEST_SIZE), zero, zero), epoch
    )
    search = search._replace(epoch=epoch, evidence=weighed, scouts=forget_leader(search.scouts, restart))
    state = state._replace(values=jnp.where(restart, jnp.inf, state.values), private=search)
    if objective.stochastic:
        state = select(restart, _for_new_noise(state), state)._replace(keep_noise=~(restart | over))
    return state, over


def _for_new_noise(state: State) -> State:
    """Values under different draws cannot be compared, so all that rests on them is dropped."""
    search, (points, values) = state.private, state.minima  # type: ignore[misc]
    inf = jnp.full_like(search.polished, jnp.inf)
    search = search._replace(
        lanes=search.lanes._replace(done=jnp.ones_like(search.lanes.done)),
        evidence=search.evidence._replace(record=inf),
        polished=inf,
    )
    return state._replace(minima=Points(points, values + inf), private=search)


def reseed(objective: Objective, state: State, allowed: jax.Array, key: jax.Array) -> State:
    """Give each finished lane a start: a scout's lead, a random point, or the child of a member."""
    search, population = state.private, Points(state.population, state.values)
    done, epoch, lead = search.lanes.done, search.epoch, search.scouts.lead
    dice = moves.Dice.roll(key, len(done), state.tally.x)
    place_in_queue = jnp.cumsum(done, dtype=jnp.int32) - 1
    slot = epoch.started + place_in_queue
    filling = slot < epoch.size

    parent = jnp.where(
        filling, slot, jax.vmap(moves.choose_parent, (None, None, 0))(population, epoch.size, dice)
    )
    move = jax.vmap(search.credit.choose, (0, None))(dice.move, allowed)
    move = jnp.where(filling | jnp.isinf(population.value[parent]), moves.FRESH, move)
    # On an open side, starts reach a log-uniform distance whose limit grows with each restart.
    growth = 4 ** (dice.reach * jnp.minimum(4 + epoch.number, 14).astype(objective.dtype))
    x = jax.vmap(lambda *a: moves.propose(objective.box, population, epoch.size, *a))(
        growth, move, parent, dice
    )

    polish = needs_polish(state) & state.keep_noise
    follows_lead = done & (place_in_queue == 0) & (polish | (lead.scout >= 0))
    x = select(follows_lead, jnp.where(polish, state.tally.x, lead.x)[None], x)
    present = jnp.arange(LARGEST_SIZE, dtype=jnp.int32) < epoch.size
    worst = jnp.argmax(jnp.where(present, population.value, -jnp.inf)).astype(jnp.int32)
    source = jnp.where(polish, -1, moves.LEAD + lead.scout)
    errands = Errands(
        jnp.where(follows_lead & ~filling, worst, parent), jnp.where(follows_lead, source, move)
    )

    search = search._replace(
        lanes=select(
            done, lanes.start(objective, x, dice.log < moves.LOG_SHARE, search.lanes.memory), search.lanes
        ),
        errands=select(done, errands, search.errands),
        epoch=epoch._replace(started=epoch.started + jnp.sum(done, dtype=jnp.int32)),
        scouts=search.scouts._replace(lead=lead._replace(scout=jnp.where(polish, lead.scout, -1))),
        polished=jnp.where(polish, state.tally.fun, search.polished),
    )
    return state._replace(private=search)
