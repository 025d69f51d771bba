"""What JAX computes in floats, which can differ from the exact value by a whole step after a comparison."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxfr._src.proof import intervals as iv
from jaxfr._src.proof.intervals import Interval
from jaxfr._src.proof.rules import Line, Rule

# The outputs of these jump as their floats change, so they are given those as JAX computes them.
DECIDING = frozenset(
    [
        "lt",
        "le",
        "gt",
        "ge",
        "eq",
        "ne",
        "lt_to",
        "le_to",
        "is_finite",
        "sign",
        "floor",
        "ceil",
        "round",
        "rem",
        "argmax",
        "argmin",
    ]
)
# These give one of their inputs, and the next round once. Any other may be off by several roundings.
EXACT = DECIDING | frozenset(
    ["neg", "abs", "max", "min", "clamp", "select_n", "reduce_max", "reduce_min", "cummax", "cummin", "sort"]
)
ROUNDED_ONCE = frozenset(["add", "add_any", "sub", "mul", "square", "sqrt", "convert_element_type"])
ROUNDINGS = 16  # more than XLA's elementary functions are off by
SUMMING = frozenset(
    ["reduce_sum", "dot_general", "cumsum", "polynomial", "fmuladd", "scatter-add", "scatter-sub"]
)
MULTIPLYING = frozenset(("reduce_prod", "cumprod"))


@dataclasses.dataclass(frozen=True, eq=False)
class Stored(Rule):
    """Its input, or a float within so many roundings of it: 0 if it underflows, and ±inf if it overflows."""

    dtype: Any
    roundings: float

    def _widened(self, a: Interval) -> Interval:
        info, error = np.finfo(self.dtype), self.roundings * np.finfo(self.dtype).eps

        def above(end: Any) -> Any:
            end = np.where(np.isfinite(end), end + error * abs(end), end)
            near = end.astype(self.dtype)
            near = np.where(near < end, np.nextafter(near, self.dtype.type(np.inf)), near).astype(float)
            return np.where(end >= info.max, np.inf, np.where(near < -info.tiny, near, np.maximum(near, 0)))

        return Interval(-above(-np.asarray(a.lo, float)), above(np.asarray(a.hi, float)), a.nan)

    def image(self, *inputs: Interval) -> Interval:
        return self._widened(inputs[0])

    def preimage(self, out: Interval, *inputs: Interval) -> Sequence[Interval | None]:
        info = np.finfo(self.dtype)
        error, tiny, most = 2 * (1 + self.roundings) * float(info.eps), 2 * float(info.tiny), float(info.max)
        lo, hi = iv.down(np.minimum(out.lo, most), error, tiny), iv.up(np.maximum(out.hi, -most), error, tiny)
        return [Interval(lo, hi)]

    def line(self, *inputs: Interval) -> Line:
        info, size = np.finfo(self.dtype), self._widened(inputs[0]).magnitude
        reach = 2 * ((1 + self.roundings) * float(info.eps) * size + float(info.tiny))
        return Line([1.0], -reach, reach)

    def keeps_infinite(self, position: int) -> bool:
        return True


@dataclasses.dataclass(frozen=True, eq=False)
class Lost(Rule):
    """What a sum of so many terms may lose in any order, given the sum of their sizes."""

    dtype: Any
    terms: int
    whole: bool  # whether they are whole numbers, whose sums are exact until they grow too large

    def image(self, *inputs: Interval) -> Interval:
        info, size = np.finfo(self.dtype), inputs[0].hi
        lost = np.where(size < info.max, self.terms * float(info.eps) * size, np.inf)
        lost = np.where(self.whole & (size <= 1 / info.eps), 0.0, lost)
        return Interval(-lost, lost, lost == np.inf)


class Masked(Rule):
    """Zero times its input. XLA may turn a mask into a choice, so what is not finite gives 0 or NaN."""

    def image(self, *inputs: Interval) -> Interval:
        zero = np.zeros_like(inputs[0].lo)
        return Interval(zero, zero, inputs[0].nan | inputs[0].unbounded)


MASKED = Masked()
stored, lost = functools.lru_cache(Stored), functools.lru_cache(Lost)  # equal rules are run together
