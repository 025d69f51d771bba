"""A projected descent as a state machine that takes one trial point a tick.

Directions and gradients are in units of each coordinate's range, but x stays in the user's own
units, so that no precision is lost. A coordinate that spans decades can move on a log scale.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxfr._src.core.box import Box
from jaxfr._src.core.trees import select
from jaxfr._src.descent.conjugate import largest
from jaxfr._src.descent.directions import Rule, Secant, dot

ARMIJO = 1e-4
FIRST_STEP = 0.1  # of the range


class Lane(NamedTuple):
    x: jax.Array
    value: jax.Array  # inf until the start has been evaluated
    grad: jax.Array
    step: jax.Array  # the next trial is this far from x
    log_range: jax.Array | None  # log(upper / lower) where x moves on a log scale, else 0
    memory: Any
    informed: jax.Array  # whether `memory` holds curvature from this descent
    stretch: jax.Array  # lengthens steps over ground that curves the wrong way
    first_value: jax.Array  # at the start of the descent
    gain: jax.Array  # what the last accepted step gained
    ticks: jax.Array
    done: jax.Array


def start(x: jax.Array, log_range: jax.Array | None, memory: Any) -> Lane:
    inf, no, zero = jnp.full((), jnp.inf, x.dtype), jnp.zeros((), bool), jnp.zeros_like(x)
    return Lane(
        x, inf, zero, zero, log_range, memory, no, jnp.ones_like(inf), inf, inf, jnp.zeros((), jnp.int32), no
    )


def trial_point(box: Box, lane: Lane) -> jax.Array:
    move = lane.step * box.scale
    if lane.log_range is not None:
        move = jnp.where(lane.log_range != 0, lane.x * jnp.expm1(lane.step * lane.log_range), move)
    return box.clip(lane.x + move)


def advance(
    box: Box,
    rule: Rule,
    lane: Lane,
    trial: jax.Array,
    value: jax.Array,
    grad: jax.Array,
    tolerance: jax.Array,
) -> Lane:
    """Take the trial point or shorten the step, and judge whether the descent is over.

    It is over when neither the last step nor the next is worth `tolerance`, or at the dtype's limit.
    """
    s, grad = _in_lane_units(box, lane, trial, grad)
    slope, fresh = dot(lane.grad, s), lane.ticks == 0
    accept = fresh | ((value < lane.value) & (value <= lane.value + ARMIJO * slope))
    blocked = box.blocked(trial, -grad)
    free_grad = jnp.where(blocked, 0, grad)

    secant = _secant(s, jnp.where(blocked & (s == 0), 0, grad - lane.grad), accept & ~fresh, ~lane.informed)
    memory, step = rule.step(lane.memory, secant, free_grad)
    step = jnp.where(blocked | box.blocked(trial, step), 0, step)
    informed = (lane.informed | secant.usable) & (dot(step, free_grad) < 0)
    stretch = jnp.where(secant.usable | fresh, 1, 3 * lane.stretch)
    blind_length = jnp.where(fresh, FIRST_STEP, 3 * jnp.max(jnp.abs(s)))
    step = jnp.where(informed, stretch * step, -blind_length * (free_grad / largest(free_grad)))
    step = step / jnp.maximum(jnp.max(jnp.abs(step)) / _longest(box, trial), 1)

    moved = (trial, value, grad, step, informed, stretch, lane.value - value)
    shorter = lane.step * _shortening(lane, s, slope, value - lane.value, dot(grad, s))
    stayed = (lane.x, lane.value, lane.grad, shorter, lane.informed, jnp.ones_like(stretch), lane.gain)
    x, value, grad, step, informed, stretch, gain = select(accept, moved, stayed)
    memory = select(accept, memory, lane.memory)
    lane = lane._replace(
        x=x,
        value=value,
        grad=grad,
        step=step,
        memory=memory,
        informed=informed,
        stretch=stretch,
        first_value=jnp.where(fresh, value, lane.first_value),
        gain=gain,
        ticks=lane.ticks + 1,
    )
    return lane._replace(done=_is_over(box, lane, tolerance))


def _in_lane_units(box: Box, lane: Lane, trial: jax.Array, grad: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The move that clipping and rounding left, and the gradient at its end."""
    s, unit = jnp.where(box.scale > 0, (trial - lane.x) / box.scale, 0), box.scale
    if lane.log_range is not None:
        s = jnp.where(lane.log_range != 0, jnp.log1p((trial - lane.x) / lane.x) / lane.log_range, s)
        unit = jnp.where(lane.log_range != 0, trial * lane.log_range, unit)
    limit = jnp.finfo(grad.dtype).max / (8 * len(grad))
    return s, jnp.clip(grad * unit, -limit, limit)


def _secant(s: jax.Array, y: jax.Array, taken: jax.Array, first: jax.Array) -> Secant:
    size = largest(y)
    y = y / size
    sy = dot(s, y)
    gamma = sy / dot(y, y) / size
    return Secant(s, y, size, sy, gamma, taken & (gamma > 0) & jnp.isfinite(gamma + 1 / sy), first)


def _longest(box: Box, x: jax.Array) -> jax.Array | float:
    """One range; or on an open side, a few times the way already come."""
    if box.guess is None:
        return 1.0
    return jnp.maximum(1, 8 * jnp.max(jnp.where(box.scale > 0, jnp.abs(x - box.guess) / box.scale, 0)))


def _shortening(
    lane: Lane, s: jax.Array, slope: jax.Array, rise: jax.Array, end_slope: jax.Array
) -> jax.Array:
    """The share of a refused step to try next: the minimum of the cubic through both its ends."""
    rise, end_slope = rise / -slope, end_slope / -slope
    bend = end_slope - 1 - 3 * rise
    root = jnp.sqrt(bend**2 + end_slope)
    cubic = 1 - (end_slope + root - bend) / (end_slope + 1 + 2 * root)
    quadratic = 0.5 / (1 + rise)
    share = jnp.where(cubic < quadratic, cubic, 0.5 * (cubic + quadratic))
    share = jnp.clip(jnp.where(share > 0, share, jnp.where(quadratic > 0, quadratic, 0.2)), 0.02, 0.6)
    # Stop at the first wall on the way back, or the descent creeps up to it and never lands.
    wall = jnp.min(jnp.where(s != 0, s / lane.step, 1))
    return jnp.where((wall < 0.9) & (share < wall) & (wall < 10 * share), 1.001 * wall, share)


def _is_over(box: Box, lane: Lane, tolerance: jax.Array) -> jax.Array:
    eps = jnp.finfo(lane.x.dtype).eps
    promised = -dot(lane.grad, lane.step)
    unit = box.scale if lane.log_range is None else jnp.where(lane.log_range != 0, jnp.abs(lane.x), box.scale)
    resolvable = jnp.any(jnp.abs(lane.step) * unit > eps * (jnp.abs(lane.x) + eps**0.5 * unit))
    settled = lane.informed & (promised <= tolerance) & (lane.gain <= 10 * tolerance)
    return ~(promised > 0.25 * eps * jnp.abs(lane.value)) | ~resolvable | settled
