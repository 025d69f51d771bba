"""A descent with values alone, by SciPy's COBYQA (Ragonneau and Zhang), which fits quadratic models.

Its whole state is the log of its calls. COBYQA is answered from the log until it asks for a new point, so a
descent that is read from a checkpoint is played again at no cost in calls. It needs a plain call.
"""

import dataclasses
import functools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxfr._src.arrays.portable import Array, put, take
from jaxfr._src.descent.lanes import Lanes, Tolerance, log_ranges, trial_points
from jaxfr._src.evaluation.objective import Objective
from jaxfr._src.evaluation.tally import Tally
from jaxfr._src.problem.box import Box
from jaxfr._src.problem.feasibility import ROUNDINGS, TOLERANCE_POWER, excess, feasible_only
from jaxfr._src.small_budget.call import call_at, noted
from jaxfr._src.small_budget.paused import Expired, Paused
from jaxfr._src.small_budget.restoration import restored

LOGGED = 100  # calls for each coordinate, and for one more: a descent that takes longer is ended
RECENT = 4  # calls, whose distance from the best value stands for what the descent may yet gain
STALLED = 0.01  # of the tolerance: so little change among infeasible points is no progress
OWN_STEP = 0.1  # of a coordinate's own size
FINEST_POWER = 0.6  # of eps: a little finer than values can place a minimum

_live = threading.local()  # `run`: the one that this thread paused last


class _Log(NamedTuple):
    """Steps are from the origin, in units of each coordinate's range."""

    origin: Array
    log_range: Array
    radii: Array  # (n,): the first steps, which are COBYQA's units
    steps: Array  # (calls, n); the first is zero
    outputs: Array  # (calls, 1 + rows): the value, and then the constraints
    asked: Array  # (calls,): whether COBYQA chose it
    limits: Array  # (2, rows)


class _Setup(NamedTuple):
    """All that decides COBYQA's questions, apart from the answers."""

    bounds: Array  # (2, n), of the steps
    radii: Array
    finest: Array  # the last radius, as a share of the first
    limits: Array
    units: Array  # of the outputs
    fill: Array  # what stands in for one that is not finite


@dataclasses.dataclass(frozen=True)
class Cobyqa:
    rows: int  # scalar constraints
    radius: float  # of its first steps, as a share of each range
    own_units: bool  # whether a coordinate that is far smaller than its range takes steps to suit it

    def start(self, box: Box, x: Array, on_log_scale: Array, frozen: Array | None) -> Lanes:
        calls = LOGGED * (x.shape[1] + 1)
        steps, outputs = (np.zeros((1, calls, width)) for width in (x.shape[1], 1 + self.rows))
        log_range, limits = log_ranges(box, on_log_scale), np.zeros((1, 2, self.rows))
        radii, asked = np.full(x.shape, self.radius), np.zeros((1, calls), bool)
        if self.own_units:
            size = np.where((x != 0) & ((box.lower >= 0) | (box.upper <= 0)), abs(x), np.maximum(abs(x), 1))
            radii = np.where(log_range != 0, radii, np.minimum(radii, OWN_STEP * size / box.unit))
        return Lanes.at(x, frozen, _Log(x, log_range, radii, steps, outputs, asked, limits))

    def tick(
        self, objective: Objective, tally: Tally, lanes: Lanes, tolerance: Tolerance
    ) -> tuple[Tally, Lanes]:
        box, log, count = objective.box, take(lanes.private, 0), int(lanes.ticks[0])
        step = _mending(box, log, count, lanes.value[0]) if count else log.steps[0]
        if step is None:
            step, log = _next_step(box, log, count), log._replace(asked=put(log.asked, count, True))
        if step is None:
            return tally, lanes._replace(done=np.ones(1, bool))
        x = _point(box, log, step)
        tally, score, kept, parts = call_at(objective, tally, x)
        outputs = kept.outputs if self.rows else score
        log = log._replace(steps=put(log.steps, count, step), outputs=put(log.outputs, count, outputs))
        if self.rows:
            log = log._replace(limits=np.array([parts.limits.lower, parts.limits.upper], float))
            if np.isfinite(outputs[0]) and _is_feasible(box, log, count + 1, x, parts.limits):
                tally, score = noted(tally, x, outputs[0], kept, nfev=0), outputs[0]

        if score < lanes.value[0]:
            lanes = lanes._replace(x=x[None], value=score[None])
        first_value = lanes.first_value if count else log.outputs[:1, 0].astype(x.dtype)
        lanes = lanes._replace(
            first_value=first_value,
            ticks=lanes.ticks + 1,
            walled=box.same_place(
                _point(box, log, log.steps[~np.isfinite(log.outputs[:, 0])]), lanes.x
            ).any()[None],
            private=_Log(*(leaf[None] for leaf in log)),
        )
        return tally, lanes._replace(done=_has_settled(box, lanes, functools.partial(tolerance, tally)))


def _has_settled(box: Box, lanes: Lanes, tolerance: Callable[[Array], Array]) -> Array:
    log, count = take(lanes.private, 0), lanes.ticks[0]
    if count == len(log.steps) or not box.scale.any():
        return np.ones(1, bool)
    if log.asked.sum() < _first_calls(box) + RECENT - 1:
        return lanes.value == np.inf
    recent, best = log.outputs[log.asked, 0][-RECENT:], feasible_only(lanes.value)
    rounding = ROUNDINGS * np.finfo(best.dtype).eps * abs(recent).min()
    converged = abs(recent - best).max() <= np.maximum(tolerance(lanes.value), rounding)
    # It can also stall below its best feasible value, where a constraint is broken.
    stalled = (recent.max() < best) & (
        np.ptp(recent) < rounding + STALLED * tolerance(recent[-1:].astype(best.dtype))
    )
    return (converged & (best < np.inf)) | stalled


def _mending(box: Box, log: _Log, count: int, best: Array) -> Array | None:
    """A step that makes the last point feasible, if it would then be the best."""
    outputs = log.outputs[:count]
    if count <= _first_calls(box) or not np.isfinite(outputs[-1]).all() or not outputs[-1, 0] < best:
        return None
    return restored(log.steps[:count], outputs[:, 1:], log.limits, _room(box, log))


def _first_calls(box: Box) -> int:
    """COBYQA chooses so many points before it reads a value."""
    return 2 * int(np.count_nonzero(box.scale)) + 1


def _point(box: Box, log: _Log, step: Array) -> Array:
    """A step that takes all the room lands on the bound itself, whatever the rounding."""
    x, (down, up) = trial_points(box, log.origin, step, log.log_range), _room(box, log)
    step = step * (1 + ROUNDINGS * np.finfo(float).eps)
    return np.where(step <= down, box.lower, np.where(step >= up, box.upper, x)).astype(log.origin.dtype)


def _room(box: Box, log: _Log) -> Array:
    ends = np.array([box.lower, box.upper], float)
    room = np.where(
        log.log_range != 0, np.log(ends / log.origin) / log.log_range, (ends - log.origin) / box.unit
    )
    is_near = box.walled(abs(room) < 1 / np.finfo(float).eps)
    return np.where(is_near, room, [[-np.inf], [np.inf]])


def _spreads(outputs: Array) -> Array:
    """How far each output has ranged; 1 if it has not."""
    finite = np.where(np.isfinite(outputs), outputs, np.nan)
    spreads = np.fmax.reduce(finite) - np.fmin.reduce(finite)
    return np.where(spreads > 0, spreads, 1)


def _is_feasible(box: Box, log: _Log, count: int, x: Array, limits: Any) -> bool:
    """By the default tolerance, with the first calls in the place of a Jacobian."""
    if count < _first_calls(box):
        return False
    eps, sizes = np.finfo(x.dtype).eps, _spreads(log.outputs[: _first_calls(box), 1:]) / (2 * log.radii.max())
    default = eps**TOLERANCE_POWER * np.minimum(sizes, 1) + ROUNDINGS * eps * sizes
    return bool((excess(limits) <= np.where(np.isnan(limits.tolerance), default, limits.tolerance)).all())


def _setup(box: Box, log: _Log, count: int) -> _Setup:
    """The first calls show the size of each output, so that the user has nothing to scale."""
    first = log.outputs[: _first_calls(box) if count >= _first_calls(box) else 1]
    units = _spreads(first)
    worst = np.where(np.isfinite(first), first, -np.inf).max(0) + units
    fill = np.append(
        worst[0], np.where(np.isfinite(log.limits[1]), log.limits[1] + units[1:], log.limits[0] - units[1:])
    )
    finest = np.array(np.finfo(log.origin.dtype).eps ** FINEST_POWER, float)
    return _Setup(_room(box, log), log.radii, finest, log.limits, units, np.where(np.isfinite(fill), fill, 0))


def _next_step(box: Box, log: _Log, count: int) -> Array | None:
    """COBYQA's first question that the log cannot answer, or None if it has ended."""
    setup, steps, outputs = _setup(box, log, count), log.steps[:count], log.outputs[:count]

    def name(count: int) -> list[bytes]:
        return [array.tobytes() for array in (*setup, steps[:count], outputs[:count])]

    blur = ROUNDINGS * np.finfo(float).eps * np.maximum(abs(steps), log.radii)  # it asks again but for this
    told, known, run = vars(_live).pop("run", (0, None, None))
    while True:
        if known != name(told):
            if run:
                run.close()
            run = Paused(functools.partial(_minimize, setup))
        try:
            while run.question is not None and (same := (abs(steps - run.question) <= blur).all(1)).any():
                found = outputs[same.argmax()]
                run.answer(np.where(np.isfinite(found), found, setup.fill) / setup.units)
        except Expired:
            known = None
        else:
            _live.run = count, name(count), run
            return run.question


def _minimize(setup: _Setup, ask: Callable[[Array], Array]) -> None:
    from scipy import optimize  # it takes half a second to import, which most calls need not pay

    free = setup.bounds[0] < setup.bounds[1]

    def outputs(z: Array) -> Array:
        return ask(put(np.zeros(len(free)), free, z) * setup.radii)

    limits = setup.limits / setup.units[1:]
    with np.errstate(all="ignore"):
        optimize.minimize(
            lambda z: outputs(z)[0],
            np.zeros(free.sum()),
            method="COBYQA",
            bounds=optimize.Bounds(*(setup.bounds / setup.radii)[:, free]),
            constraints=[optimize.NonlinearConstraint(lambda z: outputs(z)[1:], *limits)] * bool(limits.size),
            options={"initial_tr_radius": 1, "final_tr_radius": setup.finest},
        )
