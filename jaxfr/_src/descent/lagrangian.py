"""A descent along constraints: the method of multipliers, one trial point a tick.

Each lane has its own multipliers and penalty. Steps are in units of each coordinate's range, and the
objective is in units of its slope at the start, so the user has nothing to scale.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxfr._src.descent.conjugate import norm
from jaxfr._src.descent.directions import dot, times
from jaxfr._src.descent.hessians import Hessian, bfgs_update, identity
from jaxfr._src.descent.lane import SLOWING, Lane, Tolerance, new_lane, room
from jaxfr._src.descent.subproblem import Penalty, best_step
from jaxfr._src.engine.objective import Objective
from jaxfr._src.engine.pointwise import Linear
from jaxfr._src.engine.tally import Tally
from jaxfr._src.problem.box import Box
from jaxfr._src.problem.feasibility import ROUNDINGS, excess, feasible_only
from jaxfr._src.problem.parts import Limits
from jaxfr._src.trees import select

FIRST_DAMPING = 4.0  # the first step is then a fifth of the range, and tends to stay in its basin
FACTOR = 4.0  # by which the damping, the stiffness and the margins change in one go
GOOD = 0.25  # the damping eases after a step that gained this share of its promise
FIRST_STIFFNESS = 30.0  # soft enough to cut across infeasible ground, which finds better basins
SOLVED = 0.1  # the merit is minimised once a step promises this share of what the multipliers' lag costs,
LONGEST_STAY = 8  # or after this many ticks
NEAR, TRUE = 0.03, 0.8  # the end is near once a step this short, this near the limits, keeps its promise
STIFFEST = 10  # over the step's length: more would refuse good steps along a curved limit (Maratos effect)
# A step goes this share of the way to a bound until it is this near, since slopes can vanish on one.
TO_BOUND, LANDING = 0.9, 1e-4
# fun has jumped if a step this short raised it this many times what its slopes allow.
AT_JUMP, JUMP = 1e-4, 10


class _Prices(NamedTuple):
    multipliers: jax.Array
    weights: jax.Array
    stiffness: jax.Array  # the weight of a constraint whose slope is 1
    miss: jax.Array  # how far the last update found the constraints from being met, in ranges
    age: jax.Array  # ticks since then


class _Merit(NamedTuple):
    outputs: jax.Array  # the value and the constraints at x
    jacobian: jax.Array  # theirs, per range
    lengths: jax.Array  # of its rows, or 1 where they are zero
    away: jax.Array  # how far x is from the furthest limit that it breaks, in ranges
    unit: jax.Array  # of the objective
    hessian: Hessian
    damping: jax.Array
    prices: _Prices
    margin: jax.Array  # how far inside its limits each constraint aims, where something is NaN outside
    pinned: jax.Array  # the coordinate that is held for fear of a jump in fun, or -1
    step: jax.Array
    promised: jax.Array
    foreseen: jax.Array  # the forces that the model expects after the step

    def penalty(self, limits: Limits) -> Penalty:
        margin = jnp.minimum(self.margin, (limits.upper - limits.lower) / 2)
        return Penalty(
            self.prices.multipliers, self.prices.weights, limits.lower + margin, limits.upper - margin
        )


@dataclasses.dataclass(frozen=True)
class LagrangianDescent:
    rows: int  # scalar constraints

    def start(self, box: Box, x: jax.Array, alternate: jax.Array, held: jax.Array | None) -> Lane:
        one, rows = jnp.ones((), x.dtype), jnp.zeros(self.rows, x.dtype)
        merit = _Merit(
            outputs=jnp.full(1 + self.rows, jnp.nan, x.dtype),
            jacobian=jnp.zeros((1 + self.rows, len(x)), x.dtype),
            lengths=jnp.ones(1 + self.rows, x.dtype),
            away=one,
            unit=one,
            hessian=identity(x, self.rows),
            damping=FIRST_DAMPING * one,
            prices=_Prices(rows, rows + 1, FIRST_STIFFNESS * one, jnp.inf * one, jnp.int32(0)),
            margin=rows,
            pinned=jnp.int32(-1),
            step=jnp.zeros_like(x),
            promised=one,
            foreseen=rows,
        )
        return new_lane(x, held, merit)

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
    """Move to the trial point or stay, learn from it, update the prices, and choose the next step."""
    was, limits, eps = lane.private, found.limits, jnp.finfo(point.dtype).eps
    had_value, has_value = jnp.isfinite(was.outputs[0]), jnp.isfinite(found.outputs[0])
    finite = jnp.all(jnp.isfinite(limits.values))
    # Until fun is finite only the constraints lead, and then the descent begins afresh.
    begins = (lane.ticks == 0) | (finite & has_value & ~had_value)
    jacobian = (found.jacobian * box.scale).at[0].multiply(has_value.astype(point.dtype))
    fall = jnp.where(had_value, (was.outputs[0] - found.outputs[0]) / was.unit, 0)
    gain, noise = fall - was.penalty(limits).rise(was.outputs[1:], limits.values), _noise(box, lane.x, was)
    s = jnp.where(box.scale > 0, (point - lane.x) / box.scale, 0)
    lengths, beyond = _lengths(jacobian), excess(limits)
    away = jnp.max(jnp.where(beyond > 0, beyond / lengths[1:], 0))
    # No step can take a limit further off than its own length. If one seems to, a slope has vanished.
    lost = away > JUMP * (was.away + norm(s))
    taken = begins | (finite & (has_value | ~had_value) & (gain > -noise) & ~lost)
    walled = ~(finite & has_value)

    trial = point, score, found.outputs, jacobian, jnp.where(lengths > 0, lengths, 1), away
    x, score, outputs, slopes, lengths, away = select(taken, trial, (lane.x, lane.value, *was[:4]))
    force = was.penalty(limits).force(outputs[1:])
    y = times(jnp.concatenate([1 / was.unit[None], was.foreseen]), jacobian - was.jacobian)
    eased = jnp.where(~begins & (gain + noise > GOOD * was.promised), was.damping / FACTOR, was.damping)
    braked = jnp.fmax(FACTOR * was.damping, was.promised / dot(was.step, was.step))
    # A jump, as at a price break, bars every step. So each coordinate in turn is held, to find the cause.
    explained = dot(abs(was.jacobian[0]) + abs(jacobian[0]), abs(s)) / was.unit + noise
    pins = ~taken & (jnp.max(jnp.abs(s)) < AT_JUMP) & (-fall > JUMP * explained) & (was.pinned + 1 < len(x))
    prices, stuck = _repriced(was.prices, force, lengths[1:], begins, was.promised - noise)
    closing = taken & ~begins & (gain + noise > TRUE * was.promised) & (jnp.maximum(norm(s), away) < NEAR)
    prices = select(closing, _as_foreseen(prices, was, lengths[1:], norm(s)), prices)
    now = was._replace(
        outputs=outputs,
        jacobian=slopes,
        lengths=lengths,
        away=away,
        unit=jnp.where(begins, lengths[0], was.unit),
        hessian=bfgs_update(
            was.hessian, s, y, ~begins & (taken | ~walled) & (jnp.max(jnp.abs(s)) > eps**0.75)
        ),
        damping=jnp.where(taken, eased, jnp.where(pins, FIRST_DAMPING, braked)),
        pinned=was.pinned + pins.astype(jnp.int32),
        prices=prices,
        margin=_margin(was, limits, taken, walled),
    )

    penalty = now.penalty(limits)
    step, promised = best_step(
        slopes[0] / now.unit,
        now.hessian,
        now.damping,
        outputs[1:],
        slopes[1:],
        penalty,
        _allowed(box, lane._replace(x=x), now.pinned),
    )
    # What is left to gain: by the step, and by closing the gaps that the multipliers put a price on.
    force = penalty.force(outputs[1:])
    gaps = jnp.where(force != 0, outputs[1:] - jnp.where(force > 0, limits.upper, limits.lower), 0)
    enough = jnp.maximum(enough / now.unit, noise)
    slowed = (gain <= SLOWING * enough) | ~taken | (promised == 0)
    settled = jnp.isfinite(feasible_only(score)) & slowed & (promised + dot(abs(force), abs(gaps)) <= enough)
    jammed = now.damping > 1 / eps
    done = settled | stuck | jammed | ~jnp.all(jnp.isfinite(outputs[1:]))
    first_value = jnp.where(lane.ticks == 0, outputs[0], lane.first_value)
    now = now._replace(
        step=step, promised=promised, foreseen=penalty.force(outputs[1:] + times(slopes[1:], step))
    )
    return Lane(x, score, first_value, lane.ticks + 1, done, jammed & walled, lane.held, now)


def _allowed(box: Box, lane: Lane, pinned: jax.Array) -> tuple[jax.Array, jax.Array]:
    held = jnp.arange(len(lane.x), dtype=pinned.dtype) == pinned
    down, up = (
        jnp.where(held, 0, jnp.where(abs(way) > LANDING, TO_BOUND * way, way)) for way in room(box, lane)
    )
    return down, up


def _lengths(jacobian: jax.Array) -> jax.Array:
    """Of each row, without overflow."""
    ones = jnp.ones(jacobian.shape[1], jacobian.dtype)
    size = times(jnp.abs(jacobian), ones)
    return size * jnp.sqrt(times((jacobian / jnp.where(size > 0, size, 1)[:, None]) ** 2, ones))


def _noise(box: Box, x: jax.Array, merit: _Merit) -> jax.Array:
    """How much of the merit the rounding of the value and of x can hide."""
    sizes = times(jnp.abs(merit.jacobian), jnp.where(box.scale > 0, jnp.abs(x) / box.scale, 0))
    of_value = (jnp.nan_to_num(jnp.abs(merit.outputs[0]), posinf=0) + sizes[0]) / merit.unit
    return ROUNDINGS * jnp.finfo(x.dtype).eps * (of_value + dot(jnp.abs(merit.prices.multipliers), sizes[1:]))


def _margin(was: _Merit, limits: Limits, taken: jax.Array, walled: jax.Array) -> jax.Array:
    """A trial that met a NaN moves the aim inside by twice its overshoot, or half the slack."""
    beyond = jnp.maximum(limits.lower - limits.values, limits.values - limits.upper)
    slack = jnp.minimum(was.outputs[1:] - limits.lower, limits.upper - was.outputs[1:])
    retreat = jnp.where(jnp.isfinite(limits.values), 2 * beyond, slack / 2)
    return jnp.where(
        walled & (retreat > was.margin), retreat, jnp.where(taken, was.margin / FACTOR, was.margin)
    )


def _repriced(
    prices: _Prices, force: jax.Array, slopes: jax.Array, begins: jax.Array, promised: jax.Array
) -> tuple[_Prices, jax.Array]:
    """Once the merit is nearly minimised, the forces become the multipliers.

    If the constraints have not come much closer since the last time, the penalty stiffens. Returns too
    whether it can stiffen no more, which would lose half the digits of the step.
    """
    most, lag = jnp.finfo(force.dtype).eps ** -0.5, (force - prices.multipliers) / prices.weights
    solved = promised <= SOLVED * dot(prices.weights * lag, lag)
    due = ~begins & (solved | (prices.age + 1 >= LONGEST_STAY))
    miss = jnp.max(jnp.abs(lag) / slopes)
    slow = (jnp.where(solved, FACTOR * miss, miss) >= prices.miss) & (miss > 0)
    stiffness = jnp.where(slow, jnp.minimum(FACTOR * prices.stiffness, most), prices.stiffness)
    idle = begins | ((force == 0) & (prices.multipliers == 0))  # so that a new weight changes no merit
    weights = jnp.where(idle, prices.stiffness / slopes**2, prices.weights)
    updated = _Prices(force, stiffness / slopes**2, stiffness, miss, jnp.zeros_like(prices.age))
    stuck = due & slow & (prices.stiffness >= most)
    return select(due, updated, prices._replace(weights=weights, age=prices.age + 1)), stuck


def _as_foreseen(prices: _Prices, was: _Merit, slopes: jax.Array, length: jax.Array) -> _Prices:
    """Near the end, each step's own forces become the multipliers, and so it converges as SQP does."""
    most = jnp.minimum(STIFFEST / length, jnp.finfo(length.dtype).eps ** -0.5)
    stiffness = jnp.maximum(prices.stiffness, jnp.minimum(2 * was.prices.stiffness, most))
    return _Prices(was.foreseen, stiffness / slopes**2, stiffness, prices.miss, jnp.zeros_like(prices.age))
