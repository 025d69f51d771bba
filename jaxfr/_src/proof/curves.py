"""The rules for functions of one variable, by their shape. `functions.py` lists the functions."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxfr._src.proof import intervals as iv
from jaxfr._src.proof.intervals import NUMBER, Interval
from jaxfr._src.proof.rules import Line, Rule

LIBRARY_ERROR = 2.0**-48  # relative. NumPy's elementary functions are tested to a quarter of this, or less
LINE_ERROR = 2.0**-40  # of the terms of a line: it covers a value's error, a derivative's, and their sum's
Function = Callable[[Any], Any]


class Curve(Rule):
    """A function whose line is its chord, with the gap bounded by a tangent or by the mean-value theorem."""

    def value(self, x: Any) -> Any:
        raise NotImplementedError

    def slope(self, x: Any) -> Any:
        raise NotImplementedError

    def bends(self, a: Interval) -> tuple[Any, Any]:
        """Whether it is convex on all of `a`, and whether it is concave."""
        raise NotImplementedError

    def slopes(self, a: Interval) -> Interval:
        """The range of the derivative, where it is neither."""
        return NUMBER

    def touches(self, slope: Any, a: Interval) -> Any:
        """Roughly where it has this slope. Any point will do, and a good one gives a thinner line."""
        return a.middle

    def derivatives(self, *inputs: Interval) -> Sequence[Interval]:
        (a,) = inputs
        ends = self.slope(a.lo), self.slope(a.hi)
        lo, hi, _ = iv.where(
            np.logical_or(*self.bends(a)), Interval(np.minimum(*ends), np.maximum(*ends)), self.slopes(a)
        )
        return [Interval(np.fmax(iv.down(lo, LINE_ERROR), -np.inf), np.fmin(iv.up(hi, LINE_ERROR), np.inf))]

    def line(self, *inputs: Interval) -> Line:
        (a,) = inputs
        first, last = self.value(a.lo), self.value(a.hi)
        chord = np.where(a.hi > a.lo, (last - first) / (a.hi - a.lo), 0.0)
        convex, concave = self.bends(a)
        bent = convex | concave
        x = np.fmin(np.fmax(np.where(bent, self.touches(chord, a), a.middle), a.lo), a.hi)
        y, tangent = self.value(x), self.slope(x)
        slopes = iv.where(bent, Interval(tangent, tangent), self.slopes(a))
        turn = np.maximum(slopes.hi - chord, chord - slopes.lo) * np.maximum(a.hi - x, x - a.lo)
        ends = first - chord * a.lo, last - chord * a.hi
        lo = np.where(concave, np.minimum(*ends), y - chord * x - turn)
        hi = np.where(convex, np.maximum(*ends), y - chord * x + turn)
        terms = np.abs(first) + np.abs(last) + np.abs(y) + (np.abs(chord) + slopes.magnitude) * a.magnitude
        error = LINE_ERROR * terms + iv.TINY * (1 + a.magnitude)
        out = self.image(a)
        level = ~bent & (hi - lo > out.hi - out.lo)
        return Line(
            [np.where(level, 0.0, chord)],
            np.where(level, out.lo, lo - error),
            np.where(level, out.hi, hi + error),
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Rising(Curve):
    """A function that rises on its domain, and is NaN outside it."""

    function: Function
    derivative: Function
    inverse: Function  # it is never trusted: what it gives is checked with `function`
    curvature: tuple[int, int]  # its sign below zero, and above
    domain: tuple[float, float] = (-np.inf, np.inf)
    limits: tuple[float, float] = (-np.inf, np.inf)  # of its values
    root: float = 0.0  # it is not negative from here up, and not positive from here down; NaN for no root
    at_slope: Function | None = None
    error: float = LIBRARY_ERROR

    @property
    def total(self) -> bool:
        return self.domain == (-np.inf, np.inf)

    def value(self, x: Any) -> Any:
        return self.function(x)

    def slope(self, x: Any) -> Any:
        return self.derivative(x)

    def bends(self, a: Interval) -> tuple[Any, Any]:
        left = np.where(a.lo < 0, *self.curvature)
        right = np.where(a.hi > 0, *self.curvature[::-1])
        return (left > 0) & (right > 0), (left < 0) & (right < 0)

    def slopes(self, a: Interval) -> Interval:
        if self.curvature[0] == self.curvature[1]:
            return NUMBER
        ends, turning = (self.slope(a.lo), self.slope(a.hi)), self.slope(np.float64(0))
        return Interval(np.minimum(np.minimum(*ends), turning), np.maximum(np.maximum(*ends), turning))

    def touches(self, slope: Any, a: Interval) -> Any:
        if self.at_slope is None:
            return a.middle
        x = self.at_slope(slope)
        return x if self.curvature[0] == self.curvature[1] else np.copysign(x, a.middle)

    def _below(self, x: Any) -> Any:
        least = np.where(x >= self.root, 0.0, self.limits[0])
        return np.maximum(iv.down(self.function(x), self.error), least)

    def _above(self, x: Any) -> Any:
        most = np.where(x <= self.root, 0.0, self.limits[1])
        return np.minimum(iv.up(self.function(x), self.error), most)

    def image(self, *inputs: Interval) -> Interval:
        (a,), (first, last) = inputs, self.domain
        lo, hi = (np.minimum(np.maximum(end, first), last) for end in (a.lo, a.hi))
        return Interval(self._below(lo), self._above(hi), a.nan | (a.lo < first) | (a.hi > last))

    def preimage(self, out: Interval, *inputs: Interval) -> Sequence[Interval | None]:
        margin, (first, last) = 4 * self.error, self.domain  # enough for the check to pass, as a rule
        lo = iv.down(self.inverse(iv.down(out.lo, margin, 4 * iv.TINY)), margin)
        hi = iv.up(self.inverse(iv.up(out.hi, margin, 4 * iv.TINY)), margin)
        lo = np.where((lo > first) & (self._above(lo) < out.lo), lo, first)
        return [Interval(lo, np.where((hi < last) & (self._below(hi) > out.hi), hi, last))]

    def keeps_infinite(self, position: int) -> bool:
        with np.errstate(all="ignore"):
            return not np.isfinite(self.function(np.array([-np.inf, np.inf]))).any()


@dataclasses.dataclass(frozen=True, eq=False)
class Even(Curve):
    """A convex function of |x|."""

    half: Rising
    total = True

    def value(self, x: Any) -> Any:
        return self.half.value(np.abs(x))

    def slope(self, x: Any) -> Any:
        return np.sign(x) * self.half.slope(np.abs(x))

    def bends(self, a: Interval) -> tuple[Any, Any]:
        return np.True_, np.False_

    def touches(self, slope: Any, a: Interval) -> Any:
        return np.sign(slope) * self.half.touches(np.abs(slope), abs(a))

    def image(self, *inputs: Interval) -> Interval:
        return self.half.image(abs(inputs[0]))

    def preimage(self, out: Interval, *inputs: Interval) -> Sequence[Interval | None]:
        (size,) = self.half.preimage(out)
        assert size is not None
        return [iv.on_either_side(inputs[0], -size, size)]

    def keeps_infinite(self, position: int) -> bool:
        return True


class Absolute(Rule):
    total = True

    def image(self, *inputs: Interval) -> Interval:
        return abs(inputs[0])

    def preimage(self, out: Interval, *inputs: Interval) -> Sequence[Interval | None]:
        return [iv.on_either_side(inputs[0], -out, out)]

    def derivatives(self, *inputs: Interval) -> Sequence[Interval]:
        (a,) = inputs
        return [Interval(np.where(a.lo >= 0, 1.0, -1.0), np.where(a.hi < 0, -1.0, 1.0))]

    def line(self, *inputs: Interval) -> Line:
        (a,) = inputs
        right, left = np.maximum(a.hi, 0.0), np.maximum(-a.lo, 0.0)
        chord = np.where(left > 0, (right - left) / (right + left), 1.0)
        return Line([chord], 0.0, iv.up(np.maximum((1 - chord) * right, (1 + chord) * left), 4 * iv.EPS))

    def keeps_infinite(self, position: int) -> bool:
        return True


@dataclasses.dataclass(frozen=True, eq=False)
class Reciprocal(Curve):
    """1/0 has the sign of the zero, which no interval knows.

    So it is either infinity, unless `one_sided`: for use where neither can lead to a finite output.
    """

    one_sided: bool

    def value(self, x: Any) -> Any:
        return 1 / x

    def slope(self, x: Any) -> Any:
        return -np.square(1 / x)

    def bends(self, a: Interval) -> tuple[Any, Any]:
        return a.lo > 0, a.hi < 0

    def touches(self, slope: Any, a: Interval) -> Any:
        return np.sign(a.lo) / np.sqrt(-slope)

    def image(self, *inputs: Interval) -> Interval:
        (a,) = inputs
        out = iv.reciprocal(a)
        return out if self.one_sided else iv.where(a.has_zero, NUMBER._replace(nan=a.nan), out)

    def preimage(self, out: Interval, *inputs: Interval) -> Sequence[Interval | None]:
        def positive(out: Interval) -> Interval:
            lo = np.where(out.hi < 0, np.inf, np.maximum(iv.down(1 / np.abs(out.hi)), 0.0))
            hi = np.where(out.hi < 0, -np.inf, np.where(out.lo > 0, iv.up(1 / out.lo), np.inf))
            return Interval(lo, hi)

        return [iv.on_either_side(inputs[0], -positive(-out), positive(out))]


@dataclasses.dataclass(frozen=True, eq=False)
class Wave(Curve):
    """The sine or the cosine."""

    function: Function
    derivative: Function
    crest: float  # in turns
    total = True

    def value(self, x: Any) -> Any:
        return self.function(x)

    def slope(self, x: Any) -> Any:
        return self.derivative(x)

    def bends(self, a: Interval) -> tuple[Any, Any]:
        out = self.image(a)
        return out.hi <= 0, out.lo >= 0

    def slopes(self, a: Interval) -> Interval:
        return _wave(self.derivative, self.crest - 0.25, a)

    def image(self, *inputs: Interval) -> Interval:
        return _wave(self.function, self.crest, inputs[0])

    def preimage(self, out: Interval, *inputs: Interval) -> Sequence[Interval | None]:
        return [NUMBER]

    def keeps_infinite(self, position: int) -> bool:
        return True


def _wave(function: Function, crest: float, a: Interval) -> Interval:
    doubt = 4 * iv.EPS  # from π, the division and the subtraction
    first, last = iv.down(a.lo / (2 * np.pi), doubt, doubt), iv.up(a.hi / (2 * np.pi), doubt, doubt)
    has_crest, has_trough = (np.floor(last - at) >= first - at for at in (crest, crest + 0.5))
    ends = function(a.lo), function(a.hi)
    lo = np.where(has_trough, -1.0, np.maximum(iv.down(np.minimum(*ends), LIBRARY_ERROR), -1.0))
    hi = np.where(has_crest, 1.0, np.minimum(iv.up(np.maximum(*ends), LIBRARY_ERROR), 1.0))
    return Interval(lo, hi, a.nan | a.unbounded)


class XLogX(Curve):
    """x·log x. Its two factors, each bounded alone, leave it unbounded near zero."""

    def value(self, x: Any) -> Any:
        return np.where(x == 0, 0.0, x * np.log(x))

    def slope(self, x: Any) -> Any:
        return np.log(x) + 1

    def bends(self, a: Interval) -> tuple[Any, Any]:
        return np.True_, np.False_

    def touches(self, slope: Any, a: Interval) -> Any:
        return np.exp(slope - 1)

    def derivatives(self, *inputs: Interval) -> Sequence[Interval]:
        """Near 1/e the slope is a small difference, so its error is not relative."""
        return [iv.add(super().derivatives(*inputs)[0], Interval(-LINE_ERROR, LINE_ERROR))]

    def image(self, *inputs: Interval) -> Interval:
        (a,) = inputs
        lo, hi = np.maximum(a.lo, 0.0), np.maximum(a.hi, 0.0)
        least, most = self.value(np.clip(1 / np.e, lo, hi)), np.maximum(self.value(lo), self.value(hi))
        return Interval(
            iv.down(least, 2 * LIBRARY_ERROR), iv.up(most, 2 * LIBRARY_ERROR), a.nan | (a.lo <= 0)
        )

    def preimage(self, out: Interval, *inputs: Interval) -> Sequence[Interval | None]:
        return [Interval(0.0, np.inf)]

    def keeps_infinite(self, position: int) -> bool:
        return True
