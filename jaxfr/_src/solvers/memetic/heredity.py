"""What `Memetic` adds to the round: starts bred from a population, and the evidence of its restarts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.core.objective import Objective
from jaxfr._src.core.tally import Tally
from jaxfr._src.core.trees import select, take
from jaxfr._src.descent.choice import SMALL
from jaxfr._src.descent.lane import Lane
from jaxfr._src.search import design
from jaxfr._src.search.minima import Points
from jaxfr._src.search.rounds import Job, Rounds, Search, is_final
from jaxfr._src.solvers.memetic import probes
from jaxfr._src.solvers.memetic.breeding import CHOICES, Credit, breed
from jaxfr._src.solvers.memetic.moves import moves_for
from jaxfr._src.solvers.memetic.population import Epoch, challenge, first_size
from jaxfr._src.solvers.memetic.probes import PROBES, Probes

NO_MOVE = -1
LEADERS_REWARD = 4  # a new leader earns its move this many times what a new member does
# The stalled populations that end a run, if each agrees with the best minimum and if none does.
# In few coordinates, two can fall for the same decoy, and a third costs little.
AGREEING_SMALL, AGREEING, DISSENTING = 3, 2, 12


class Heredity(NamedTuple):
    epoch: Epoch
    parent: jax.Array  # (lanes,): the member that each lane's minimum will challenge
    move: jax.Array  # (lanes,): an index of the moves, or beyond them of the probes
    credit: Credit
    probes: Probes
    agreeing: jax.Array  # stalled populations that found the best minimum again
    dissenting: jax.Array  # and those that did not

    @staticmethod
    def begin(objective: Objective, lanes: int) -> "Heredity":
        zero, x = jnp.zeros((), jnp.int32), objective.box.lower
        epoch = Epoch(zero, zero + first_size(lanes), zero, zero)
        parent, move = np.zeros(lanes, np.int32), np.full(lanes, NO_MOVE, np.int32)
        return Heredity(
            epoch, parent, move, Credit.even(len(moves_for(objective)), x.dtype), Probes.begin(x), zero, zero
        )

    def weight(self, objective: Objective) -> jax.Array:
        """The evidence of the restarts, on the scale of `patience`."""
        wanted = AGREEING_SMALL if objective.n <= SMALL else AGREEING
        twelfths = self.agreeing * (DISSENTING // wanted) + self.dissenting
        return twelfths.astype(objective.dtype) / DISSENTING

    def probe_due(self, search: Search, round_: jax.Array, allowed: jax.Array) -> jax.Array:
        """A probe needs a whole population. All but the cloud, which has a life of its own, need a free lane."""
        has_lane = jnp.any(search.free) | (np.arange(len(PROBES)) == probes.CLOUD)
        return self.probes.due(
            round_, has_lane & (self.epoch.started >= self.epoch.size) & allowed[-len(PROBES) :]
        )


def propose(
    objective: Objective,
    tally: Tally,
    heredity: Heredity,
    search: Search,
    population: Points,
    anywhere: jax.Array,
    round_: jax.Array,
    allowed: jax.Array,
    key: jax.Array,
) -> tuple[Tally, Heredity, jax.Array]:
    """A start for each free lane: a child of its parent, or for the first a probe's find."""
    keys = jax.random.split(key, 1 + probes.GENERATIONS)
    u = design.uniforms(keys[0], len(anywhere) + 1, objective, CHOICES)

    def child(slot: jax.Array, anywhere: jax.Array, u: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        def choose(u: jax.Array) -> jax.Array:
            return heredity.credit.choose(u, allowed[: -len(PROBES)])

        return breed(objective.box, population, moves_for(objective), choose, slot, anywhere, u)

    children = jax.vmap(child)(heredity.parent, anywhere, u[1:])

    runs = heredity.probe_due(search, round_, allowed)
    tally, probed, x, found = probes.probe(
        objective, tally, heredity.probes, population, round_, runs, u[0], keys[1:]
    )
    in_use = np.arange(len(population.value), dtype=np.int32) < heredity.epoch.size
    worst = jnp.argmax(jnp.where(in_use, population.value, -jnp.inf)).astype(jnp.int32)
    find = x[None], worst, len(heredity.credit.reward) + jnp.argmax(runs).astype(jnp.int32)
    starts, *lineage = select(found & (search.queue == 0), find, children)
    parent, move = select(search.free, lineage, [heredity.parent, heredity.move])
    return tally, heredity._replace(parent=parent, move=move, probes=probed), starts


def inherit(
    rounds: Rounds,
    heredity: Heredity,
    search: Search,
    population: Points,
    lanes: Lane,
    bar: jax.Array,
    news: jax.Array,
) -> tuple[Heredity, Search, Points]:
    """Offer the population the minima of the `lanes` that are done, and credit the moves that made them."""
    children, lead = Points(lanes.x, jnp.where(lanes.done, lanes.value, jnp.inf)), jnp.min(population.value)
    population, novel = challenge(rounds.objective.box, population, children, heredity.parent)
    leads = novel & (children.value < lead - rounds.tolerance)
    reward = jnp.where(leads, LEADERS_REWARD, novel.astype(bar.dtype))
    move = jnp.where(lanes.done & jnp.isfinite(bar), heredity.move, NO_MOVE)
    by_probe = heredity.move[:, None] == len(heredity.credit.reward) + np.arange(len(PROBES), dtype=np.int32)
    idle = jnp.where(jnp.any(leads), 0, heredity.epoch.idle + jnp.sum(lanes.done, dtype=jnp.int32))
    heredity = heredity._replace(
        epoch=heredity.epoch._replace(idle=idle),
        credit=heredity.credit.earn(move, reward, lanes.ticks),
        probes=heredity.probes.reward(jnp.any(leads[:, None] & by_probe, axis=0)),
        agreeing=jnp.where(news, 0, heredity.agreeing),
        dissenting=jnp.where(news, 0, heredity.dissenting),
    )
    return _restart_if_stalled(rounds.objective, heredity, search, population, rounds.tolerance)


def _restart_if_stalled(
    objective: Objective, heredity: Heredity, search: Search, population: Points, tolerance: jax.Array
) -> tuple[Heredity, Search, Points]:
    """Count a stalled population as evidence, and begin a larger one that inherits nothing from it."""
    restart = heredity.epoch.stalled(objective.box) & is_final(search)
    leader, cloud = take(population, jnp.argmin(population.value)), heredity.probes.cloud
    agrees = search.evidence.ties(leader.value, tolerance) | objective.box.same_place(
        leader.x, search.minima.x[0]
    )
    agrees = (agrees | (leader.value == search.evidence.record)) & jnp.isfinite(leader.value)
    agrees &= heredity.agreeing + heredity.dissenting > 0  # the population that found it is no witness
    heredity = heredity._replace(
        epoch=select(restart, heredity.epoch.next(len(population.value)), heredity.epoch),
        probes=heredity.probes._replace(
            cloud=cloud._replace(size=jnp.where(restart & cloud.local, 0, cloud.size))
        ),
        agreeing=heredity.agreeing + (restart & agrees).astype(jnp.int32),
        dissenting=heredity.dissenting + (restart & ~agrees).astype(jnp.int32),
    )
    dropped = restart & (search.job != Job.FRESH.value)
    search = search._replace(
        lanes=search.lanes._replace(done=search.lanes.done | dropped), booked=search.booked & ~restart
    )
    return heredity, search, population._replace(value=jnp.where(restart, jnp.inf, population.value))
