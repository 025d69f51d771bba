"""What `Memetic` adds to the round: starts bred from a population, which is begun again when it stalls."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.descent.lane import Lane
from jaxfr._src.engine.objective import Objective
from jaxfr._src.engine.tally import Tally
from jaxfr._src.memetic import probes
from jaxfr._src.memetic.breeding import CHOICES, Credit, breed
from jaxfr._src.memetic.moves import moves_for
from jaxfr._src.memetic.population import Epoch, challenge, first_size
from jaxfr._src.memetic.probes import PROBES, Finds, Probes
from jaxfr._src.search import design
from jaxfr._src.search.minima import Points
from jaxfr._src.search.rounds import Job, Rounds, Search, is_final
from jaxfr._src.trees import select, take

NO_MOVE = -1
OPENING_MISSES = 20  # the opening ends once this many fresh starts in a row fail to confirm the best
LEADERS_REWARD = 4  # a new leader earns its move this many times what a new member does


class Heredity(NamedTuple):
    round: jax.Array
    opening: jax.Array  # whether all starts are still fresh
    epoch: Epoch
    parent: jax.Array  # (lanes,): the member that each lane's minimum will challenge
    move: jax.Array  # (lanes,): an index of the moves, or beyond them of the probes
    credit: Credit
    probes: Probes
    agreeing: jax.Array  # stalled populations that found the best minimum again
    dissenting: jax.Array  # and those that did not

    @staticmethod
    def begin(objective: Objective, lanes: int) -> "Heredity":
        zero, x, none = jnp.zeros((), jnp.int32), objective.box.lower, jnp.zeros(lanes, jnp.int32)
        epoch, credit = (
            Epoch(zero, zero + first_size(lanes), zero, zero),
            Credit.even(len(moves_for(objective)), x.dtype),
        )
        return Heredity(zero, zero == 0, epoch, none, none + NO_MOVE, credit, Probes.begin(x), zero, zero)

    @property
    def jobs(self) -> jax.Array:
        return jnp.where(self.move > 0, Job.BRED.value, Job.FRESH.value)

    def bar(self, population: Points) -> jax.Array:
        """The value that each lane has to beat."""
        return jnp.where(self.move == NO_MOVE, jnp.inf, population.value[self.parent])

    def with_turns(self, search: Search) -> "Heredity":
        """Members take turns as the parents of the free lanes."""
        turn = (self.epoch.started + search.queue) % self.epoch.size
        move = jnp.where(search.lanes.done, NO_MOVE, self.move)
        return self._replace(parent=jnp.where(search.free, turn, self.parent), move=move)

    def probe_due(self, search: Search, allowed: jax.Array) -> jax.Array:
        """A probe needs a whole population, and all but the cloud need a free lane."""
        has_lane = jnp.any(search.free) | (np.arange(len(PROBES)) == probes.CLOUD)
        whole = ~self.opening & (self.epoch.started >= self.epoch.size)
        return self.probes.due(self.round, whole & has_lane & allowed[-len(PROBES) :])

    def with_starts(self, search: Search) -> "Heredity":
        started = self.epoch.started + jnp.sum(search.free, dtype=jnp.int32)
        return self._replace(epoch=self.epoch._replace(started=started))

    def after_round(self, search: Search) -> "Heredity":
        patient = search.evidence.misses < max(OPENING_MISSES, first_size(len(search.job)))
        return self._replace(round=self.round + 1, opening=self.opening & patient)


def propose(
    objective: Objective, search: Search, population: Points, allowed: jax.Array, key: jax.Array, given: Any
) -> tuple[Tally, Heredity, jax.Array]:
    """Replace the `given` fresh starts: by a child of each lane's parent, or by a probe's finds."""
    (tally, heredity, fresh), moves = given, moves_for(objective)
    keys = jax.random.split(key, 1 + probes.GENERATIONS)
    u = design.uniforms(keys[0], len(fresh) + 1, objective, CHOICES)

    def child(slot: jax.Array, anywhere: jax.Array, u: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        return breed(
            objective.box, population, moves, heredity.credit.odds(allowed[: len(moves)]), slot, anywhere, u
        )

    runs = heredity.probe_due(search, allowed)
    tally, probed, finds = probes.probe(
        objective, tally, heredity.probes, population, heredity.round, runs, u[0], keys[1:]
    )
    children = jax.vmap(child)(heredity.parent, fresh, u[1:])
    taken, x, rival = _deal(finds, population, search.queue)
    source = len(moves) + jnp.argmax(runs).astype(jnp.int32)
    starts, *lineage = select(taken, (x, rival, source), children)
    parent, move = select(search.free, lineage, [heredity.parent, heredity.move])
    return tally, heredity._replace(parent=parent, move=move, probes=probed), starts


def _deal(finds: Finds, population: Points, queue: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """For each place in the queue of free lanes: whether it takes a find, which, and the member to challenge.

    The best find must beat the leader, or near copies of that would crowd out the other members.
    The cloud's trail follows the large-scale slope, so its minima may replace the worse half.
    """
    order = jnp.argsort(population.value).astype(jnp.int32)
    best = (queue == 0) & jnp.any(finds.best != population.x[order[0]]), finds.best[None], order[0]
    if finds.trail is None:
        return best
    trail, members = take(finds.trail, queue), jnp.sum(jnp.isfinite(population.value), dtype=jnp.int32)
    has_room = queue <= jnp.minimum(members // 2, probes.GENERATIONS - 1)
    return select(queue == 0, best, (has_room & jnp.isfinite(trail.value), trail.x, order[members - queue]))


def inherit(
    rounds: Rounds, heredity: Heredity, search: Search, population: Points, lanes: Lane, news: jax.Array
) -> tuple[Heredity, Search, Points]:
    """Offer the population the minima of the `lanes` that are done, and credit the moves that made them."""
    children, lead = Points(lanes.x, jnp.where(lanes.done, lanes.value, jnp.inf)), jnp.min(population.value)
    move = jnp.where(lanes.done & jnp.isfinite(heredity.bar(population)), heredity.move, NO_MOVE)
    population, novel = challenge(rounds.objective.box, population, children, heredity.parent)
    leads = novel & (children.value < lead - rounds.tolerance)
    reward = jnp.where(leads, LEADERS_REWARD, novel.astype(lead.dtype))
    by_probe = heredity.move[:, None] == len(heredity.credit.reward) + np.arange(len(PROBES), dtype=np.int32)
    idle = jnp.where(jnp.any(leads), 0, heredity.epoch.idle + jnp.sum(lanes.done, dtype=jnp.int32))
    heredity = heredity._replace(
        epoch=heredity.epoch._replace(idle=idle),
        credit=heredity.credit.earn(move, reward, lanes.ticks),
        probes=heredity.probes.reward(jnp.any(leads[:, None] & by_probe, axis=0)),
        agreeing=jnp.where(news, 0, heredity.agreeing),
        dissenting=jnp.where(news, 0, heredity.dissenting),
    )
    restart = heredity.epoch.stalled(rounds.objective.box) & is_final(search)
    return select(restart, _restarted(rounds, heredity, search, population), (heredity, search, population))


def _restarted(
    rounds: Rounds, heredity: Heredity, search: Search, population: Points
) -> tuple[Heredity, Search, Points]:
    """Count a stalled population as evidence, and begin a larger one that inherits nothing from it."""
    evidence, leader = search.evidence, take(population, jnp.argmin(population.value))
    agrees = evidence.ties(leader.value, rounds.tolerance) | (leader.value == evidence.record)
    agrees |= rounds.objective.box.same_place(leader.x, search.minima.x[0])
    # The population that found the best minimum is no witness for it.
    agrees &= jnp.isfinite(leader.value) & (heredity.agreeing + heredity.dissenting > 0)
    cloud = heredity.probes.cloud
    heredity = heredity._replace(
        epoch=heredity.epoch.next(len(population.value)),
        probes=heredity.probes._replace(cloud=cloud._replace(size=jnp.where(cloud.local, 0, cloud.size))),
        agreeing=heredity.agreeing + agrees.astype(jnp.int32),
        dissenting=heredity.dissenting + (~agrees).astype(jnp.int32),
    )
    lanes = search.lanes._replace(done=search.lanes.done | (search.job != Job.FRESH.value))
    return heredity, search._replace(lanes=lanes), population._replace(value=population.value + jnp.inf)
