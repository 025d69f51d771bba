"""A projected descent that takes one trial point a tick, so that many can run in lockstep.

Directions and gradients are in units of each coordinate's range, but x stays in the user's own
units, so that no precision is lost. A coordinate that spans decades can move on a log scale.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxfr._src.descent.conjugate import largest
from jaxfr._src.descent.directions import FIRST_STEP, Rule, Secant, Trial, dot
from jaxfr._src.engine.objective import Objective
from jaxfr._src.engine.tally import Tally
from jaxfr._src.problem.box import Box
from jaxfr._src.trees import select

ARMIJO = 1e-4  # the usual share of the promised fall that a step must deliver
QUADRATIC = 0.1  # a refused trial still teaches its curvature if a parabola fits it this well
STRETCH = 3  # steps lengthen by this over ground that curves the wrong way
WIDEN, NARROW = 4, 0.7  # the next step's limit against this one's length, if it was taken or refused
SHORTEST, LONGEST = 0.02, 0.6  # the safeguards of backtracking, as shares of the refused step
SLOWING = 10  # a descent has settled only if its last gain was within this many tolerances

Tolerance = Callable[[Tally, jax.Array], jax.Array]  # from the lanes' values, the gain not worth a step


class Lane(NamedTuple):
    x: jax.Array
    value: jax.Array  # inf until the start has been evaluated
    first_value: jax.Array  # at the start
    ticks: jax.Array
    done: jax.Array
    walled: jax.Array  # whether a trial since the last move had no finite value
    held: Any  # the integers that it may not move, if there are any
    private: Any  # the rest of a descent's state


class _Slope(NamedTuple):
    grad: jax.Array
    step: jax.Array  # the next trial is this far from x
    log_range: jax.Array | None  # log(upper / lower) where x moves on a log scale, else 0
    memory: Any
    informed: jax.Array  # whether `memory` holds curvature from this descent
    stretch: jax.Array
    gain: jax.Array  # of the last step that was taken


def new_lane(x: jax.Array, held: jax.Array | None, private: Any) -> Lane:
    no, inf = jnp.zeros((), bool), jnp.full((), jnp.inf, x.dtype)
    return Lane(x, inf, inf, jnp.zeros((), jnp.int32), no, no, held, private)


def room(box: Box, lane: Lane) -> tuple[jax.Array, jax.Array]:
    """How far a lane may step down and up, in ranges."""
    moves = box.scale > 0 if lane.held is None else (box.scale > 0) & ~lane.held
    down, up = (jnp.where(moves, (side - lane.x) / box.scale, 0) for side in (box.lower, box.upper))
    return down, up


@dataclasses.dataclass(frozen=True)
class Backtracking:
    """Backtracking along the steps of a direction rule."""

    rule: Rule
    log_scales: bool
    curvature: bool = False  # whether the rule needs the Gauss-Newton Hessian

    def start(self, box: Box, x: jax.Array, on_log_scale: jax.Array, held: jax.Array | None) -> Lane:
        log_range = jnp.where(on_log_scale, box.log_range, 0) if self.log_scales else None
        zero, one = jnp.zeros_like(x), jnp.ones((), x.dtype)
        return new_lane(x, held, _Slope(zero, zero, log_range, self.rule.blank(x), one < 0, one, one))

    def tick(
        self, objective: Objective, tally: Tally, lanes: Lane, tolerance: Tolerance
    ) -> tuple[Tally, Lane]:
        """Try one point in every lane."""
        box = objective.box
        points = jax.vmap(lambda lane: _trial_point(box, lane))(lanes)
        evaluate = objective._with_curvatures if self.curvature else objective.values_and_grads
        tally, values, *derivatives = evaluate(tally, points)
        enough = tolerance(tally, jnp.minimum(values, lanes.value))
        return tally, jax.vmap(lambda *row: self._advance(box, *row))(
            lanes, enough, points, values, *derivatives
        )

    def _advance(
        self,
        box: Box,
        lane: Lane,
        tolerance: jax.Array,
        point: jax.Array,
        value: jax.Array,
        grad: jax.Array,
        curvature: jax.Array | None = None,
    ) -> Lane:
        """Move to the trial point or stay, learn from it, and choose the next step."""
        was, fresh = lane.private, lane.ticks == 0
        s, grad, curvature = _in_lane_units(box, lane, point, grad, curvature)
        slope, rise, end_slope, length = dot(was.grad, s), value - lane.value, dot(grad, s), jnp.max(abs(s))
        taken = fresh | ((rise < 0) & (rise <= ARMIJO * slope))
        walled, y = jnp.isinf(value) | (lane.walled & ~taken), grad - was.grad
        x, value, grad = select(taken, (point, value, grad), (lane.x, lane.value, was.grad))
        blocked = box.blocked(x, -grad) if lane.held is None else box.blocked(x, -grad) | lane.held
        free_grad = jnp.where(blocked, 0, grad)

        secant = _secant(s, jnp.where(blocked & (s == 0), 0, y))
        quadratic = jnp.abs(rise - (slope + end_slope) / 2) < QUADRATIC * (end_slope - slope)
        usable = True if self.curvature else secant.positive & ~fresh & (taken | quadratic)
        trial = Trial(s, slope, rise, taken, secant, usable, ~was.informed, ~blocked, curvature)
        memory, step = self.rule.step(was.memory, trial, free_grad)
        step = jnp.where(blocked | box.blocked(x, step), 0, step)
        informed = (was.informed | trial.usable) & (dot(step, free_grad) < 0)
        stretch = jnp.where(trial.usable | fresh | ~taken, 1, STRETCH * was.stretch)
        blind = jnp.where(fresh, FIRST_STEP, STRETCH * length) * (-free_grad / largest(free_grad))
        step = jnp.where(informed, stretch * step, blind)
        limit = jnp.where(taken, jnp.maximum(WIDEN * length, FIRST_STEP), NARROW * length)
        step = step / jnp.maximum(jnp.max(jnp.abs(step)) / limit, 1)

        renewed = taken | trial.usable
        now = _Slope(
            grad,
            jnp.where(renewed, step, was.step * _shortening(was.step, s, slope, rise, end_slope)),
            was.log_range,
            memory,
            jnp.where(renewed, informed, was.informed),
            stretch,
            jnp.where(taken, -rise, was.gain),
        )
        first_value, over = jnp.where(fresh, value, lane.first_value), _is_over(box, x, value, now, tolerance)
        return Lane(x, value, first_value, lane.ticks + 1, over, walled, lane.held, now)


def _trial_point(box: Box, lane: Lane) -> jax.Array:
    step, log_range = lane.private.step, lane.private.log_range
    move = step * box.scale
    if log_range is not None:
        move = jnp.where(log_range != 0, lane.x * jnp.expm1(step * log_range), move)
    return box.rounded(box.clip(lane.x + move))


def _in_lane_units(
    box: Box, lane: Lane, point: jax.Array, grad: jax.Array, curvature: Any
) -> tuple[jax.Array, jax.Array, Any]:
    """The move that clipping and rounding left, and the derivatives at its end."""
    s, unit = jnp.where(box.scale > 0, (point - lane.x) / box.scale, 0), box.scale
    if (log_range := lane.private.log_range) is not None:
        s = jnp.where(log_range != 0, jnp.log1p((point - lane.x) / lane.x) / log_range, s)
        unit = jnp.where(log_range != 0, point * log_range, unit)
    limit = jnp.finfo(grad.dtype).max / (8 * len(grad))  # so that sums of differences stay finite
    curvature = None if curvature is None else unit[:, None] * curvature * unit
    return s, jnp.clip(grad * unit, -limit, limit), curvature


def _secant(s: jax.Array, y: jax.Array) -> Secant:
    size = largest(y)
    y = y / size
    sy = dot(s, y)
    return Secant(y, size, sy, sy / dot(y, y) / size)


def _shortening(
    step: jax.Array, s: jax.Array, slope: jax.Array, rise: jax.Array, end_slope: jax.Array
) -> jax.Array:
    """The share of a refused step to try next: the minimum of the cubic through both its ends."""
    rise, end_slope = rise / -slope, end_slope / -slope
    bend = end_slope - 1 - 3 * rise
    root = jnp.sqrt(bend**2 + end_slope)
    cubic = 1 - (end_slope + root - bend) / (end_slope + 1 + 2 * root)
    quadratic = 0.5 / (1 + rise)
    share = jnp.where(cubic < quadratic, cubic, 0.5 * (cubic + quadratic))
    share = jnp.where(share > 0, share, jnp.where(quadratic > 0, quadratic, LONGEST / STRETCH))
    share = jnp.clip(share, SHORTEST, LONGEST)
    # Stop just past a bound that cut the step short, or the descent creeps up to it and never lands.
    bound = jnp.min(jnp.where(s != 0, s / step, 1))
    return jnp.where((bound < 0.9) & (share < bound) & (bound < 10 * share), 1.001 * bound, share)


def _is_over(box: Box, x: jax.Array, value: jax.Array, now: _Slope, tolerance: jax.Array) -> jax.Array:
    """Whether neither the last step nor the next is worth `tolerance`, or the dtype can show no more."""
    eps = jnp.finfo(x.dtype).eps
    promised = -dot(now.grad, now.step)
    unit = box.scale if now.log_range is None else jnp.where(now.log_range != 0, jnp.abs(x), box.scale)
    resolvable = jnp.any(jnp.abs(now.step) * unit > eps * (jnp.abs(x) + eps**0.5 * unit))
    settled = now.informed & (promised <= tolerance) & (now.gain <= SLOWING * tolerance)
    return ~(promised > eps / 4 * jnp.abs(value)) | ~resolvable | settled
