"""Profile intervals: how far a parameter can go, with the others refitted, before fun rises by a threshold.

Each of the 2n ends has a lane, which follows the profile outwards from the best fit by local refits. The root
of the rise is nearly linear in the distance, so secants find the end, and bisection guards them.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from jaxfr._src.arrays.portable import Array, clip, finite_or, namespace, possibly, select, while_loop
from jaxfr._src.descent.choice import descent_for
from jaxfr._src.descent.lanes import FIRST_STEP, Lanes
from jaxfr._src.evaluation.objective import Objective
from jaxfr._src.evaluation.tally import Tally
from jaxfr._src.problem.box import Box
from jaxfr._src.problem.feasibility import feasible_only
from jaxfr._src.results.remarks import Remark
from jaxfr._src.results.result import Profile, Result
from jaxfr._src.search.minima import rounding

FIRST, BEYOND = 0.5, 1.2  # the heights at which the first refit aims, and the next until one is past the end
BLIND_STEP = 1e-3  # of the range: the half-width to expect where there is no standard error to go by
GROWTH = 4  # the most by which the distance grows in one step, so that a refit stays in the valley
FAR = 1e6  # ranges: a profile that is still low here is taken to stay so, all the way to an infinite bound
CLOSE = 1e-3  # a height this near to 1 ends the search, and a last secant then gives several more digits
# So does a bracket, at a jump or a wall, of this share of its distance from the best fit, from zero and from
# the bound, for a profile may turn on the scale of any of them. Beside the last two, it takes the FINEST.
NARROW, FINEST = 1e-4, 1e-12
SETTLED = 1e-7  # of the threshold: the gain at which a refit stops. Damped steps gain little, so it is small
MOST_REFITS, MOST_TICKS = 100, 300  # for one end, and in one refit
TYPICAL_TICKS = 500  # for one end, with room to spare: what a limited budget keeps back for it
KEPT = 12  # refits on each side, for the plot
EXACT_DOF = 1024  # beyond it, the excess of Student's quantile falls as 1/dof to six digits


class Noise(NamedTuple):
    variance: Array  # how far fun rises for one unit of χ²
    dof: Any  # with which that is estimated from the residuals; None if it is known
    inflation: Array  # (n,): a sandwich raises each parameter's threshold as it does its variance


class _Point(NamedTuple):
    place: Array  # the lane's parameter times its sign, so that it grows outwards
    height: Array  # √(rise / threshold), which is 1 at the end; inf where there is no feasible value
    x: Array


class _Walk(NamedTuple):
    place: Array  # of the refit under way, or of the end once it is found
    last: _Point
    inner: _Point  # the furthest below the threshold
    outer: _Point  # the nearest above it; infinitely far until there is one
    slope: Array  # of x by the place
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
    variance, quantiles = xp.maximum(noise.variance, np.finfo(dtype).tiny), _quantiles(confidence)
    if noise.dof is None:
        return variance * float(quantiles[0])
    table, dof = xp.asarray(quantiles, dtype), xp.maximum(noise.dof, 1)
    excess = (table[xp.minimum(dof, EXACT_DOF)] - table[0]) * xp.minimum(EXACT_DOF / dof.astype(dtype), 1)
    return variance * xp.where(noise.dof < 1, np.inf, table[0] + excess)


def with_intervals(
    result: Result,
    confidence: float,
    budget: Array,
    objective: Objective,
    bounds: Box,
    x: Array,
    fun: Array,
    cov: Array,
    noise: Noise,
    broken: Array,
) -> Result:
    """Add `interval` and `profile`, within `budget` evaluations, which is negative if the fit failed.

    `bounds` are the user's, and may be infinite. `broken` marks the parameters whose slope at x is NaN.
    Nothing here has a derivative.
    """
    xp, n, box = objective.xp, objective.n, objective.box
    threshold, variances = _threshold(confidence, noise), xp.diag(cov)
    has_error = (variances > 0) & (variances < np.inf)
    widths = finite_or(xp.where(has_error, xp.sqrt(variances * (threshold / noise.variance)), np.inf), 0)
    # A refit's first step is about an interval's width: one that suits the range could leave the valley.
    zoomed = box.with_scale(xp.where(widths > 0, xp.minimum(widths / FIRST_STEP, box.scale), box.scale))

    # Spare lanes fill the host's last block, so that it can use the function that the search compiled.
    lane = np.arange(2 * n + -2 * n % objective.evaluator.block) % (2 * n)
    index, sign = lane // 2, (2 * (lane % 2) - 1).astype(x.dtype)
    movable, origin = box.continuous & (box.scale > 0), sign * x[index]
    limit = xp.minimum(
        sign * xp.where(sign < 0, box.lower[index], box.upper[index]), origin + FAR * box.scale[index]
    )
    bound = xp.where(sign < 0, bounds.lower[index], bounds.upper[index])
    if box.periodic is not None:  # such a profile crosses the seam, and goes at most half way round
        limit = xp.where(box.periodic[index], origin + box.scale[index] / 2, limit)
        bound = xp.where(box.periodic[index], sign * limit, bound)
    profiles = _Profiles(
        dataclasses.replace(objective, box=zoomed),
        *(x, fun, threshold, noise.inflation[index], index, sign, origin),
        limit=xp.where(movable[index], limit, origin),
        width=xp.where(widths > 0, widths, BLIND_STEP * box.scale)[index],
    )
    slope = sign[:, None] * finite_or(cov / variances[:, None], 0)[index]
    tally, walk = profiles.follow(slope, budget)

    # A refit cannot move a parameter whose slope is NaN, and its profile would rise too soon.
    stuck = movable & (broken | (tally.bad_grads > tally.njev // 2))
    stuck, movable = movable & (stuck & ~np.eye(n, dtype=bool)).any(-1), movable[index]
    ends = xp.where(movable & (walk.place >= profiles.limit), bound, sign * walk.place)
    ends = xp.where(walk.found & (budget >= 0) & ~(stuck[index] & ~walk.limited), ends, np.nan)
    ends, limited, seen = (
        each[: 2 * n].reshape(n, 2, *each.shape[1:])
        for each in (ends, walk.limited & movable & ~xp.isnan(ends), walk.seen)
    )
    # An exact fit is lowered by rounding alone, but only in the same place.
    moved = (
        abs(box.apart(tally.x, x)) > np.finfo(x.dtype).eps ** 0.5 * (abs(x) + BLIND_STEP * box.scale)
    ).any()
    lower = moved & (tally.fun + rounding(tally.fun) + CLOSE * threshold < fun)
    lowest = objective.unflatten(xp.where(lower, tally.x, x)), xp.where(lower, tally.fun, fun)
    return dataclasses.replace(
        result,
        nfev=result.nfev + tally.nfev,
        njev=result.njev + tally.njev,
        bad_grads=result.bad_grads + tally.bad_grads,
        remarks=result.remarks | np.int32(Remark.STUCK) * stuck,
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
    inflation: Array  # (lanes,): by which each one's rises are divided,
    index: np.ndarray  # the parameter that it follows,
    sign: np.ndarray  # which way,
    origin: Array  # its place at the best fit,
    limit: Array  # the furthest to which it may go,
    width: Array  # and how far off the end is expected

    def follow(self, slope: Array, budget: Array) -> tuple[Tally, _Walk]:
        """A lane begins its next refit as soon as it ends one. One that has found its end idles."""
        objective, xp, count = self.objective, self.objective.xp, len(self.index)
        descent, zero = descent_for(objective, "quasi-newton"), xp.zeros_like(self.origin)
        best = _Point(self.origin, zero, xp.broadcast_to(self.x, slope.shape))
        idle = (self.limit == self.origin) | (self.threshold == np.inf)
        walk = _Walk(
            place=xp.where(idle, self.limit, xp.minimum(self.origin + FIRST * self.width, self.limit)),
            last=best,
            inner=best,
            outer=best._replace(place=zero + np.inf),
            slope=slope,
            refits=xp.zeros(count, np.int32),
            found=idle,
            limited=idle,
            seen=xp.full((count, KEPT, 2), np.nan, self.x.dtype),
        )

        def start(walk: _Walk) -> Lanes:
            own = self.index[:, None] == np.arange(objective.n)
            x = walk.inner.x + (walk.place - walk.inner.place)[:, None] * walk.slope
            # The others do not start beyond a seam, across which a prior may jump.
            x = xp.where(
                own, (self.sign * walk.place)[:, None], clip(x, objective.box.lower, objective.box.upper)
            )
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
        rise = xp.maximum(values - self.fun, 0) / self.inflation
        new = _Point(walk.place, xp.sqrt(rise) / xp.sqrt(self.threshold), lanes.x)
        inside = new.height < 1
        inner, outer = select(inside, new, walk.inner), select(inside, walk.outer, new)
        outer = outer._replace(place=xp.where(outer.place > inner.place, outer.place, np.inf))
        bracketed, gap = outer.place < np.inf, outer.place - inner.place

        def secant(height: Any) -> Array:
            return new.place + (height - new.height) * ((new.place - last.place) / (new.height - last.height))

        root, further = secant(1), secant(BEYOND)
        usable = (root >= inner.place) & (root <= outer.place) & (last.height < np.inf)
        further = xp.where(further > new.place, further, np.inf)
        # A width below the rounding of x must not hold the lane at its origin.
        furthest = self.origin + GROWTH * xp.maximum(new.place - self.origin, eps * abs(self.origin))
        further = xp.minimum(xp.minimum(further, furthest), self.limit)
        between = xp.where(usable & (root > inner.place), root, inner.place + gap / 2)
        # A refit from afar may have missed the valley, so the last outer point is tried again from beside it.
        distance = xp.maximum(inner.place - self.origin, self.width)
        size = xp.minimum(distance, xp.minimum(abs(inner.place), self.limit - inner.place))
        narrow = gap <= NARROW * size + FINEST * distance + eps * abs(inner.place)
        place = xp.where(narrow, outer.place, xp.where(bracketed, between, further))

        crossed = usable & (abs(new.height - 1) <= CLOSE + eps * abs(self.fun) / self.threshold)
        jumped = narrow & ~inside & (new.place == walk.outer.place)
        stopped = jumped | (inner.place >= self.limit)
        end = xp.where(crossed, xp.minimum(root, self.limit), inner.place)

        other = select(inside, walk.inner, new)
        slope = self.objective.box.apart(inner.x, other.x) / (inner.place - other.place)[:, None]
        slot = np.arange(KEPT) == xp.minimum(walk.refits, KEPT - 1)[:, None]
        seen = xp.stack([self.sign * new.place, rise], -1)
        return _Walk(
            xp.where(crossed | stopped, end, place),
            *(new, inner, outer),
            slope=select(other.height < GROWTH, finite_or(slope, 0), walk.slope),
            refits=walk.refits + 1,
            found=crossed | stopped,
            limited=stopped & ~crossed & (inside | (new.height == np.inf)),
            seen=xp.where(slot[..., None], seen[:, None], walk.seen),
        )
