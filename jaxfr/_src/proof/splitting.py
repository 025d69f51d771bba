"""Which side of a box to halve. A poor choice costs time, and never truth."""

import numpy as np

from jaxfr._src.proof.boxes import Boxes
from jaxfr._src.proof.relaxation import Plane, Relaxation

WIDTH_WEIGHT = 0.3  # of a side's width beside its blame, so that no side is passed over for ever
HUGE = 1e100  # it stands in for an infinite width


def blame(relaxation: Relaxation, plane: Plane, undecided: np.ndarray, shortfall: np.ndarray) -> np.ndarray:
    """How much each coordinate has to do with each box's being open.

    Half of the blame is for the outputs that are `undecided`. Up to half is for the remainders of the
    lines, if they can explain the `shortfall` of the bound. Each node passes its blame to its inputs,
    in proportion to how far they move it.
    """
    program, table = relaxation.program, relaxation.table
    widths = np.minimum(table.hi - table.lo, HUGE)
    errors = np.fmin(np.abs(plane.weights), HUGE) * np.minimum(relaxation.hi - relaxation.lo, HUGE)
    errors[: program.constants.stop] = 0
    blamed = np.nan_to_num(errors / np.fmax(errors.sum(0), np.nan_to_num(shortfall, posinf=0.0)))
    program.outputs.update(blamed, np.add, _shares(undecided * 1.0))
    for step, slopes in zip(program.backwards(), reversed(relaxation.slopes), strict=True):
        spans = np.array([widths[operand.rows] for operand in step.operands])
        moves = spans * np.abs(slopes)
        shares = _shares(np.where(moves.any(0), moves, spans > 0)) if len(spans) > 1 else np.ones(1)
        for operand, share in zip(step.operands, shares, strict=True):
            operand.update(blamed, np.add, blamed[step.rows] * share)
    return np.nan_to_num(blamed[: len(program.coordinates)])


def side(boxes: Boxes, blamed: np.ndarray, divisible: np.ndarray, unit: np.ndarray) -> np.ndarray:
    widths = np.minimum((boxes.hi - boxes.lo) / unit, 1)
    scores = _shares(blamed * divisible) + WIDTH_WEIGHT * _shares(widths * divisible)
    return np.where(divisible, scores, -1).argmax(0)


def _shares(a: np.ndarray) -> np.ndarray:
    return a / (a.sum(0) + np.finfo(float).tiny)
