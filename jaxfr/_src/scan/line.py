"""A scan along one parameter of a fit, scored by the sum of squares left after one Gauss-Newton step in all.

For a frequency that is the periodogram, and for a peak's centre the matched filter, however the model is
written. The grid follows the model: it is as fine as the errors are quick to change beyond recognition.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxfr._src.arrays.portable import (
    Array,
    clip,
    concatenate,
    diagonal,
    finite_or,
    namespace,
    norm,
    put,
    select,
    take,
    while_loop,
)
from jaxfr._src.evaluation.objective import Objective
from jaxfr._src.evaluation.pointwise import Errors
from jaxfr._src.evaluation.tally import Tally
from jaxfr._src.search.projection import Lines, Normal, sketch, weighted

KNOTS = 32  # the points that set the grid. They are the whole scan of a parameter with few basins
SPACING = 1.5  # radians between points, at which a step still recovers nine tenths of a dip's depth
SMOOTH = 2  # points between two knots: if no more are wanted anywhere, the knots will do
FLAT = 16  # points between knots with no slope to go by, as at a jump
BLOCK, BLOCKS = 32, 32  # points evaluated at once, and the most such blocks in a round
LONGEST = 2**17  # points: a longer scan is thinned to this, and reported


def _interpolated(at: Array, xs: Array, ys: Array) -> Array:
    """As `interp`, whose binary search takes XLA twenty kernels."""
    after = (at[:, None] >= xs[1:-1]).sum(-1) + 1
    share = clip(finite_or((at - xs[after - 1]) / (xs[after] - xs[after - 1]), 1), 0, 1)
    return ys[after - 1] + share * (ys[after] - ys[after - 1])


class Dips(NamedTuple):
    share: Array  # of the line
    score: Array  # inf for an empty place

    def with_those_of(self, shares: Array, scores: Array) -> "Dips":
        """The lowest, among these and the local minima of a stretch of the scan."""
        xp, edge = namespace(scores), np.full(1, np.inf, scores.dtype)
        dips = (scores < xp.concatenate([edge, scores[:-1]])) & (scores <= xp.concatenate([scores[1:], edge]))
        both = concatenate(self, Dips(shares, xp.where(dips, scores, np.inf)))
        return take(both, both.score.argsort(stable=True)[: len(self.score)])


class Line(NamedTuple):
    """A scan in progress."""

    axis: Array  # (n,): a mask of the one parameter
    knots: Array  # their shares of the line
    counts: Array  # the points of the grid before each knot
    length: Array  # in blocks
    cursor: Array  # the blocks that are done
    thinned: Array
    dips: Dips

    @staticmethod
    def blank(x: Array, dips: int) -> "Line":
        xp = namespace(x)
        knots, zero = xp.zeros(KNOTS, x.dtype), xp.zeros((), np.int32)
        empty = Dips(xp.zeros(dips, x.dtype), xp.full(dips, np.inf, x.dtype))
        return Line(xp.zeros(len(x), bool), knots, knots, zero, zero, zero > 0, empty)


class Scanner(NamedTuple):
    """Scans through one point."""

    objective: Objective
    centre: Array
    roots: Any  # of the weights that the loss gives the errors there, if it does

    def points(self, axis: Array, shares: Array) -> Array:
        box = self.objective.box
        return box.xp.where(axis, Lines.through(box, self.centre).at(shares[:, None]), self.centre)

    def begin(self, tally: Tally, axis: Array, dips: int, offset: Array) -> tuple[Tally, Line]:
        """Evaluate the knots, and lay the grid. One knot is the centre's own, where the model is alive."""
        box, xp, dtype = self.objective.box, self.objective.xp, self.centre.dtype
        own, free = self._share(axis), box.scale > 0
        knots = xp.sort(xp.append(np.linspace(0, 1, KNOTS - 1, dtype=dtype), own))
        points = self.points(axis, knots)

        def digest(errors: Errors) -> Any:
            errors = weighted(errors, self.roots)
            return sketch(errors.values), Normal.of(errors)

        tally, _, (sketches, normal) = self.objective.with_errors(tally, points, digest)
        # The errors move at the speed of the parameter's column, less what the other columns can undo.
        speeds = finite_or(
            xp.where(axis, normal.lengths / xp.sqrt(diagonal(normal.inverse(free))), 0).sum(-1), 0
        )
        speeds, places = xp.maximum(speeds[1:], speeds[:-1]), (points * axis).sum(-1)
        # Once they have moved beyond recognition, they lie a chord apart, which is √2 radii.
        chords = finite_or(norm(sketches[1:] - sketches[:-1]), 0)
        radians = abs(places[1:] - places[:-1]) * speeds / (xp.maximum(chords, xp.median(chords)) / 2**0.5)
        wanted = xp.where((speeds == 0) & (chords > 0), FLAT, radians / SPACING)
        wanted = xp.maximum(finite_or(wanted, 1), 1).astype(dtype)

        blank, fine, total = Line.blank(self.centre, dips), wanted.max() > SMOOTH, wanted.sum()
        length = xp.where(fine, xp.ceil(xp.minimum(total, LONGEST) / BLOCK), 0)
        counts = (xp.append(0 * total, wanted.cumsum()) * xp.where(fine, length * BLOCK / total, 1)) - offset
        at_knots = blank.dips.with_those_of(knots, normal.least(free).astype(dtype))
        line = blank._replace(axis=axis, knots=knots, counts=counts, length=length.astype(np.int32))
        return tally, line._replace(thinned=total > LONGEST, dips=select(fine, blank.dips, at_knots))

    def at_centre(self, line: Line, shares: Array) -> Array:
        """Which of these shares lie within a point or so of the centre."""
        counts = _interpolated(
            self.objective.xp.append(shares, self._share(line.axis)), line.knots, line.counts
        )
        return abs(counts[:-1] - counts[-1]) < 2

    def _share(self, axis: Array) -> Array:
        return (Lines.through(self.objective.box, self.centre).share(self.centre) * axis).sum()

    def carry_on(self, tally: Tally, line: Line) -> tuple[Tally, Line]:
        """Scan the next stretch of the grid."""
        xp, dtype, free = self.objective.xp, self.centre.dtype, self.objective.box.scale > 0
        index = (line.cursor * BLOCK + np.arange(BLOCKS * BLOCK, dtype=np.int32)).astype(dtype)
        shares = _interpolated(index, line.counts, line.knots)
        blocks = xp.minimum(line.length - line.cursor, BLOCKS)

        def score(errors: Errors) -> Array:
            return Normal.of(weighted(errors, self.roots)).least(free).astype(dtype)

        def one(carry: Any) -> Any:
            tally, scores, block = carry
            points = self.points(line.axis, shares.reshape(BLOCKS, BLOCK)[block])
            tally, _, found = self.objective.with_errors(tally, points, score)
            return tally, put(scores, block, found), block + 1

        first = tally, xp.full((BLOCKS, BLOCK), np.inf, dtype), np.int32(0)
        tally, scores, _ = while_loop(xp, lambda carry: carry[2] < blocks, one, first)
        return tally, line._replace(
            cursor=line.cursor + blocks, dips=line.dips.with_those_of(shares, scores.ravel())
        )
