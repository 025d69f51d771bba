"""Bounds that are linear in x. Their error falls as the square of a box's width, so small boxes close."""

from typing import NamedTuple

import numpy as np

from jaxfr._src.proof import intervals as iv
from jaxfr._src.proof.intervals import Interval
from jaxfr._src.proof.program import Program, take

UNDERFLOW = 1e-290  # added to each term's size, so that its share of the error covers what underflow loses


class Plane(NamedTuple):
    """A weighted sum of the outputs is at least `least` + Σ slopes·x."""

    slopes: np.ndarray
    least: np.ndarray
    size: np.ndarray  # the sum of the sizes of the terms on the way, to which rounding is proportional
    weights: np.ndarray  # of each node


class Relaxation:
    """Each node as a line in its inputs, plus a remainder between `lo` and `hi`.

    Where a rule has no line, as across a jump or a pole, the slopes are zero and the remainder is the
    node's whole range. So nothing here assumes that the function is smooth.
    """

    def __init__(self, program: Program, table: Interval) -> None:
        self.program, self.table = program, table
        finite = ~(table.nan | table.unbounded)
        self.magnitude = np.where(finite, table.magnitude, 0.0)
        self.lo, self.hi = np.where(table.nan, -np.inf, table.lo), np.where(table.nan, np.inf, table.hi)
        self.slopes: list[list[np.ndarray]] = []
        for rule, rows, operands, _ in program.forwards():
            line = rule.line(*(take(table, operand.rows) for operand in operands))
            if line is None:
                self.slopes.append([np.zeros_like(self.lo[rows])] * len(operands))
                continue
            holds = ~table.nan[rows] & np.isfinite(line.hi - line.lo)
            for operand, slope, needed in zip(operands, line.slopes, rule.needs(line.slopes), strict=True):
                holds &= (finite[operand.rows] | ~needed) & np.isfinite(slope)
            self.slopes.append([np.where(holds, slope, 0.0) for slope in line.slopes])
            self.lo[rows], self.hi[rows] = (
                np.where(holds, line.lo, self.lo[rows]),
                np.where(holds, line.hi, self.hi[rows]),
            )

    def plane(self, weights: np.ndarray) -> Plane:
        """Pass the outputs' weights back to x. Any weights give a true bound."""
        program, n = self.program, len(self.program.coordinates)
        carried = np.zeros((program.size, weights.shape[1]))
        program.outputs.update(carried, np.add, weights)
        size = (np.abs(weights) * self.magnitude[program.outputs.rows]).sum(0)
        for step, slopes in zip(program.backwards(), reversed(self.slopes), strict=True):
            for operand, slope in zip(step.operands, slopes, strict=True):
                passed = carried[step.rows] * slope
                operand.update(carried, np.add, passed)
                size += ((np.abs(passed) + UNDERFLOW) * self.magnitude[operand.rows]).sum(0)
        terms = _least_products(carried[n:], self.lo[n:], self.hi[n:])
        # An output that is unbounded has no magnitude, so two weights on it must not have been rounded.
        sound = ((weights == 0) | ~self.table.unbounded[program.outputs.rows]).all(0)
        count = 3 * program.size + len(weights)  # no sum here is longer
        least = _least_sum(terms) - count * iv.EPS * size
        return Plane(carried[:n], np.where(sound, iv.down(least), -np.inf), size, carried)

    def bound(self, weights: np.ndarray, ceiling: np.ndarray) -> tuple[np.ndarray, Interval, Plane]:
        """A lower bound on the first output, and the part of each box where it may be below `ceiling`.

        The other weights are multipliers. A first weight of 0 asks only whether they can be met, and
        any other must be 1.
        """
        plane, n = self.plane(weights), len(self.program.coordinates)
        x, others = take(self.table, slice(n)), take(self.table, self.program.outputs.rows[1:])
        terms = [
            _least_products(plane.slopes, x.lo, x.hi),
            _least_products(-weights[1:], others.lo, others.hi),
        ]
        least = np.fmax(_least_sum(np.concatenate([plane.least[None], *terms])), -np.inf)
        room = iv.up(np.where(weights[0] > 0, ceiling, 0.0) - least)
        reach = iv.up(room / np.abs(plane.slopes))
        lo = np.fmax(x.lo, np.where(plane.slopes < 0, iv.down(x.hi - reach), -np.inf))
        hi = np.fmin(x.hi, np.where(plane.slopes > 0, iv.up(x.lo + reach), np.inf))
        return np.where(room < 0, np.inf, np.where(weights[0] > 0, least, -np.inf)), Interval(lo, hi), plane

    def outputs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each output as middle + slopes·u ± reach, with u in [−1, 1]. It guides, and is not rounded."""
        program, n = self.program, len(self.program.coordinates)
        forms = np.zeros((program.size, n + 1, self.lo.shape[1]))
        bounded = np.isfinite(self.hi - self.lo)
        forms[:, n] = np.where(bounded, self.lo / 2 + self.hi / 2, 0.0)
        reach = np.where(bounded, self.hi / 2 - self.lo / 2, 0.0)
        forms[range(n), range(n)], reach[:n] = reach[:n], 0.0
        for step, slopes in zip(program.forwards(), self.slopes, strict=True):
            for operand, slope in zip(step.operands, slopes, strict=True):
                forms[step.rows] += slope[:, None] * forms[operand.rows]
                reach[step.rows] += np.abs(slope) * reach[operand.rows]
        rows = program.outputs.rows
        return forms[rows, n], forms[rows, :n], np.where(bounded[rows], reach[rows], np.inf)


def _least_products(weights: np.ndarray, lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
    return np.where(weights == 0, 0.0, weights * np.where(weights > 0, lo, hi))


def _least_sum(terms: np.ndarray) -> np.ndarray:
    """A float below the exact sum of terms that were each rounded once, or NaN."""
    return iv.down(terms.sum(0) - (len(terms) + 2) * (iv.EPS * np.abs(terms).sum(0) + iv.TINY))
