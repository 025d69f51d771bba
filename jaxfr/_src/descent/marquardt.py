"""The Levenberg-Marquardt descent, for sums of squares."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxfr._src.arrays.portable import (
    Array,
    clip,
    diagonal,
    dot,
    finite_or,
    largest,
    namespace,
    outer,
    possibly,
    restricted,
    solve_positive,
)
from jaxfr._src.descent import lanes as shared
from jaxfr._src.descent.lanes import ARMIJO, FIRST_STEP, SLOWING, Lanes, Tolerance
from jaxfr._src.evaluation.objective import Objective
from jaxfr._src.evaluation.tally import Tally
from jaxfr._src.problem.box import Box

FIRST_DAMPING = 0.1  # heavy enough that the first steps stay in the basin of their start
EASING = 0.1  # the damping falls by at most this after a step that went as predicted
STIFFENING = 4  # and rises by this after a refusal
# Damping hides the slope of a long valley. So once steps gain less than this share of the value, it falls
# to the share that they gain, and only with less than this is a smaller promise believed.
ENDGAME = 1e-6
CREASED_AFTER = 12  # ticks, by which a smooth descent has learnt its damping
SUDDEN = 8  # times what the Jacobian foretold: a slope that changes by this much has crossed a kink
NEAREST = 0.01  # of such a step: the next aims no nearer, since the kink may be curved
FADING = 0.7  # of a crease, for each step that is taken, in case the descent has left it
ON_KINK = 1e-8  # of the value: a kink has no flat bottom, so a descent ends on one with this much left
NOISE = 16  # roundings of the value: a step that is refused for less than this ends the descent


class _Quadratic(NamedTuple):
    grad: Array
    curvature: Array
    step: Array  # the next trial is this far from x
    log_range: Array | None
    damping: Array
    gain: Array  # of the last step that was taken
    crease: Array  # its outer product is curvature that the Jacobian does not show, as across a kink


@dataclasses.dataclass(frozen=True)
class LevenbergMarquardt:
    """Solves (JᵀWJ + damping·D)·step = −gradient, with Nielsen's (1999) rule for the damping."""

    log_scales: bool

    def start(self, box: Box, x: Array, on_log_scale: Array, frozen: Array | None) -> Lanes:
        log_range = shared.log_ranges(box, on_log_scale) if self.log_scales else None
        zero, one = box.xp.zeros_like(x), box.xp.ones(len(x), x.dtype)
        return Lanes.at(
            x, frozen, _Quadratic(zero, outer(zero, zero), zero, log_range, FIRST_DAMPING * one, one, zero)
        )

    def tick(
        self, objective: Objective, tally: Tally, lanes: Lanes, tolerance: Tolerance
    ) -> tuple[Tally, Lanes]:
        box, xp, was, fresh = objective.box, objective.xp, lanes.private, lanes.ticks == 0
        points = shared.trial_points(box, lanes.x, was.step, was.log_range)
        tally, values, grads, curvatures = objective.with_curvatures(tally, points)
        s, grads, unit = shared.in_lane_units(box, lanes.x, was.step, points, grads, was.log_range)
        curvatures = finite_or(unit[..., :, None] * curvatures * unit[..., None, :], 0)

        # Move to the trial point, or stay. The damping follows how well the model foretold its value.
        slope, rise = dot(was.grad, s), values - lanes.value
        taken = fresh | ((rise < 0) & (rise <= ARMIJO * slope))
        x, grad = xp.where(taken[:, None], points, lanes.x), xp.where(taken[:, None], grads, was.grad)
        value = xp.where(taken, values, lanes.value)
        curvature = xp.where(taken[:, None, None], curvatures, was.curvature)
        ratio = rise / (slope + dot(s, dot(was.curvature, s[:, None])) / 2)
        factor = xp.where(taken, finite_or(clip(1 - (2 * ratio - 1) ** 3, EASING, 2), 1), STIFFENING)
        crease, crossed = _creased(was, s, grads, rise, taken, lanes.ticks)
        factor = xp.where(crossed, 1, factor)
        ending = taken & (ratio > 0.5) & (-rise < ENDGAME * value)
        damping = xp.minimum(was.damping * factor, xp.where(ending, -rise / value, np.inf))
        damping = xp.where(fresh, was.damping, xp.maximum(damping, np.finfo(x.dtype).eps ** 2))

        blocked, length = shared.stuck(box, lanes, x, grad), abs(s).max(-1)
        step = box.project(x, damped_step(grad, curvature, damping, ~blocked, crease))
        if possibly(uphill := ~(dot(step, grad) < 0)):  # a bound has cut too much of it away
            downhill = xp.where(blocked, 0, -grad)
            step = xp.where(uphill[:, None], FIRST_STEP * (downhill / largest(downhill)[:, None]), step)
        step = shared.within_trust(step, length, taken)
        gain = xp.where(taken, -rise, was.gain)
        now = _Quadratic(grad, curvature, step, was.log_range, damping, gain, crease)

        enough, promised = tolerance(tally, value), -dot(grad, step)
        slowed = (enough > ENDGAME * value) & (now.gain <= SLOWING * enough)
        settled = ~uphill & (promised <= enough) & (slowed | (damping < ENDGAME))
        settled |= ~taken & (xp.maximum(promised, rise) < NOISE * np.finfo(x.dtype).eps * value)
        settled |= crossed & (xp.maximum(promised, rise) < ON_KINK * value)
        done = settled | shared.exhausted(box, x, value, step, promised, was.log_range)
        first_value = xp.where(fresh, value, lanes.first_value)
        walled = (values == np.inf) | (lanes.walled & ~taken)
        return tally, Lanes(x, value, first_value, lanes.ticks + 1, done, walled, lanes.frozen, now)


def _creased(
    was: _Quadratic, s: Array, grads: Array, rise: Array, taken: Array, ticks: Array
) -> tuple[Array, Array]:
    """The curvature that aims at a kink which a refused step has crossed, and whether it has.

    Damping would shorten the steps along the kink too, so that the descent crawled.
    """
    xp = namespace(s)
    if not possibly(ticks >= CREASED_AFTER):
        return was.crease, taken & False
    foretold = dot(was.curvature, s[:, None])
    jump = grads - was.grad - foretold
    turn, bend, slope = dot(jump, s), dot(foretold, s), dot(was.grad, s)
    crossed = ~taken & (ticks >= CREASED_AFTER) & (turn > SUDDEN * bend)
    share = clip(1 - (rise - slope - bend / 2) / turn, NEAREST, 1)  # of the step, where the two sides meet
    across = finite_or(jump * (xp.sqrt(xp.maximum(turn, -slope / share)) / turn)[:, None], 0)
    return xp.where(
        crossed[:, None], across, xp.where(taken[:, None], FADING * was.crease, was.crease)
    ), crossed


def damped_step(
    grad: Array, curvature: Array, damping: Array, free: Array, crease: Array | None = None
) -> Array:
    """D lies between Marquardt's diagonal, which lets a parameter that barely matters fly off to a bound,
    and Levenberg's identity, which all but freezes it."""
    xp, size = namespace(grad), largest(diagonal(curvature))[:, None]
    share = diagonal(curvature) / size
    ridge = damping[:, None] * xp.sqrt(share) + 4 * np.finfo(grad.dtype).eps * share
    free = free & (share > 0)
    if crease is not None and possibly(crease):
        curvature = curvature + outer(crease, crease)
    matrix = restricted(curvature / size[:, None], free, ridge)
    return solve_positive(matrix, xp.where(free, -grad / size, 0)[:, :, None])[:, :, 0]
