"""Projected descents that take one trial point a tick, so that many can run in lockstep.

Steps and gradients are in units of each coordinate's range, but x stays in the user's own units, so
that no precision is lost. A coordinate that spans decades can move on a log scale.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxfr._src.arrays.portable import Array, clip, namespace, possibly
from jaxfr._src.evaluation.tally import Tally
from jaxfr._src.problem.box import Box

FIRST_STEP = 0.1  # of the range: how far a descent trusts a direction before it has met any curvature
ARMIJO = 1e-4  # the usual share of the promised fall that a step must deliver
WIDEN, NARROW = 4, 0.7  # the next step's limit against this one's length, if it was taken or refused
LEAST_STEP = 1.25  # roundings of x: a shorter step, once narrowed, can round back to itself for ever
SLOWING = 10  # a descent has settled only if its last gain was within this many tolerances

Tolerance = Callable[[Tally, Array], Array]  # from the lanes' values, the gain not worth a step


class Lanes(NamedTuple):
    """One descent in each row."""

    x: Array
    value: Array  # inf until the start has been evaluated
    first_value: Array  # at the start
    ticks: Array
    done: Array
    walled: Array  # whether a trial since the last move had no finite value
    frozen: Any  # the coordinates that it may not move, if there can be any
    private: Any  # the rest of a descent's state

    @staticmethod
    def at(x: Array, frozen: Array | None, private: Any) -> "Lanes":
        xp = namespace(x)
        no, inf = xp.zeros(len(x), bool), xp.full(len(x), np.inf, x.dtype)
        return Lanes(x, inf, inf, xp.zeros(len(x), np.int32), no, no, frozen, private)


def log_ranges(box: Box, on_log_scale: Array) -> Array:
    """For each lane: log(upper / lower) where x is to move on a log scale, else 0."""
    return box.xp.where(on_log_scale[:, None], box.log_range, 0)


def trial_points(box: Box, x: Array, step: Array, log_range: Array | None) -> Array:
    move = step * box.scale
    if log_range is not None and possibly(log_range):
        move = box.xp.where(log_range != 0, x * box.xp.expm1(step * log_range), move)
    return box.rounded(box.clip(x + move))


def moved(box: Box, x: Array, step: Array, points: Array) -> Array:
    """The move to `points`, in ranges. Where a coordinate wraps, its step may go round many times."""
    s = (points - x) / box.unit
    return box.xp.where(box.periodic & (box.scale > 0), step, s) if box.wraps else s


def in_lane_units(
    box: Box, x: Array, step: Array, points: Array, grads: Array, log_range: Array | None
) -> tuple[Array, Array, Array]:
    """The move that clipping and rounding left, the gradient at its end, and the units there."""
    xp = box.xp
    s, unit = moved(box, x, step, points), box.scale
    if log_range is not None and possibly(log_range):
        s = xp.where(log_range != 0, xp.log1p((points - x) / x) / log_range, s)
        unit = xp.where(log_range != 0, points * log_range, unit)
    limit = np.finfo(x.dtype).max / (8 * x.shape[1])  # so that sums of differences stay finite
    return s, clip(grads * unit, -limit, limit), unit


def stuck(box: Box, lanes: Lanes, x: Array, grad: Array) -> Array:
    """The coordinates that cannot move downhill."""
    blocked = box.blocked(x, -grad)
    return blocked if lanes.frozen is None else blocked | lanes.frozen


def within_trust(step: Array, last_length: Array, taken: Array) -> Array:
    """The step, shortened to what the last one's fate allows."""
    xp = namespace(step)
    limit = xp.where(taken, xp.maximum(WIDEN * last_length, FIRST_STEP), NARROW * last_length)
    return step / xp.maximum(abs(step).max(-1) / limit, 1)[:, None]


def exhausted(
    box: Box, x: Array, value: Array, step: Array, promised: Array, log_range: Array | None
) -> Array:
    """Whether the dtype can show neither the next step, nor the fall that it promises."""
    eps, size, unit = np.finfo(x.dtype).eps, abs(x), box.scale
    if log_range is not None and possibly(log_range):
        unit = box.xp.where(log_range != 0, size, unit)
    resolvable = (abs(step) * unit > LEAST_STEP * eps * (size + eps**0.5 * unit)).any(-1)
    return ~(resolvable & (promised > eps / 4 * abs(value)))
