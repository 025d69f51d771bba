"""A Levenberg-Marquardt descent with values alone, one call a tick.

The Jacobian comes from forward differences. Each step then corrects it along itself (Broyden, 1965), and it
is measured again only after a poor step, or before the descent is believed to have ended. A step that is
refused shows how the valley bends, and is tried once more along the bend (Transtrum and Sethna, 2012).
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxfr._src.arrays.portable import Array, clip, dot, finite_or, gram, matvec, outer, select, vecmat, when
from jaxfr._src.descent import lanes as shared
from jaxfr._src.descent.lanes import Lanes, Tolerance
from jaxfr._src.descent.marquardt import EASING, ENDGAME, NOISE, STIFFENING, damped_step
from jaxfr._src.evaluation.objective import Objective
from jaxfr._src.evaluation.tally import Tally
from jaxfr._src.problem.box import Box
from jaxfr._src.small_budget.call import call_at

FIRST_DAMPING = 0.03  # lighter than in lockstep, since each step is dear
LONGEST = 0.3  # step, in ranges
GOOD, POOR = 0.5, 0.25  # shares of its promise: a step that gains more eases the damping, and less is poor
STALE = 1e-4  # of the value: a Jacobian that was only corrected cannot be trusted with a smaller promise
MOST_TURN = 0.75  # of a step: a larger correction for the bend is beyond what one trial can show
# A difference is eps to this power of x: longer than rounding asks, since simulators are rougher than that.
STEP_POWER = 0.4
SMALLEST_SIZE = 1e-3  # of the range, which stands in for a smaller x


class _Secants(NamedTuple):
    errors: Array  # (m,), at x
    pull: Array  # these two are as in `Squares`
    weights: Array
    columns: Array  # (n, m): the Jacobian, transposed, per range
    due: Array  # (n,): the columns that are still to be measured
    measured: Array  # whether all were measured at x, and have not been corrected since
    damping: Array
    step: Array  # the next trial is this far from x,
    promised: Array  # and should gain this
    bent: Array  # whether it is a second try
    log_range: Array


@dataclasses.dataclass(frozen=True)
class Broyden:
    errors: int  # how many the fit has

    def start(self, box: Box, x: Array, on_log_scale: Array, frozen: Array | None) -> Lanes:
        xp, one = box.xp, box.xp.ones(len(x), x.dtype)
        errors = xp.zeros((len(x), self.errors), x.dtype)
        secants = _Secants(
            *(errors, errors, errors, xp.zeros((*x.shape, self.errors), x.dtype)),
            due=xp.zeros(x.shape, bool),
            measured=one < 0,
            damping=FIRST_DAMPING * one,
            step=xp.zeros_like(x),
            promised=one,
            bent=one < 0,
            log_range=shared.log_ranges(box, on_log_scale),
        )
        return Lanes.at(x, frozen, secants)

    def tick(
        self, objective: Objective, tally: Tally, lanes: Lanes, tolerance: Tolerance
    ) -> tuple[Tally, Lanes]:
        box, xp, was, fresh = objective.box, objective.xp, lanes.private, lanes.ticks == 0
        measures, column = was.due.any(-1), was.due & (was.due.cumsum(-1) == 1)
        step = select(measures, xp.where(column, _difference(box, lanes.x, was.log_range), 0), was.step)
        points, s = _moved(box, lanes.x, step, was.log_range)
        tally, value, _, parts = call_at(objective, tally, points[0])
        found = [xp.broadcast_to(a, was.errors.shape).astype(s.dtype) for a in parts.squares[:3]]

        # Along one coordinate, Broyden's update is a forward difference.
        gain, tries = lanes.value - value, ~fresh & ~measures
        taken, columns = fresh | (tries & (gain > 0)), xp.where(column[..., None], 0, was.columns)
        unforeseen = found[0] - was.errors - vecmat(s, columns)
        update = finite_or(outer(s / dot(s, s)[:, None], unforeseen), 0)
        x, now, errors, pull, weights = select(
            taken, (points, value[None], *found), (lanes.x, lanes.value, *was[:3])
        )
        refused, poor = was.measured & tries & ~taken, tries & ~(gain > POOR * was.promised)
        due = (was.due & ~column) | ((fresh | (poor & ~refused))[:, None] & (box.scale > 0))
        secants = was._replace(
            errors=errors,
            pull=pull,
            weights=weights,
            columns=select(measures | (tries & taken), columns + update, columns),
            due=due,
            measured=measures | (was.measured & ~taken),
            damping=xp.where(tries & (gain > GOOD * was.promised), EASING * was.damping, was.damping),
        )
        walled = (value == np.inf) | (lanes.walled & ~taken)
        first_value = xp.where(fresh, now, lanes.first_value)
        lanes = Lanes(x, now, first_value, lanes.ticks + 1, now == np.inf, walled, lanes.frozen, secants)

        def aim(lanes: Lanes) -> Lanes:
            return _aimed(box, lanes, refused, unforeseen, tolerance(tally, now))

        return tally, when(~due.any() & ~lanes.done.all(), aim, lanes)


def _aimed(box: Box, lanes: Lanes, refused: Array, unforeseen: Array, enough: Array) -> Lanes:
    """Choose the next step, or else to measure again, or to stop."""
    xp, x, was, eps = box.xp, lanes.x, lanes.private, np.finfo(lanes.x.dtype).eps
    weighted = was.weights[:, None] * was.columns
    grad, curvature = 2 * matvec(was.columns, was.pull), 2 * gram(weighted, was.columns)
    free = ~shared.stuck(box, lanes, x, grad)

    def step_for(damping: Array) -> tuple[Array, Array]:
        step = finite_or(damped_step(grad, curvature, damping, free), 0)
        step = _moved(box, x, step / xp.maximum(abs(step).max(-1) / LONGEST, 1)[:, None], was.log_range)[1]
        return step, abs(dot(step, grad + matvec(curvature, step) / 2))

    turn = damped_step(2 * matvec(weighted, unforeseen), curvature, was.damping, free)
    bends = refused & ~was.bent & (abs(turn).max(-1) < MOST_TURN * abs(was.step).max(-1))
    damping = xp.where(refused & ~bends, xp.maximum(STIFFENING * was.damping, eps**0.75), was.damping)
    step, promised = select(bends, (was.step + turn, was.promised), step_for(damping))

    # Damping hides the slope of a long valley, so a small promise is believed only without it.
    settled = xp.maximum(promised, step_for(xp.minimum(damping, ENDGAME))[1]) <= enough
    settled |= promised < NOISE * eps * lanes.value
    settled |= shared.exhausted(box, x, lanes.value, step, promised, was.log_range)
    due = (~was.measured & (settled | (promised <= STALE * lanes.value)))[:, None] & (box.scale > 0)
    now = was._replace(due=due, damping=damping, step=step, promised=promised, bent=bends)
    return lanes._replace(done=settled & ~due.any(-1), private=now)


def _moved(box: Box, x: Array, step: Array, log_range: Array) -> tuple[Array, Array]:
    """Where a step leads, and what the bounds and rounding leave of it."""
    points = shared.trial_points(box, x, step, log_range)
    return points, shared.in_lane_units(box, x, step, points, step, log_range)[0]


def _difference(box: Box, x: Array, log_range: Array) -> Array:
    """The step of a forward difference, in ranges. It leads away from the nearer bound."""
    xp, share = box.xp, np.finfo(x.dtype).eps ** STEP_POWER
    size = xp.maximum(clip(abs(x), SMALLEST_SIZE * box.scale, box.scale), share * abs(x))
    step = share * xp.where(log_range != 0, 1 / log_range, size / box.unit)
    return xp.where(box.upper - x < x - box.lower, -step, step)
