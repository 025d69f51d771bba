"""A descent along constraints: the method of multipliers, one trial point a tick.

Each lane has its own multipliers and penalty. Steps are in units of each coordinate's range, and the
objective is in units of its slope at the start.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxfr._src.core.box import Box
from jaxfr._src.core.feasibility import feasible_only
from jaxfr._src.core.local import Linear
from jaxfr._src.core.objective import Objective
from jaxfr._src.core.tally import Tally
from jaxfr._src.core.trees import select
from jaxfr._src.descent.directions import dot
from jaxfr._src.descent.hessians import Hessian, bfgs_update, identity
from jaxfr._src.descent.lane import Lane, Tolerance, new_lane, room
from jaxfr._src.descent.subproblem import Penalty, best_step


class K:
    FIRST_STIFFNESS = 10.0
    STIFFENING = 4.0
    SLOW = 0.25
    FIRST_DAMPING = 1.0
    EASING = 0.25
    BRAKING = 6.0
    SOLVED = 0.1
    LONGEST_STAY = 12
    RESCALE = 1.0
    REFUSED = 0.0


class _Merit(NamedTuple):
    outputs: jax.Array  # the value and the constraints at x
    jacobian: jax.Array  # theirs, per range
    unit: jax.Array  # of the objective
    hessian: Hessian
    damping: jax.Array
    multipliers: jax.Array
    weights: jax.Array
    stiffness: jax.Array  # the weights, for an objective and constraints of unit slope
    miss: jax.Array  # how far the multipliers' last update found the constraints from being met
    age: jax.Array  # ticks since then
    margin: jax.Array  # how far inside its limits each constraint aims, where fun is not finite outside
    step: jax.Array
    promised: jax.Array


@dataclasses.dataclass(frozen=True)
class LagrangianDescent:
    rows: int  # scalar constraints

    def start(self, box: Box, x: jax.Array, on_log_scale: jax.Array, held: jax.Array | None) -> Lane:
        one, rows, zero = jnp.ones((), x.dtype), jnp.zeros(self.rows, x.dtype), jnp.zeros_like(x)
        linear = jnp.full(1 + self.rows, jnp.nan, x.dtype), jnp.zeros((1 + self.rows, len(x)), x.dtype)
        model = one, identity(x, self.rows), K.FIRST_DAMPING * one
        penalty = rows, rows + 1, K.FIRST_STIFFNESS * one, jnp.inf * one, jnp.int32(0), rows
        return new_lane(x, held, _Merit(*linear, *model, *penalty, zero, one))

    def tick(
        self, objective: Objective, tally: Tally, lanes: Lane, tolerance: Tolerance
    ) -> tuple[Tally, Lane]:
        """Try one point in every lane."""
        box = objective.box
        points = jax.vmap(lambda lane: _trial_point(box, lane))(lanes)
        tally, scores, found = objective._linearised(tally, points)
        enough = tolerance(tally, found.outputs[:, 0])
        return tally, jax.vmap(lambda *row: _advance(box, *row))(lanes, points, scores, found, enough)


def _trial_point(box: Box, lane: Lane) -> jax.Array:
    """A step that takes all the room lands on the bound itself, whatever the rounding."""
    (down, up), step = room(box, lane), lane.private.step
    x = jnp.where((step >= up) & (up > 0), box.upper, lane.x + step * box.scale)
    return box.rounded(box.clip(jnp.where((step <= down) & (down < 0), box.lower, x)))


def _advance(
    box: Box, lane: Lane, point: jax.Array, score: jax.Array, found: Linear, enough: jax.Array
) -> Lane:
    was, eps, fresh = lane.private, jnp.finfo(point.dtype).eps, lane.ticks == 0
    outputs, limits = found.outputs, found.limits
    # Until fun is finite, only the constraints lead.
    had_value, has_value = jnp.isfinite(was.outputs[0]), jnp.isfinite(outputs[0])
    jacobian = (found.jacobian * box.scale).at[0].multiply(has_value.astype(point.dtype))
    s = jnp.where(box.scale > 0, (point - lane.x) / box.scale, 0)

    def penalty_of(merit: _Merit) -> Penalty:
        margin = jnp.minimum(merit.margin, (limits.upper - limits.lower) / 2)
        return Penalty(merit.multipliers, merit.weights, limits.lower + margin, limits.upper - margin)

    penalty = penalty_of(was)
    gain = jnp.where(had_value, (was.outputs[0] - outputs[0]) / was.unit, 0) - penalty.rise(
        was.outputs[1:], outputs[1:]
    )
    noise = (
        4 * eps * (jnp.abs(jnp.where(had_value, was.outputs[0], 0)) / was.unit + _rounding(box, lane.x, was))
    )
    finite = jnp.all(jnp.isfinite(outputs[1:]))
    begins = fresh | (finite & has_value & ~had_value)
    taken = begins | (finite & (has_value | ~had_value) & (gain > -noise))
    walled = ~finite | ~has_value

    force = penalty.force(jnp.where(taken, outputs, was.outputs)[1:])
    y = dot((jacobian - was.jacobian).T, jnp.concatenate([1 / was.unit[None], force]))
    telling = ~begins & (taken | (~walled & (K.REFUSED > 0))) & (jnp.max(jnp.abs(s)) > eps**0.75)
    good = gain + noise > 0.25 * was.promised
    braked = jnp.maximum(K.BRAKING * was.damping, was.promised / dot(was.step, was.step))
    beyond = jnp.maximum(limits.lower - outputs[1:], outputs[1:] - limits.upper)
    slack = jnp.minimum(was.outputs[1:] - limits.lower, limits.upper - was.outputs[1:])
    retreat = jnp.where(jnp.isfinite(beyond), 2 * beyond, slack / 2)
    now = was._replace(
        outputs=jnp.where(taken, outputs, was.outputs),
        jacobian=jnp.where(taken, jacobian, was.jacobian),
        unit=jnp.where(begins, _slopes(jacobian)[0], was.unit),
        hessian=bfgs_update(was.hessian, s, y, telling),
        damping=jnp.where(
            taken, jnp.where(good & ~begins, K.EASING, 1) * was.damping, jnp.nan_to_num(braked)
        ),
        margin=jnp.where(
            walled & (retreat > was.margin), retreat, jnp.where(taken, was.margin / 4, was.margin)
        ),
        age=was.age + 1,
    )
    x, score = select(taken, (point, score), (lane.x, lane.value))
    lane = lane._replace(
        x=x, value=score, first_value=jnp.where(fresh, outputs[0], lane.first_value), ticks=lane.ticks + 1
    )

    now, stuck = _update_multipliers(now, force, begins, taken, was.promised, noise)
    penalty = penalty_of(now)
    values, slopes = now.outputs[1:], now.jacobian[1:]
    step, promised = best_step(
        now.jacobian[0] / now.unit, now.hessian, now.damping, values, slopes, penalty, room(box, lane)
    )

    # What is left to gain: by the step, and by closing the gaps that the multipliers put a price on.
    force = penalty.force(values)
    gaps = jnp.where(force != 0, values - jnp.where(force > 0, limits.upper, limits.lower), 0)
    left, enough = promised + dot(jnp.abs(force), jnp.abs(gaps)), jnp.maximum(enough / now.unit, noise)
    settled = (
        jnp.isfinite(feasible_only(score))
        & (left <= enough)
        & ((gain <= 10 * enough) | ~taken | (promised == 0))
    )
    jammed = now.damping > 1 / eps
    lost = ~jnp.all(jnp.isfinite(values))
    return lane._replace(
        done=settled | stuck | jammed | lost,
        walled=jammed & walled,
        private=now._replace(step=step, promised=promised),
    )


def _slopes(jacobian: jax.Array) -> jax.Array:
    """The length of each row, or 1 where it is zero."""
    size = jnp.max(jnp.abs(jacobian), axis=1)
    return jnp.where(size > 0, size * jnp.linalg.norm(jacobian / size[:, None], axis=1), 1)


def _rounding(box: Box, x: jax.Array, merit: _Merit) -> jax.Array:
    """How much of the merit, in units of eps, the rounding of x can hide."""
    sizes = dot(jnp.abs(merit.jacobian), jnp.where(box.scale > 0, jnp.abs(x) / box.scale, 0))
    return sizes[0] / merit.unit + dot(jnp.abs(merit.multipliers), sizes[1:])


def _update_multipliers(
    merit: _Merit,
    force: jax.Array,
    begins: jax.Array,
    taken: jax.Array,
    promised: jax.Array,
    noise: jax.Array,
) -> tuple[_Merit, jax.Array]:
    """Once the merit is nearly minimised, the forces become the multipliers.

    If the constraints have not come much closer since the last time, the penalty stiffens. Returns too
    whether it can stiffen no more.
    """
    most = jnp.finfo(force.dtype).eps ** -0.5
    slopes = _slopes(merit.jacobian)
    lag = (force - merit.multipliers) / merit.weights
    due = (promised <= K.SOLVED * dot(merit.weights * lag, lag) + noise) | (merit.age >= K.LONGEST_STAY)
    miss = jnp.max(jnp.abs(lag) / slopes[1:])
    slow = miss >= K.SLOW * merit.miss
    stiffness = jnp.where(
        slow & (miss > 0), jnp.minimum(K.STIFFENING * merit.stiffness, most), merit.stiffness
    )
    updated = select(
        due & ~begins,
        (force, stiffness, miss, 0),
        (merit.multipliers, merit.stiffness, merit.miss, merit.age),
    )
    multipliers, stiffness, miss, age = updated
    weights = jnp.where(
        begins | (due & (K.RESCALE > 0)),
        stiffness / slopes[1:] ** 2,
        merit.weights * stiffness / merit.stiffness,
    )
    stuck = due & slow & (merit.stiffness >= most)
    return merit._replace(
        multipliers=multipliers, weights=weights, stiffness=stiffness, miss=miss, age=age
    ), stuck
