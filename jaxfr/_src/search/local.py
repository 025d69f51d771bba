"""One descent from the user's guess."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxfr._src.arrays.portable import Array, select, while_loop
from jaxfr._src.descent.choice import descent_for, takes_marquardt
from jaxfr._src.descent.lanes import Lanes
from jaxfr._src.evaluation.keys import key_words, uniform
from jaxfr._src.evaluation.objective import Objective
from jaxfr._src.evaluation.tally import Tally
from jaxfr._src.search.minima import rounding
from jaxfr._src.settings import Settings
from jaxfr._src.solver import State, Status, written_by

TICKS = 16  # in a step: most fits from a fair guess need one
SETTLED_POWER = 0.75  # of eps: a smaller share of a sum of squares is mostly rounding, and not worth a step


class _Descent(NamedTuple):
    lanes: Lanes  # one
    scale: Array  # the units of its steps
    trials: Array
    last_end: Array  # the value at which it stopped before it last began afresh,
    was_walled: Array  # and whether at a wall: a fresh descent's long first trial may meet one anywhere
    blind: Array  # whether the gradient is not finite where it stands
    guessed: Array  # how many rows of the user's `starts` it has descended from


@dataclasses.dataclass(frozen=True)
class Local(Settings):
    """One descent from `x0` to a local minimum. The bounds may be infinite.

    It takes Levenberg-Marquardt steps for a sum of squares, those of an augmented Lagrangian under
    constraints, and else quasi-Newton steps.

    Attributes:
      max_iter: the most trial points.

    >>> import jax.numpy as jnp, jaxfr
    >>> result = jaxfr.minimize(jnp.cos, -jnp.inf, jnp.inf, x0=9.0, solver=jaxfr.Local())
    >>> round(float(result.x / jnp.pi), 2)
    3.0
    """

    max_iter: int = 10_000
    local, version, resumes = True, 3, (1, 2)
    _ticks = TICKS

    @property
    def portable(self) -> bool:
        return written_by(Local, self)

    def __post_init__(self) -> None:
        self._check_size("max_iter")

    def evals(self, objective: Objective, state: State | None) -> int:
        if objective.box.guess is None:
            raise ValueError("Local() descends from a guess. Pass x0, or leave out solver to search the box.")
        return self._ticks * objective.evals_per_gradient

    def init(self, objective: Objective, key: Array) -> State:
        tally, no = objective.new_tally(), objective.xp.zeros((), bool)
        zero, inf = tally.nfev, tally.fun
        first = _Descent(_start(objective, tally.x), objective.box.scale, zero, inf, ~no, no, zero)
        return self._state(objective, tally, first)

    def step(self, objective: Objective, state: State, key: Array) -> State:
        xp, box, descent = objective.xp, objective.box, descent_for(objective, "quasi-newton")
        rescaled = dataclasses.replace(objective, box=box.with_scale(state.private.scale))
        until = xp.minimum(state.private.trials + self._ticks, self._most_trials)
        eps = np.finfo(objective.dtype).eps
        marquardt = takes_marquardt(objective)

        def enough(tally: Tally, values: Array) -> Array:
            return eps**SETTLED_POWER * values if marquardt else xp.zeros_like(values)

        def tick(carry: Any) -> Any:
            before, was = carry
            tally, lanes = descent.tick(rescaled, before, was.lanes, enough)
            moved = lanes.value[0] != was.lanes.value[0]
            blind = xp.where(moved, tally.bad_grads > before.bad_grads, was.blind)
            return tally, was._replace(lanes=lanes, trials=was.trials + 1, blind=blind)

        def goes_on(carry: Any) -> Array:
            tally, now = carry
            return (now.trials < until) & ~now.lanes.done[0] & ~objective.reached_target(tally)

        tally, now = while_loop(xp, goes_on, tick, (state.tally, state.private))

        # Curvature learnt on the way can stall a descent, and so can units too coarse for a tiny coordinate.
        # So it begins afresh while that gains, with such a coordinate in its own units every second time.
        tiny = (tally.x != 0) & (abs(tally.x) < eps**0.5 * box.scale)
        was_fine = (now.scale != box.scale).any()
        gained = tally.fun + rounding(tally.fun) < now.last_end
        again = now.lanes.done[0] & gained & (tiny.any() | was_fine | (not marquardt))
        scale = xp.where(tiny & box.continuous & ~was_fine, abs(tally.x), box.scale)
        # One that has never moved may stand on a peak, a saddle or a kink, so it begins again from beside it.
        unmoved = now.lanes.done[0] & (now.last_end == np.inf) & (tally.x == box.guess).all() & ~now.blind
        u = uniform(key_words(key), (objective.n,), objective.dtype)
        inwards = xp.where(box.blocked(tally.x, u - 0.5), 0.5 - u, u - 0.5)
        x = xp.where(unmoved & box.continuous, box.clip(tally.x + eps ** (1 / 3) * scale * inwards), tally.x)
        again |= unmoved & gained
        afresh = now._replace(
            lanes=_start(objective, x), scale=scale, last_end=tally.fun, was_walled=now.lanes.walled[0]
        )
        now = select(again, afresh, now)
        if box.starts is not None:
            lanes = _start(objective, box.starts[now.guessed % len(box.starts)])
            following = now._replace(lanes=lanes, scale=box.scale, guessed=now.guessed + 1)
            now = select(now.lanes.done[0] & (now.guessed < box.guesses_in_starts), following, now)
        return self._state(objective, tally, now)

    @property
    def _most_trials(self) -> int:
        return min(self.max_iter, np.iinfo(np.int32).max)

    def _state(self, objective: Objective, tally: Tally, now: _Descent) -> State:
        xp, done = objective.xp, now.lanes.done[0]
        ended = xp.where(now.blind, np.int32(Status.BAD_GRADIENT), np.int32(Status.CONVERGED))
        spent = now.trials >= self._most_trials
        status = xp.where(done, ended, xp.where(spent, np.int32(Status.MAX_ITER), np.int32(Status.RUNNING)))
        return State(
            tally,
            tally.x[None],
            tally.fun[None],
            now,
            status,
            keep_noise=~done,
            against_wall=now.was_walled & now.lanes.walled[0],
        )


class Sparing(Local):
    """Under a small budget, each step is one trial."""

    name, _ticks = "Local", 1


def _start(objective: Objective, x: Array) -> Lanes:
    """In the descent's second manner, which moves integers too, and ranges of decades on a log scale."""
    return descent_for(objective, "quasi-newton").start(objective.box, x[None], np.ones(1, bool), None)
