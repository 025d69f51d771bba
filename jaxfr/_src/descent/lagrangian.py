"""A descent along constraints: the method of multipliers, one trial point a tick.

Each lane has its own multipliers and penalty. Steps are in units of each coordinate's range, and the
objective is in units of its slope at the start, so the user has nothing to scale.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxfr._src.arrays.portable import Array, dot, finite_or, matvec, namespace, norm, select, vecmat
from jaxfr._src.descent.hessians import Hessian, bfgs_update, identity
from jaxfr._src.descent.lanes import SLOWING, Lanes, Tolerance, moved
from jaxfr._src.descent.multipliers import Multipliers
from jaxfr._src.descent.subproblem import Penalty, Subproblem
from jaxfr._src.evaluation.objective import Objective
from jaxfr._src.evaluation.pointwise import Linear
from jaxfr._src.evaluation.tally import Tally
from jaxfr._src.problem.box import Box
from jaxfr._src.problem.feasibility import ROUNDINGS, excess, feasible_only
from jaxfr._src.problem.parts import Limits

FIRST_DAMPING = 4.0  # the first step is then a fifth of the range, and tends to stay in its basin
FACTOR = 4.0  # by which the damping and the margins change in one go
GOOD = 0.25  # the damping eases after a step that gained this share of its promise
END_STEP, TRUE = 0.03, 0.8  # the end is near once a step this short, this near the limits, keeps its promise
# A step goes this share of the way to a bound until it is this near, since slopes can vanish on one.
TO_BOUND, LANDING = 0.9, 1e-4
# fun has jumped if a step this short raised it this many times what its slopes allow.
AT_JUMP, JUMP = 1e-4, 10
MOST_TURNS = 1e6  # in one step of a coordinate that wraps: no limit at all, but a finite one


class _Point(NamedTuple):
    outputs: Array  # the value and the constraints
    jacobian: Array  # theirs, per range
    lengths: Array  # of its rows, or 1 where they are zero
    away: Array  # how far it is from the furthest limit that it breaks, in ranges


class _Merit(NamedTuple):
    point: _Point  # at x
    unit: Array  # of the objective
    hessian: Hessian
    damping: Array
    multipliers: Multipliers
    margin: Array  # how far inside its limits each constraint aims, where something is NaN outside
    pinned: Array  # the coordinate that stays still for fear of a jump in fun, or -1
    step: Array
    promised: Array
    foreseen: Array  # the multipliers that the model expects after the step

    def penalty(self, limits: Limits) -> Penalty:
        margin = namespace(self.margin).minimum(self.margin, (limits.upper - limits.lower) / 2)
        return Penalty(*self.multipliers[:2], limits.lower + margin, limits.upper - margin)


class _Trial(NamedTuple):
    point: _Point
    s: Array  # the step to it
    fall: Array  # of the objective
    gain: Array  # in merit
    noise: Array  # how much of that rounding can hide
    begins: Array  # whether the descent begins, or begins afresh, here
    taken: Array
    walled: Array


@dataclasses.dataclass(frozen=True)
class LagrangianDescent:
    rows: int  # scalar constraints

    def start(self, box: Box, x: Array, alternate: Array, frozen: Array | None) -> Lanes:
        xp, (lanes, n) = box.xp, x.shape
        one, rows = xp.ones(lanes, x.dtype), xp.zeros((lanes, self.rows), x.dtype)
        lengths = xp.ones((lanes, 1 + self.rows), x.dtype)
        merit = _Merit(
            point=_Point(np.nan * lengths, xp.zeros((lanes, 1 + self.rows, n), x.dtype), lengths, one),
            unit=one,
            hessian=identity(x, self.rows),
            damping=FIRST_DAMPING * one,
            multipliers=Multipliers.first(rows),
            margin=rows,
            pinned=xp.full(lanes, -1, np.int32),
            step=xp.zeros_like(x),
            promised=one,
            foreseen=rows,
        )
        return Lanes.at(x, frozen, merit)

    def tick(
        self, objective: Objective, tally: Tally, lanes: Lanes, tolerance: Tolerance
    ) -> tuple[Tally, Lanes]:
        box, xp, was = objective.box, objective.xp, lanes.private
        points = _trial_points(box, lanes)
        tally, scores, found = objective.linearised(tally, points)
        trial = _judged(box, lanes, points, found)
        x, score, point = select(
            trial.taken, (points, scores, trial.point), (lanes.x, lanes.value, was.point)
        )
        now, cannot_stiffen = _learnt(was, trial, point, found.limits)
        now, left = _with_step(box, lanes._replace(x=x), now, found.limits)

        enough = xp.maximum(tolerance(tally, found.outputs[:, 0]) / now.unit, trial.noise)
        slowed = (trial.gain <= SLOWING * enough) | ~trial.taken | (now.promised == 0)
        settled = xp.isfinite(feasible_only(score)) & slowed & (left <= enough)
        jammed = now.damping > 1 / np.finfo(x.dtype).eps
        done = settled | cannot_stiffen | jammed | ~xp.isfinite(point.outputs[:, 1:]).all(-1)
        first_value = xp.where(lanes.ticks == 0, point.outputs[:, 0], lanes.first_value)
        return tally, Lanes(
            x, score, first_value, lanes.ticks + 1, done, jammed & trial.walled, lanes.frozen, now
        )


def _room(box: Box, lanes: Lanes) -> tuple[Array, Array]:
    """How far each lane may step down and up, in ranges."""
    down, up = (box.lower - lanes.x) / box.unit, (box.upper - lanes.x) / box.unit
    if box.wraps:
        down, up = box.xp.where(box.periodic, -MOST_TURNS, down), box.xp.where(box.periodic, MOST_TURNS, up)
    return (down, up) if lanes.frozen is None else select(lanes.frozen, (0, 0), (down, up))


def _trial_points(box: Box, lanes: Lanes) -> Array:
    """A step that takes all the room lands on the bound itself, whatever the rounding."""
    (down, up), step = _room(box, lanes), lanes.private.step
    x = box.xp.where(box.walled((step >= up) & (up > 0)), box.upper, lanes.x + step * box.scale)
    return box.rounded(box.clip(box.xp.where(box.walled((step <= down) & (down < 0)), box.lower, x)))


def _judged(box: Box, lanes: Lanes, points: Array, found: Linear) -> _Trial:
    """Whether to move to the trial points."""
    xp, was, limits = box.xp, lanes.private, found.limits
    before, value = was.point.outputs, found.outputs[:, 0]
    had_value = xp.isfinite(before[:, 0])
    has_value = xp.isfinite(value)
    finite = xp.isfinite(limits.values).all(-1)
    # Until fun is finite only the constraints lead, and then the descent begins afresh.
    begins = (lanes.ticks == 0) | (finite & has_value & ~had_value)
    jacobian = select(has_value[:, None] | (np.arange(before.shape[1]) > 0), found.jacobian * box.scale, 0)
    fall = xp.where(had_value, (before[:, 0] - value) / was.unit, 0)
    gain, noise = fall - was.penalty(limits).rise(before[:, 1:], limits.values), _noise(box, lanes.x, was)
    s, lengths, beyond = moved(box, lanes.x, was.step, points), _lengths(jacobian), excess(limits)
    away = xp.where(beyond > 0, beyond / lengths[:, 1:], 0).max(-1)
    # No step can take a limit further off than its own length. If one seems to, a slope has vanished.
    lost = away > JUMP * (was.point.away + norm(s))
    taken = begins | (finite & (has_value | ~had_value) & (gain > -noise) & ~lost)
    point = _Point(found.outputs, jacobian, xp.where(lengths > 0, lengths, 1), away)
    return _Trial(point, s, fall, gain, noise, begins, taken, ~(finite & has_value))


def _learnt(was: _Merit, trial: _Trial, point: _Point, limits: Limits) -> tuple[_Merit, Array]:
    """The merit at `point`, with what the trial taught. Returns too whether its penalty is at its limit."""
    xp, (_, s, fall, gain, noise, begins, taken, walled) = namespace(trial.s), trial
    old, new, slopes, longest = was.point.jacobian, trial.point.jacobian, point.lengths[:, 1:], abs(s).max(-1)
    y = vecmat(xp.concatenate([1 / was.unit[:, None], was.foreseen], axis=1), new - old)
    resolved = longest > np.finfo(s.dtype).eps ** 0.75

    eased = xp.where(~begins & (gain + noise > GOOD * was.promised), was.damping / FACTOR, was.damping)
    braked = xp.fmax(FACTOR * was.damping, was.promised / dot(was.step, was.step))
    # A jump, as at a price break, bars every step. So each coordinate in turn is pinned, to find the cause.
    explained = dot(abs(old[:, 0]) + abs(new[:, 0]), abs(s)) / was.unit + noise
    pins = ~taken & (longest < AT_JUMP) & (-fall > JUMP * explained) & (was.pinned + 1 < s.shape[1])

    estimates = was.penalty(limits).estimates(point.outputs[:, 1:])
    multipliers, cannot_stiffen = was.multipliers.updated(estimates, slopes, begins, was.promised - noise)
    closing = (
        taken & ~begins & (gain + noise > TRUE * was.promised) & (xp.maximum(norm(s), point.away) < END_STEP)
    )
    at_once = multipliers.as_in_sqp(was.foreseen, was.multipliers.stiffness, slopes, norm(s))
    return was._replace(
        point=point,
        unit=xp.where(begins, point.lengths[:, 0], was.unit),
        hessian=bfgs_update(was.hessian, s, y, ~begins & (taken | ~walled) & resolved),
        damping=xp.where(taken, eased, xp.where(pins, FIRST_DAMPING, braked)),
        pinned=was.pinned + pins.astype(np.int32),
        multipliers=select(closing, at_once, multipliers),
        margin=_margin(was, limits, taken, walled),
    ), cannot_stiffen


def _with_step(box: Box, lanes: Lanes, merit: _Merit, limits: Limits) -> tuple[_Merit, Array]:
    """Choose the next step. Returns too what is left to gain, by it and by closing the active gaps."""
    xp, penalty, (outputs, jacobian, _, _) = box.xp, merit.penalty(limits), merit.point
    values, grad, jacobian = outputs[:, 1:], jacobian[:, 0] / merit.unit[:, None], jacobian[:, 1:]
    pinned = np.arange(grad.shape[1], dtype=np.int32) == merit.pinned[:, None]
    room = (
        xp.where(pinned, 0, xp.where(abs(way) > LANDING, TO_BOUND * way, way)) for way in _room(box, lanes)
    )
    step, promised = Subproblem(
        grad, merit.hessian, merit.damping, values, jacobian, penalty, *room
    ).best_step()
    estimates, foreseen = penalty.estimates(values), penalty.estimates(values + matvec(jacobian, step))
    gaps = xp.where(estimates != 0, values - xp.where(estimates > 0, limits.upper, limits.lower), 0)
    return merit._replace(step=step, promised=promised, foreseen=foreseen), promised + dot(
        abs(estimates), abs(gaps)
    )


def _lengths(jacobian: Array) -> Array:
    """Of each row, without overflow."""
    xp, ones = namespace(jacobian), np.ones(jacobian.shape[-1], jacobian.dtype)
    size = matvec(abs(jacobian), ones)
    return size * xp.sqrt(matvec((jacobian / xp.where(size > 0, size, 1)[..., None]) ** 2, ones))


def _noise(box: Box, x: Array, merit: _Merit) -> Array:
    """How much of the merit the rounding of the value and of x can hide."""
    sizes = matvec(abs(merit.point.jacobian), abs(x) / box.unit)
    of_value = (finite_or(abs(merit.point.outputs[:, 0]), 0) + sizes[:, 0]) / merit.unit
    return ROUNDINGS * np.finfo(x.dtype).eps * (of_value + dot(abs(merit.multipliers.values), sizes[:, 1:]))


def _margin(was: _Merit, limits: Limits, taken: Array, walled: Array) -> Array:
    """A trial that met a NaN moves the aim inside by twice its overshoot, or half the slack."""
    xp, before = namespace(taken), was.point.outputs[:, 1:]
    beyond = xp.maximum(limits.lower - limits.values, limits.values - limits.upper)
    slack = xp.minimum(before - limits.lower, limits.upper - before)
    retreat = xp.where(xp.isfinite(limits.values), 2 * beyond, slack / 2)
    eased = select(taken, was.margin / FACTOR, was.margin)
    return xp.where(walled[:, None] & (retreat > was.margin), retreat, eased)
