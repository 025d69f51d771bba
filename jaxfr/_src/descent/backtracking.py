"""A line search along the steps of a direction rule, one trial point a tick."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxfr._src.arrays.portable import Array, clip, dot, largest, namespace, possibly
from jaxfr._src.descent import lanes as shared
from jaxfr._src.descent.directions import Rule, Secant, Trial
from jaxfr._src.descent.lanes import ARMIJO, FIRST_STEP, SLOWING, Lanes, Tolerance
from jaxfr._src.evaluation.objective import Objective
from jaxfr._src.evaluation.tally import Tally
from jaxfr._src.problem.box import Box

QUADRATIC = 0.1  # a refused trial still teaches its curvature if a parabola fits it this well
STRETCH = 3  # steps lengthen by this over ground that curves the wrong way
SHORTEST, LONGEST = 0.02, 0.6  # the safeguards of backtracking, as shares of the refused step


class _Slope(NamedTuple):
    grad: Array
    step: Array  # the next trial is this far from x
    log_range: Array | None
    memory: Any
    informed: Array  # whether `memory` holds curvature from this descent
    stretch: Array
    gain: Array  # of the last step that was taken


@dataclasses.dataclass(frozen=True)
class Backtracking:
    rule: Rule
    log_scales: bool

    def start(self, box: Box, x: Array, on_log_scale: Array, frozen: Array | None) -> Lanes:
        log_range = shared.log_ranges(box, on_log_scale) if self.log_scales else None
        zero, one = box.xp.zeros_like(x), box.xp.ones(len(x), x.dtype)
        return Lanes.at(x, frozen, _Slope(zero, zero, log_range, self.rule.blank(x), one < 0, one, one))

    def tick(
        self, objective: Objective, tally: Tally, lanes: Lanes, tolerance: Tolerance
    ) -> tuple[Tally, Lanes]:
        box, xp, was, fresh = objective.box, objective.xp, lanes.private, lanes.ticks == 0
        points = shared.trial_points(box, lanes.x, was.step, was.log_range)
        tally, values, grads = objective.with_gradients(tally, points)
        s, grads, _ = shared.in_lane_units(box, lanes.x, was.step, points, grads, was.log_range)

        # Move to the trial point, or stay.
        slope, rise, end_slope = dot(was.grad, s), values - lanes.value, dot(grads, s)
        taken = fresh | ((rise < 0) & (rise <= ARMIJO * slope))
        x, grad = xp.where(taken[:, None], points, lanes.x), xp.where(taken[:, None], grads, was.grad)
        value = xp.where(taken, values, lanes.value)

        # Learn from it either way, and choose the next step.
        blocked = shared.stuck(box, lanes, x, grad)
        secant = Secant.of(s, xp.where(blocked & (s == 0), 0, grads - was.grad))
        quadratic = abs(rise - (slope + end_slope) / 2) < QUADRATIC * (end_slope - slope)
        trial = Trial(secant, taken, secant.positive & ~fresh & (taken | quadratic), ~was.informed)
        now = self._directed(box, was, trial, x, xp.where(blocked, 0, grad), blocked, fresh)
        now = now._replace(grad=grad, gain=xp.where(taken, -rise, was.gain))
        if possibly(backtracks := ~(taken | trial.usable)):
            shorter = was.step * _shortening(was.step, s, slope, rise, end_slope)[:, None]
            step = xp.where(backtracks[:, None], shorter, now.step)
            now = now._replace(step=step, informed=xp.where(backtracks, was.informed, now.informed))

        enough, promised = tolerance(tally, xp.minimum(values, lanes.value)), -dot(grad, now.step)
        settled = now.informed & (promised <= enough) & (now.gain <= SLOWING * enough)
        done = settled | shared.exhausted(box, x, value, now.step, promised, now.log_range)
        first_value = xp.where(fresh, value, lanes.first_value)
        walled = (values == np.inf) | (lanes.walled & ~taken)
        return tally, Lanes(x, value, first_value, lanes.ticks + 1, done, walled, lanes.frozen, now)

    def _directed(
        self, box: Box, was: _Slope, trial: Trial, x: Array, grad: Array, blocked: Array, fresh: Array
    ) -> _Slope:
        """The rule's next step; or steepest descent, until the rule has a step that leads downhill."""
        xp, length = box.xp, abs(trial.secant.s).max(-1)
        memory, step = self.rule.step(was.memory, trial, grad)
        step = xp.where(blocked | box.blocked(x, step), 0, step)
        informed = (was.informed | trial.usable) & (dot(step, grad) < 0)
        stretch = xp.where(trial.usable | fresh | ~trial.taken, 1, STRETCH * was.stretch)
        step = stretch[:, None] * step
        if possibly(~informed):
            steepest = xp.where(fresh, FIRST_STEP, STRETCH * length)[:, None] * (
                -grad / largest(grad)[:, None]
            )
            step = xp.where(informed[:, None], step, steepest)
        step = shared.within_trust(step, length, trial.taken)
        return _Slope(was.grad, step, was.log_range, memory, informed, stretch, was.gain)


def _shortening(step: Array, s: Array, slope: Array, rise: Array, end_slope: Array) -> Array:
    """The share of a refused step to try next: the minimum of the cubic through both its ends."""
    xp = namespace(step)
    rise, end_slope = rise / -slope, end_slope / -slope
    bend = end_slope - 1 - 3 * rise
    root = xp.sqrt(bend**2 + end_slope)
    cubic = 1 - (end_slope + root - bend) / (end_slope + 1 + 2 * root)
    quadratic = 0.5 / (1 + rise)
    share = xp.where(cubic < quadratic, cubic, 0.5 * (cubic + quadratic))
    share = xp.where(share > 0, share, xp.where(quadratic > 0, quadratic, LONGEST / STRETCH))
    share = clip(share, SHORTEST, LONGEST)
    # Stop just past a bound that cut the step short, or the descent creeps up to it and never lands.
    bound = xp.where(s != 0, s / step, 1).min(-1)
    return xp.where((bound < 0.9) & (share < bound) & (bound < 10 * share), 1.001 * bound, share)
