import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxfr._src.core.objective import Objective
from jaxfr._src.core.settings import Settings, traced
from jaxfr._src.core.solver import State, Status
from jaxfr._src.core.trees import select, when
from jaxfr._src.descent import lane as descent
from jaxfr._src.descent.conjugate import fletcher_reeves, polak_ribiere
from jaxfr._src.descent.directions import BFGS, Conjugate, LimitedBFGS
from jaxfr._src.solvers.memetic import moves, pool, scouts
from jaxfr._src.solvers.memetic.pool import Points
from jaxfr._src.tune import D, S, T

TICKS = 8

class Errand(NamedTuple):
    parent: jax.Array
    move: jax.Array

class Epoch(NamedTuple):
    number: jax.Array
    size: jax.Array
    started: jax.Array
    idle: jax.Array

class Search(NamedTuple):
    lanes: descent.Lane
    errands: Errand
    credit: moves.Credit
    epoch: Epoch
    record: jax.Array
    evidence: jax.Array
    scouts: scouts.Scouts
    step: jax.Array


@dataclasses.dataclass(frozen=True)
class Memetic(Settings):
    patience: float = traced(1.0)
    lanes: int = 1
    direction: str = "quasi-newton"
    tune: Any = traced(None)

    def _set(self):
        for k, v in (self.tune or D).items(): setattr(T, k, v)

    def _rule(self, n):
        if self.direction == "quasi-newton":
            return BFGS() if n <= S["dense"] else LimitedBFGS()
        return Conjugate(fletcher_reeves if self.direction == "fletcher-reeves" else polak_ribiere)

    def _turn(self, state):
        search = state.private
        return scouts.turns(search.scouts, search.step, search.epoch.started + search.epoch.number > 3)

    def evals(self, objective, state):
        ticks = TICKS * self.lanes * objective.evals_per_gradient
        if state is None: return ticks
        self._set()
        return ticks + scouts.evals(objective, self._turn(state))

    def _lanes(self, objective, x, on_log, memory):
        log_range = jnp.where(on_log[:, None], moves.log_range(objective.box), 0) if objective.n <= 32 else None
        return jax.vmap(descent.start)(x, log_range, memory)

    def init(self, objective, key):
        self._set()
        x = objective.starts(jax.random.uniform(key, (self.lanes, objective.n), objective.dtype))
        memory = jax.vmap(self._rule(objective.n).blank)(x)
        lanes = self._lanes(objective, x, jnp.ones(self.lanes, bool) & (T.warp > 0), memory)
        index = jnp.arange(self.lanes, dtype=jnp.int32)
        zero = jnp.int32(0)
        epoch = Epoch(zero, jnp.asarray(T.size).astype(jnp.int32), jnp.int32(self.lanes), zero)
        inf = jnp.full((), jnp.inf, objective.dtype)
        search = Search(lanes, Errand(index % epoch.size, index * 0), moves.Credit.even(objective.dtype), epoch, inf, jnp.zeros_like(inf), scouts.start(x[0]), zero)
        return State(objective.new_tally(), *pool.empty(S["cap"], x[0]), search, minima=pool.empty(8, x[0]), keep_noise=True)

    def step(self, objective, state, key):
        self._set()
        search = state.private
        population = Points(state.population, state.values)
        tally, scouted = scouts.advance(objective, state.tally, search.scouts, population, self._turn(state), search.step, key)
        tally, lanes = self._descend(objective, tally, search.lanes, state.values[search.errands.parent], state.minima)
        state = state._replace(tally=tally, private=search._replace(lanes=lanes, scouts=scouted, step=search.step + 1), keep_noise=jnp.ones((), bool))
        return jax.lax.cond(jnp.any(lanes.done), lambda s: self._turnover(objective, s, jax.random.fold_in(key, 1)), lambda s: s, state)

    def _descend(self, objective, tally, lanes, bar, minima):
        box, rule = objective.box, self._rule(objective.n)

        def goes_on(c):
            tally, lanes, tick = c
            return (tick < TICKS) & ~jnp.any(lanes.done) & ~objective.reached_target(tally)

        def tick(c):
            tally, lanes, count = c
            trial = jax.vmap(descent.trial_point, (None, 0))(box, lanes)
            tally, values, grads = objective.values_and_grads(tally, trial)
            now = jnp.minimum(values, lanes.value)
            tolerance = jnp.maximum(T.loose * (now - bar), T.tight * (now - tally.fun))
            lanes = jax.vmap(lambda *a: descent.advance(box, rule, *a))(lanes, trial, values, grads, tolerance)
            known = pool.same_place(box, lanes.x, minima.x[:1])[:, 0] & (lanes.value > minima.value[0])
            known &= lanes.value - minima.value[0] > 4 * lanes.gain * T.c
            limit = jnp.where(lanes.value <= tally.fun, 10, 1) * (500 + 20 * objective.n)
            return tally, lanes._replace(done=lanes.done | known | (lanes.ticks >= limit)), count + 1

        return jax.lax.while_loop(goes_on, tick, (tally, lanes, jnp.int32(0)))[:2]

    def _turnover(self, objective, state, key):
        box, tally, dtype = objective.box, state.tally, objective.dtype
        lanes, errands, credit, epoch, record, evidence, scouted, step = state.private
        done = lanes.done
        population = Points(state.population, state.values)
        new = Points(lanes.x, jnp.where(done, lanes.value, jnp.inf))
        leader = jnp.min(population.value)
        bar = population.value[errands.parent]
        population, novel = pool.replace(box, population, new, errands.parent)
        at_best = pool.same_place(box, new.x, state.minima.x) & (state.minima.value <= record + 1e-9 * jnp.abs(record)) & jnp.isfinite(state.minima.value)
        at_best = done & jnp.any(at_best, axis=1)
        minima = pool.archive(box, state.minima, new._replace(value=jnp.where(new.value < bar, new.value, jnp.inf)))
        leads = novel & (new.value < leader)
        credit = credit.earn(jnp.where(done & jnp.isfinite(bar), errands.move, -1), novel + T.best_reward * leads, lanes.ticks)
        margin = jnp.finfo(dtype).eps ** 0.6
        improved = jnp.any((new.value < record - margin * jnp.abs(new.value)) & ~at_best)
        evidence = jnp.where(improved, 0, evidence) + T.hit * jnp.sum(at_best & (errands.move == moves.FRESH))
        record = jnp.minimum(record, jnp.min(new.value))
        idle = jnp.where(jnp.any(leads), 0, epoch.idle + jnp.sum(done, dtype=jnp.int32))
        over = idle > T.stall * epoch.size + T.stalln * min(objective.n, 100)
        champion = jnp.argmin(population.value)
        same = (population.value[champion] <= record + margin * jnp.abs(record)) | pool.same_place(box, population.x[champion][None], minima.x[:1])[0, 0]
        evidence += jnp.where(over, jnp.where(same & (epoch.number > 0), T.same, T.other), 0)
        unpolished = tally.fun < jnp.minimum(record, jnp.min(lanes.value))
        stop = (evidence >= self.patience) & ~unpolished & (record <= tally.fun)
        over &= ~stop
        epoch = select(over, Epoch(epoch.number + 1, jnp.minimum((T.grow * epoch.size).astype(jnp.int32), S["cap"]), 0, 0), epoch._replace(idle=idle))
        population = population._replace(value=jnp.where(over, jnp.inf, population.value))

        dice = moves.Dice.roll(key, self.lanes, tally.x)
        turn = jnp.cumsum(done, dtype=jnp.int32) - 1
        lead = scouted.lead
        takes_lead = done & (turn == 0) & (unpolished | (lead.waiting & ~over))
        slot = epoch.started + turn
        filling = slot < epoch.size
        parent = jnp.where(filling, slot, jax.vmap(moves.choose_parent, (None, None, 0))(population, epoch.size, dice))
        allowed = jnp.stack([getattr(T, f"m{i}") for i in range(7)]).astype(dtype)
        move = jax.vmap(credit.choose, (0, None))(dice.move, allowed)
        move = jnp.where(filling | jnp.isinf(population.value[parent]), moves.FRESH, move)
        growth = 4.0 ** jnp.minimum(epoch.number, 10).astype(dtype)
        x = jax.vmap(lambda *a: moves.propose(box, population, epoch.size, growth, *a))(move, parent, dice)
        x = select(takes_lead, jnp.where(unpolished, tally.x, lead.x)[None], x)
        worst = jnp.argmax(jnp.where(jnp.arange(S["cap"]) < epoch.size, population.value, -jnp.inf)).astype(jnp.int32)
        parent = jnp.where(takes_lead & ~filling, worst, parent)
        move = jnp.where(takes_lead, moves.LEAD, move)
        lanes = select(done, self._lanes(objective, x, dice.log < T.warp, lanes.memory), lanes)
        errands = select(done, Errand(parent, move), errands)
        epoch = epoch._replace(started=epoch.started + jnp.sum(done, dtype=jnp.int32))
        scouted = scouted._replace(lead=lead._replace(waiting=lead.waiting & unpolished & ~over))
        search = Search(lanes, errands, credit, epoch, record, evidence, scouted, step)
        status = jnp.where(stop, Status.CONVERGED.value, Status.RUNNING.value).astype(jnp.int32)
        return State(tally, *population, search, status, minima, jnp.ones((), bool))
