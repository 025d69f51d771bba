"""Where a function only rises across a box, its lowest point is on a face, or in the box next door."""

import numpy as np

from jaxfr._src.proof import intervals as iv
from jaxfr._src.proof.boxes import Boxes
from jaxfr._src.proof.intervals import NUMBER, Interval
from jaxfr._src.proof.program import Program, take
from jaxfr._src.proof.rules import ADD, SCALE

STEEP = 1e290  # a slope counts as no surer than this, so that no sum of them overflows the wrong way


def slopes(program: Program, table: Interval) -> Interval:
    """How fast the first output changes along each coordinate, from any point where it is finite.

    A range that leaves out zero also shows that the output stays finite on the way. A sum may have
    other terms that are not finite somewhere in the box, since the coordinate leaves those alone.
    """
    finite = ~(table.nan | table.unbounded)
    lo, hi = np.zeros_like(table.lo), np.zeros_like(table.lo)
    lo[program.outputs.rows[0]] = hi[program.outputs.rows[0]] = 1
    error = (2 * program.size + 2) * iv.EPS  # of each term, for the rounding of the sum that it joins
    for rule, rows, operands, _ in program.backwards():
        inputs = [take(table, operand.rows) for operand in operands]
        weight = Interval(lo[rows], hi[rows])
        smooth = finite[rows] & np.all([finite[operand.rows] for operand in operands], 0)
        for operand, slope in zip(operands, rule.derivatives(*inputs), strict=True):
            passed = iv.multiply(weight, slope if rule in (ADD, SCALE) else iv.where(smooth, slope, NUMBER))
            unused = (weight.lo == 0) & (weight.hi == 0)
            operand.update(
                lo, np.add, np.where(unused, 0.0, np.minimum(iv.down(passed.lo, error, 0.0), STEEP))
            )
            operand.update(
                hi, np.add, np.where(unused, 0.0, np.maximum(iv.up(passed.hi, error, 0.0), -STEEP))
            )
    return Interval(lo[: len(program.coordinates)], hi[: len(program.coordinates)])


def downhill(program: Program, boxes: Boxes, root: Boxes) -> Boxes:
    """The faces that may hold the lowest point of an objective with no constraints.

    The slopes are taken on a slightly larger box. So a box is dropped only if each of its points has a
    strictly lower one outside it, and two boxes that meet at a kink cannot both be.
    """
    wide = (boxes.lo < boxes.hi) & ~program.integer[:, None]
    lo = np.where(wide, np.maximum(iv.down(boxes.lo), root.lo), boxes.lo)
    hi = np.where(wide, np.minimum(iv.up(boxes.hi), root.hi), boxes.hi)
    slope = slopes(program, program.enclose(lo, hi))
    rises, falls = (slope.lo > 0) & (lo > -np.inf), (slope.hi < 0) & (hi < np.inf)
    dropped = (rises & (lo < boxes.lo)) | (falls & (hi > boxes.hi))
    faces = np.where(falls, boxes.hi, boxes.lo), np.where(rises, boxes.lo, boxes.hi)
    return Boxes(*faces, np.where(dropped.any(0), np.inf, boxes.bound))
