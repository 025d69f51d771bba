"""Profile intervals: how far a parameter can go, with the others refitted, before fun rises by a threshold.

Each of the 2n ends has a lane, which follows the profile outwards from the best fit by local refits. The root
of the rise is nearly linear in the distance, so secants find the end, and bisection guards them.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from jaxfr._src.descent.choice import descent_for
from jaxfr._src.descent.lanes import FIRST_STEP, Lanes
from jaxfr._src.engine.arrays import Array, finite_or, namespace, possibly, select, while_loop
from jaxfr._src.engine.objective import Objective
from jaxfr._src.engine.tally import Tally
from jaxfr._src.fitting.uncertainty import Noise
from jaxfr._src.io.result import Profile, Result
from jaxfr._src.problem.box import Box
from jaxfr._src.problem.feasibility import feasible_only
from jaxfr._src.search.minima import rounding

FIRST, BEYOND = 0.5, 1.2  # the heights at which the first refit aims, and the next until one is past the end
BLIND_STEP = 1e-3  # of the range: the half-width to expect where there is no standard error to go by
GROWTH = 4  # the most by which the distance grows in one step, so that a refit stays in the valley
FAR = 1e6  # ranges: a profile that is still low here is taken to stay so, all the way to an infinite bound
CLOSE = 1e-3  # a height this near to 1 ends the search, and a last secant then gives several more digits
NARROW = 1e-4  # so does a bracket of this share of the distance, at a jump or a wall
SETTLED = 1e-7  # of the threshold: the gain at which a refit stops. Damped steps gain little, so it is small
MOST_REFITS, MOST_TICKS = 60, 300  # for one end, and in one refit
TYPICAL_TICKS = 500  # for one end, with room to spare: what a limited budget keeps back for it
KEPT = 12  # refits on each side, for the plot
EXACT_DOF = 1024  # beyond it, the excess of Student's quantile falls as 1/dof to six digits


class _Point(NamedTuple):
    distance: Array  # of the lane's parameter from the best fit
    height: Array  # √(rise / threshold), which is 1 at the end; inf where there is no feasible value
    x: Array


class _Walk(NamedTuple):
    distance: Array  # of the refit under way, or of the end once it is found
    last: _Point
    inner: _Point  # the furthest below the threshold
    outer: _Point  # the nearest above it; at an infinite distance until there is one
    slope: Array  # of x by the distance
    refits: Array
    found: Array
    limited: Array  # whether a bound, a constraint or a wall came before the threshold
    seen: Array  # (lanes, KEPT, 2): the parameter and the rise


@functools.lru_cache(8)
def _quantiles(confidence: float) -> np.ndarray:
    """Of χ²(1), and then of F(1, dof) for each dof from 1."""
    from scipy import special  # most calls need not pay for its import

    tail = (1 - confidence) / 2
    return np.append(special.ndtri(tail), special.stdtrit(np.arange(1.0, EXACT_DOF + 1), tail)) ** 2


def _threshold(confidence: float, noise: Noise) -> Array:
    xp, dtype = namespace(noise.variance), noise.variance.dtype
    table, dof = xp.asarray(_quantiles(confidence), dtype), xp.maximum(noise.dof, 1)
    excess = (table[xp.minimum(dof, EXACT_DOF)] - table[0]) * xp.minimum(EXACT_DOF / dof.astype(dtype), 1)
    estimated = xp.where(noise.dof < 1, np.inf, table[0] + excess)
    return xp.maximum(noise.variance, np.finfo(dtype).tiny) * xp.where(noise.known, table[0], estimated)


def with_intervals(
    result: Result,
    objective: Objective,
    bounds: Box,
    x: Array,
    fun: Array,
    cov: Array,
    noise: Noise,
    confidence: float,
    budget: Array,
) -> Result:
    """Add `interval` and `profile`, within `budget` evaluations, which is negative if the fit failed.

    `bounds` are the user's, and may be infinite. Nothing here has a derivative.
    """
    xp, n, box = objective.xp, objective.n, objective.box
    threshold, variances = _threshold(confidence, noise), xp.diag(cov)
    has_error = (variances > 0) & (variances < np.inf)
    widths = finite_or(xp.where(has_error, xp.sqrt(variances * (threshold / noise.variance)), np.inf), 0)
    # A refit's first step is about an interval's width: one that suits the range could leave the valley.
    zoomed = box.with_scale(xp.where(widths > 0, xp.minimum(widths / FIRST_STEP, box.scale), box.scale))

    # Spare lanes fill the host's last block, so that it can use the function that the search compiled.
    lane = np.arange(2 * n + -2 * n % objective.block) % (2 * n)
    index, sign = lane // 2, (2 * (lane % 2) - 1).astype(x.dtype)
    room = xp.where(sign < 0, (x - box.lower)[index], (box.upper - x)[index])
    profiles = _Profiles(
        dataclasses.replace(objective, box=zoomed),
        *(x, fun, threshold, index, sign),
        room=xp.where(box.continuous, 1, xp.zeros_like(x))[index] * xp.minimum(room, FAR * box.scale[index]),
        width=xp.where(widths > 0, widths, BLIND_STEP * box.scale)[index],
    )
    slope = sign[:, None] * finite_or(cov / variances[:, None], 0)[index]
    tally, walk = profiles.follow(slope, budget)

    movable = (box.continuous & (box.scale > 0))[index]
    bound = xp.where(sign < 0, bounds.lower[index], bounds.upper[index])
    ends = xp.where(movable & (walk.distance >= profiles.room), bound, x[index] + sign * walk.distance)
    ends = xp.where(walk.found & (budget >= 0), ends, np.nan)
    ends, limited, seen = (
        each[: 2 * n].reshape(n, 2, *each.shape[1:])
        for each in (ends, walk.limited & movable & ~xp.isnan(ends), walk.seen)
    )
    # An exact fit is lowered by rounding alone, but only in the same place.
    moved = (abs(tally.x - x) > np.finfo(x.dtype).eps ** 0.5 * (abs(x) + BLIND_STEP * box.scale)).any()
    lower = moved & (tally.fun + rounding(tally.fun) + CLOSE * threshold < fun)
    lowest = objective.unflatten(xp.where(lower, tally.x, x)), xp.where(lower, tally.fun, fun)
    return dataclasses.replace(
        result,
        nfev=result.nfev + tally.nfev,
        njev=result.njev + tally.njev,
        interval=(objective.unflatten(ends[:, 0]), objective.unflatten(ends[:, 1])),
        profile=Profile(
            xp.asarray(confidence, x.dtype),
            threshold,
            noise.variance,
            seen[..., 0],
            seen[..., 1],
            limited,
            *lowest,
        ),
    )


@dataclasses.dataclass(frozen=True)
class _Profiles:
    objective: Objective
    x: Array  # the best fit,
    fun: Array  # and its value
    threshold: Array
    index: np.ndarray  # (lanes,): the parameter that each follows,
    sign: np.ndarray  # which way,
    room: Array  # how far it may go,
    width: Array  # and how far off the end is expected

    def follow(self, slope: Array, budget: Array) -> tuple[Tally, _Walk]:
        """A lane begins its next refit as soon as it ends one. One that has found its end idles."""
        objective, xp, count = self.objective, self.objective.xp, len(self.index)
        descent, zero = descent_for(objective, "quasi-newton"), xp.zeros_like(self.room)
        best = _Point(zero, zero, xp.broadcast_to(self.x, slope.shape))
        walk = _Walk(
            distance=xp.where(self.threshold < np.inf, xp.minimum(FIRST * self.width, self.room), self.room),
            last=best,
            inner=best,
            outer=best._replace(distance=zero + np.inf),
            slope=slope,
            refits=xp.zeros(count, np.int32),
            found=(self.room == 0) | (self.threshold == np.inf),
            limited=(self.room == 0) | (self.threshold == np.inf),
            seen=xp.full((count, KEPT, 2), np.nan, self.x.dtype),
        )

        def start(walk: _Walk) -> Lanes:
            own = self.index[:, None] == np.arange(objective.n)
            x = walk.inner.x + (walk.distance - walk.inner.distance)[:, None] * walk.slope
            x = xp.where(own, self.x + (self.sign * walk.distance)[:, None], x)
            x = select(walk.found, best.x, objective.box.clip(x))
            return descent.start(objective.box, x, np.zeros(count, bool), xp.asarray(own))

        def running(walk: _Walk) -> Array:
            return ~walk.found & (walk.refits < MOST_REFITS)

        def tick(carry: Any) -> Any:
            tally, lanes, walk = carry
            tally, lanes = descent.tick(objective, tally, lanes, lambda *_: SETTLED * self.threshold)
            if possibly(ended := lanes.done | (lanes.ticks >= MOST_TICKS)):
                walk = select(ended & running(walk), self._advanced(walk, lanes), walk)
                lanes = select(ended, start(walk), lanes)
            return tally, lanes, walk

        def goes_on(carry: Any) -> Array:
            tally, _, walk = carry
            return running(walk).any() & (tally.nfev <= budget - count * objective.evals_per_gradient)

        tally, _, walk = while_loop(xp, goes_on, tick, (objective.new_tally(), start(walk), walk))
        return tally, walk

    def _advanced(self, walk: _Walk, lanes: Lanes) -> _Walk:
        """Take note of the refits, and choose where the next ones are."""
        xp, eps, last = self.objective.xp, np.finfo(self.x.dtype).eps, walk.last
        values = feasible_only(lanes.value) if self.objective.constrained else lanes.value
        rise = xp.maximum(values - self.fun, 0)
        new = _Point(walk.distance, xp.sqrt(rise) / xp.sqrt(self.threshold), lanes.x)
        inside = new.height < 1
        inner, outer = select(inside, new, walk.inner), select(inside, walk.outer, new)
        outer = outer._replace(distance=xp.where(outer.distance > inner.distance, outer.distance, np.inf))
        bracketed, gap = outer.distance < np.inf, outer.distance - inner.distance

        def secant(height: Any) -> Array:
            run = new.distance - last.distance
            return new.distance + (height - new.height) * (run / (new.height - last.height))

        root, further = secant(1), secant(BEYOND)
        usable = (root >= inner.distance) & (root <= outer.distance) & (last.height < np.inf)
        further = xp.where(further > new.distance, further, np.inf)
        further = xp.minimum(xp.minimum(further, GROWTH * new.distance), self.room)
        between = xp.where(usable & (root > inner.distance), root, inner.distance + gap / 2)
        # A refit from afar may have missed the valley, so the last outer point is tried again from beside it.
        narrow = gap <= NARROW * xp.maximum(inner.distance, self.width) + eps * abs(self.x[self.index])
        distance = xp.where(narrow, outer.distance, xp.where(bracketed, between, further))

        crossed = usable & (abs(new.height - 1) <= CLOSE + eps * abs(self.fun) / self.threshold)
        jumped = narrow & ~inside & (new.distance == walk.outer.distance)
        stopped = jumped | (inner.distance >= self.room)
        end = xp.where(crossed, xp.minimum(root, self.room), inner.distance)

        other = select(inside, walk.inner, new)
        slope = (inner.x - other.x) / (inner.distance - other.distance)[:, None]
        slot = np.arange(KEPT) == xp.minimum(walk.refits, KEPT - 1)[:, None]
        seen = xp.stack([self.x[self.index] + self.sign * new.distance, rise], -1)
        return _Walk(
            xp.where(crossed | stopped, end, distance),
            *(new, inner, outer),
            slope=select(other.height < GROWTH, finite_or(slope, 0), walk.slope),
            refits=walk.refits + 1,
            found=crossed | stopped,
            limited=stopped & ~crossed & (inside | (new.height == np.inf)),
            seen=xp.where(slot[..., None], seen[:, None], walk.seen),
        )
