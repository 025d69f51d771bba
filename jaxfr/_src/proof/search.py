"""Branch and bound: rule out every box that holds no feasible point below a given value, the cut."""

from typing import NamedTuple

import numpy as np

from jaxfr._src.proof import simplex, splitting
from jaxfr._src.proof.boxes import Boxes, Pool, centre, divisible, halve
from jaxfr._src.proof.intervals import Interval
from jaxfr._src.proof.limits import BLOCK_NUMBERS
from jaxfr._src.proof.monotony import downhill
from jaxfr._src.proof.program import Program, take
from jaxfr._src.proof.relaxation import Relaxation

BLOCK = 512  # boxes examined at once: enough to share the price of NumPy's calls
FEW = 8  # a block that is not even this share of a full one is split again, which costs next to nothing
LEADS = 32  # how many of a block's lowest boxes are tried for a lower point


class Lead(NamedTuple):
    """A point that may be worth polishing."""

    x: np.ndarray
    value: float  # the function is no higher there; inf unless the point is surely feasible


class Search:
    """The first output is the objective. The others must lie within `limits`."""

    def __init__(self, program: Program, lower: np.ndarray, upper: np.ndarray, limits: Interval) -> None:
        self.program, self.limits = program, limits
        lo, hi = lower[program.coordinates, None], upper[program.coordinates, None]
        self.unit = np.where(np.isfinite(hi - lo) & (hi > lo), hi - lo, 1.0)
        self.root = Boxes(lo, hi, np.array([-np.inf]))
        self.pool = Pool(self.root)
        self.examined = 0
        self.stuck = Boxes(lo, hi, np.array([np.inf]))  # the lowest box that is too small to split
        n, m = len(lo), len(limits.lo)
        numbers = max(program.size, 2 * (m + n)) * (n + 1)
        self.has_programme = m > 0 and n > 0 and numbers <= BLOCK_NUMBERS
        self.block = max(min(BLOCK_NUMBERS // (numbers if self.has_programme else program.size), BLOCK), 1)

    def bound(self, cut: float) -> float:
        """No feasible point is lower, if no step has had a lower cut than this."""
        return min(cut, self.pool.lowest, self.abandoned)

    @property
    def abandoned(self) -> float:
        return float(min(self.pool.given_up, self.stuck.bound[0]))

    def is_over(self, cut: float) -> bool:
        """Whether more steps could not raise the bound."""
        return self.pool.lowest >= min(cut, self.abandoned)

    def step(self, cut: float) -> tuple[Boxes, Lead | None]:
        """Examine the lowest boxes. Returns them, and the most promising point in them."""
        program, taken = self.program, self.pool.take(self.block, cut)
        self.examined += len(taken.bound)
        table = program.enclose(taken.lo, taken.hi)
        limits = Interval(np.r_[-np.inf, self.limits.lo][:, None], np.r_[cut, self.limits.hi][:, None])
        natural = take(table, program.outputs.rows)
        alive = program.narrow(table, limits)
        if not alive.any():
            return taken, None

        table, natural = take(table, np.s_[:, alive]), take(natural, np.s_[:, alive])
        relaxation, value = Relaxation(program, table), take(table, program.outputs.rows[0])
        undecided = (natural.lo < limits.lo) | (natural.hi > limits.hi) | natural.nan
        weights, points = self._multipliers(relaxation)
        bound, x, plane = relaxation.bound(weights, value.hi)
        bound = np.maximum(np.maximum(bound, value.lo), taken.bound[alive])
        whole = program.integer[:, None]
        boxes = Boxes(np.where(whole, np.ceil(x.lo), x.lo), np.where(whole, np.floor(x.hi), x.hi), bound)
        kept = (bound < cut) & (boxes.lo <= boxes.hi).all(0)
        if not len(self.limits.lo) and kept.any():
            boxes.lo[:, kept], boxes.hi[:, kept], bound[kept] = downhill(program, boxes.pick(kept), self.root)
            kept &= bound < cut
        if not kept.any():
            return taken, None
        free = divisible(taken.pick(alive), self.unit).any(0)
        if (stuck := boxes.pick(kept & ~free)).bound.min(initial=np.inf) < self.stuck.bound[0]:
            self.stuck = stuck.pick(stuck.bound.argmin(keepdims=True))
        blame = splitting.blame(relaxation, plane, undecided, value.hi - bound)
        self._split(boxes.pick(kept & free), blame[:, kept & free])
        return taken, self._lead(boxes.pick(kept), points[:, kept])

    def _multipliers(self, relaxation: Relaxation) -> tuple[np.ndarray, np.ndarray]:
        """A weight for each output in each box, and the point at which the relaxation is lowest."""
        x = take(relaxation.table, slice(len(self.unit)))
        weights = np.zeros((1 + len(self.limits.lo), x.lo.shape[1]))
        weights[0] = 1
        if not self.has_programme:
            return weights, centre(x.lo, x.hi)
        middle, slopes, reach = relaxation.outputs()
        above, below = np.flatnonzero(self.limits.hi < np.inf), np.flatnonzero(self.limits.lo > -np.inf)
        which, signs = 1 + np.append(above, below), np.repeat([1.0, -1.0], [len(above), len(below)])[:, None]
        ends = np.append(self.limits.hi[above], self.limits.lo[below])[:, None]
        room = np.fmin(signs * (ends - middle[which]) + reach[which], np.inf)
        rows = (signs[:, None] * slopes[which]).transpose(2, 0, 1)
        u, found, infeasible = simplex.solve(slopes[0].T, rows, room.T)
        np.add.at(weights, which, signs * found.T)
        weights[0] = ~infeasible
        return weights, centre(x.lo, x.hi) + u.T * np.nan_to_num(x.hi - x.lo, posinf=0.0) / 2

    def _split(self, boxes: Boxes, blame: np.ndarray) -> None:
        while len(boxes.bound):
            sides = divisible(boxes, self.unit)
            if not (free := sides.any(0)).all():  # these have shrunk to a point, and are looked at once more
                self.pool.put(boxes.pick(~free))
                boxes, blame = boxes.pick(free), blame[:, free]
                continue
            side = splitting.side(boxes, blame, sides, self.unit)
            blame[side, np.arange(len(side))] /= 2
            boxes, blame = halve(boxes, side, self.program.integer), np.tile(blame, 2)
            if len(boxes.bound) * FEW >= self.block:
                return self.pool.put(boxes)

    def _lead(self, boxes: Boxes, points: np.ndarray) -> Lead:
        lowest = np.argsort(boxes.bound)[:LEADS]
        lo, hi, _ = boxes.pick(lowest)
        middle, root = centre(lo, hi), self.root
        on_walls = np.where(lo == root.lo, lo, np.where(hi == root.hi, hi, middle))  # f may jump just there
        on_walls = np.where(np.isfinite(on_walls), on_walls, middle)
        points = np.hstack([np.clip(points[:, lowest], lo, hi), middle, on_walls])
        points = np.where(self.program.integer[:, None], np.rint(points), points)
        out = self.program.values(points)
        met = (out.lo[1:] >= self.limits.lo[:, None]) & (out.hi[1:] <= self.limits.hi[:, None])
        values = np.where(met.all(0) & ~(out.nan | out.unbounded).any(0), out.hi[0], np.inf)
        return Lead(points[:, values.argmin()], float(values.min()))
