"""Finite differences: one stencil, which takes its step from the function and knows when it has failed.

Two neighbours give two slopes. If they differ, the step is wider than a feature of the function, or so
narrow that its noise shows. A coordinate is then tried with other steps, and keeps the best.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxfr._src.arrays.portable import Array, clip, finite_or, fold, namespace, select, while_loop
from jaxfr._src.problem.box import Box

# (2n, n) points and a record of what has been seen, to their (2n, m) outputs and the new record.
# A row of NaN is a place that is empty, and must not be evaluated.
Outputs = Callable[[Array, Any], tuple[Array, Any]]

SMALLEST_SIZE = 1e-3  # of the box: the first step shrinks with |x|, but only down to this
LADDER = np.array([0, 1, 2, -1]) / 5  # the steps against the first, as powers of eps
PASSES = len(LADDER)
STRAIGHT = 1e-2  # two slopes that agree to this share have a mean that is good to about its square
ROUNDINGS = 8  # a difference within so many of the output's shows nothing of the function
CHECKS = 2  # passes in which `measured` tests its steps
NEXT = 3  # times as long a step has another rounding and nine times the truncation, so it shows both
ROUGH = 0.03  # slopes that change by this share with the step would move a standard error as much


class Slopes(NamedTuple):
    slopes: Array  # (n, m)
    step: Array  # (n,)
    doubt: Array  # (n,): the share by which the two slopes may differ; inf if there is no slope
    evals: Array
    seen: Any


class Quality(NamedTuple):
    error: Array  # (n,): of each coordinate's slopes, as a share of them
    rough: Array  # (n,): whether they cannot be trusted
    evals: Array  # x among them


def first_step(box: Box, x: Array) -> Array:
    """It balances truncation and rounding, for a function that changes on the scale of x or of the box."""
    eps, size = np.finfo(x.dtype).eps, abs(x)
    step = eps ** (1 / 3) * clip(size, SMALLEST_SIZE * box.scale, box.scale)
    return namespace(step).maximum(step, eps ** (2 / 3) * size)  # a narrow box far from zero


def differences(
    outputs: Outputs, box: Box, x: Array, centre: Array, passes: int, seen: Any = None, strict: bool = False
) -> Slopes:
    """The slopes at x, whose outputs are `centre`, from at most so many `passes` of 2n points in the box.

    Both may have leading axes. Unless it is `strict`, it asks only as much as a descent needs.
    """
    xp, eps, first = namespace(x), np.finfo(x.dtype).eps, first_step(box, x)
    size, factors = abs(centre).max(-1, keepdims=True), xp.asarray(eps**LADDER, x.dtype)

    def attempt(carry: Any) -> Any:
        count, rung, best = carry
        step = xp.maximum(first * factors[xp.minimum(rung, PASSES - 1)], ROUNDINGS * eps * abs(x))
        found, bend = _once(outputs, box, x, centre, step, rung < PASSES if passes > 1 else None, best)
        rounding = ROUNDINGS * eps * size
        lost = bend <= rounding  # so a shorter step would be worse
        # At a minimum the slope vanishes and the bend does not. The step there is good if the bend is slight,
        # or if a shorter one gives the same slope; and else that step is best whose two slopes are nearest.
        slight = ~lost & (bend <= eps**0.5 * size) & (not strict)
        borne_out = lost & (abs(found.slopes - best.slopes).max(-1) * found.step <= rounding)
        borne_out &= (rung > 0) & (found.doubt < np.inf)
        level = (xp.minimum(found.doubt, best.doubt) > 1) & (xp.maximum(found.doubt, best.doubt) < np.inf)
        better = xp.where(level, _apart(found) < _apart(best), found.doubt < best.doubt) & ~borne_out
        if strict:  # slopes that share nothing have crossed a jump, and a flat function stays flat
            better &= found.doubt < 1
        best = Slopes._make((*select(better | (rung == 0), found[:3], best[:3]), *found[3:]))
        done = (best.doubt <= (STRAIGHT**2 if strict else STRAIGHT)) | slight | borne_out | ~xp.isfinite(size)
        rung = xp.maximum(rung + 1, (PASSES - 1) * lost.astype(np.int32))
        return count + 1, xp.where(done | ~box.continuous | (box.scale == 0), PASSES, rung), best

    slopes, evals = xp.zeros(x.shape + centre.shape[-1:], centre.dtype), xp.zeros(x.shape[:-1], np.int32)
    carry = np.int32(0), xp.zeros(x.shape, np.int32), Slopes(slopes, first, first, evals, seen)
    if passes == 1:
        return attempt(carry)[2]
    return while_loop(xp, lambda now: (now[0] < passes) & (now[1] < PASSES).any(), attempt, carry)[2]


def measured(outputs: Outputs, box: Box, x: Array, centre: Array, passes: int) -> tuple[Array, Quality]:
    """Slopes for error bars. With more than one pass, it takes up to `CHECKS` more to test them."""
    xp, eps = namespace(x), np.finfo(x.dtype).eps
    found = differences(outputs, box, x, centre, passes, strict=True)
    size, live = abs(found.slopes).max(-1), box.continuous & (found.doubt < np.inf)
    if passes == 1:
        rounding = ROUNDINGS * eps * abs(centre).max(-1, keepdims=True) / (found.step * size)
        error = xp.where(live, found.doubt**2 + rounding, 0)
        return found.slopes, Quality(error, error > ROUGH, 1 + found.evals)

    def change(last: Slopes, factor: Array) -> tuple[Slopes, Array]:
        again = _once(outputs, box, x, centre, factor * found.step, live, last)[0]
        return again, xp.where(live, finite_or(abs(again.slopes - found.slopes).max(-1) / size, 0), 0)

    # A solver inside the function may be smooth up close and still wrong, which only a long step shows.
    longest = clip(STRAIGHT / found.doubt, NEXT, eps ** LADDER[-1]).astype(x.dtype)
    last, changes = fold(xp, change, found, xp.stack([xp.full_like(x, NEXT), longest]))
    return found.slopes, Quality(changes[0], changes.max(0) > ROUGH, 1 + last.evals)


def _apart(found: Slopes) -> Array:
    return found.doubt * abs(found.slopes).max(-1)


def _once(
    outputs: Outputs, box: Box, x: Array, centre: Array, step: Array, live: Array | None, last: Slopes
) -> tuple[Slopes, Array]:
    """One pass along the coordinates that are `live`, or all; and how far the outputs bend from a line."""
    xp, n = namespace(x), x.shape[-1]
    step = xp.minimum(step, box.upper / 4 - box.lower / 4)
    # At a bound both neighbours lie on one side. Those of an integer are the next integers.
    moves = xp.stack([xp.where(x + step > box.upper, -2, 1), xp.where(x - step < box.lower, 2, -1)], -2)
    moves = moves.astype(x.dtype) * step[..., None, :]
    if box.integer is not None:
        moves = xp.where(box.integer, np.array([[1], [-1]], x.dtype), moves)
    here = x[..., None, :]
    ends = box.clip(here + moves)
    moves, used = (
        ends - here,
        xp.ones(ends.shape, bool) if live is None else live[..., None, :] & (ends != here),
    )
    points = xp.where(np.eye(n, dtype=bool), ends[..., None], here[..., None, :])
    values, seen = outputs(
        xp.where(used[..., None], points, np.nan).reshape(*x.shape[:-1], 2 * n, n), last.seen
    )

    rises = values.reshape(*ends.shape, -1) - centre[..., None, None, :]
    one, other = xp.moveaxis(xp.where(moves[..., None] == 0, 0, rises / moves[..., None]), -3, 0)
    near, far = xp.moveaxis(moves, -2, 0)
    weight = xp.where(far == 0, 1, xp.where(near == 0, 0, finite_or(far / (far - near), 1)))[..., None]
    slopes, apart = (weight * one + (1 - weight) * other).astype(centre.dtype), abs(one - other).max(-1)
    rounding = np.finfo(x.dtype).eps * abs(centre).max(-1, keepdims=True) / step
    doubt = xp.where(used.all(-2), finite_or((apart + rounding) / abs(slopes).max(-1), np.inf), np.inf)
    evals = last.evals + used.sum((-2, -1), dtype=np.int32)
    return Slopes(slopes, step, doubt.astype(x.dtype), evals, seen), apart * step
