"""The rules for operations that jump. True is 1 and false is 0."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxfr._src.proof import intervals as iv
from jaxfr._src.proof.intervals import ANYTHING, NUMBER, Interval
from jaxfr._src.proof.rules import Line, Rule


def _truth(surely: Any, possibly: Any) -> Interval:
    return Interval(np.asarray(surely, float), np.asarray(possibly, float))


@dataclasses.dataclass(frozen=True, eq=False)
class Less(Rule):
    """Like every comparison, it is false for NaN."""

    holds: Callable[[Any, Any], Any]  # np.less or np.less_equal

    def image(self, *inputs: Interval) -> Interval:
        a, b = inputs
        return _truth(self.holds(a.hi, b.lo) & ~(a.nan | b.nan), self.holds(a.lo, b.hi))

    def preimage(self, out: Interval, *inputs: Interval) -> Sequence[Interval | None]:
        a, b = inputs
        true, false = out.lo > 0, (out.hi < 1) & ~(a.nan | b.nan)
        return (
            Interval(np.where(false, b.lo, -np.inf), np.where(true, b.hi, np.inf), ~true),
            Interval(np.where(true, a.lo, -np.inf), np.where(false, a.hi, np.inf), ~true),
        )


class Equal(Rule):
    def image(self, *inputs: Interval) -> Interval:
        a, b = inputs
        return _truth((a.lo == b.hi) & (a.hi == b.lo) & ~(a.nan | b.nan), (a.lo <= b.hi) & (a.hi >= b.lo))

    def preimage(self, out: Interval, *inputs: Interval) -> Sequence[Interval | None]:
        return [iv.where(out.lo > 0, other._replace(nan=np.False_), ANYTHING) for other in inputs[::-1]]


class IsNan(Rule):
    def image(self, *inputs: Interval) -> Interval:
        return _truth(False, inputs[0].nan)

    def preimage(self, out: Interval, *inputs: Interval) -> Sequence[Interval | None]:
        return [Interval(-np.inf, np.inf, out.hi > 0)]


class Select(Rule):
    """The inputs are a condition, the value if it is true, and the value if it is false."""

    total = True

    def image(self, *inputs: Interval) -> Interval:
        condition, yes, no = inputs
        return iv.where(condition.lo > 0, yes, iv.where(condition.hi < 1, no, iv.hull(yes, no)))

    def preimage(self, out: Interval, *inputs: Interval) -> Sequence[Interval | None]:
        condition, yes, no = inputs
        true = (condition.lo > 0) | (no.lo > out.hi) | (no.hi < out.lo)
        false = (condition.hi < 1) | (yes.lo > out.hi) | (yes.hi < out.lo)
        number = out._replace(nan=np.False_)
        return _truth(true, ~false), iv.where(true, number, ANYTHING), iv.where(false, number, ANYTHING)

    def line(self, *inputs: Interval) -> Line:
        true, false = inputs[0].lo > 0, inputs[0].hi < 1
        reach = np.where(true | false, 0.0, np.inf)
        return Line((0.0, true * 1.0, false * 1.0), -reach, reach)

    def derivatives(self, *inputs: Interval) -> Sequence[Interval]:
        true, false = inputs[0].lo > 0, inputs[0].hi < 1
        slopes = (0.0, true * 1.0, false * 1.0)
        return [iv.where(true | false, Interval(slope, slope), NUMBER) for slope in slopes]

    def needs(self, slopes: Sequence[Any]) -> Sequence[Any]:
        return [np.not_equal(slope, 0) for slope in slopes]

    def keeps_infinite(self, position: int) -> bool:
        return position > 0


@dataclasses.dataclass(frozen=True, eq=False)
class Rounding(Rule):
    """A rising staircase that NumPy computes exactly. `falls` and `rises` are the most it moves a number."""

    function: Callable[[Any], Any]
    falls: float
    rises: float
    total = True

    def image(self, *inputs: Interval) -> Interval:
        (a,) = inputs
        return Interval(self.function(a.lo), self.function(a.hi), a.nan)

    def preimage(self, out: Interval, *inputs: Interval) -> Sequence[Interval | None]:
        return [iv.add(out, Interval(-self.rises, self.falls))._replace(nan=np.False_)]

    def line(self, *inputs: Interval) -> Line:
        """Across two steps or more, the line through them is closer than a level one."""
        out = self.image(*inputs)
        several = out.hi - out.lo > 1
        return Line(
            [several * 1.0], np.where(several, -self.falls, out.lo), np.where(several, self.rises, out.hi)
        )


def _round_away(x: Any) -> Any:
    whole = np.trunc(x)
    return whole + np.sign(x) * (np.abs(x - whole) >= 0.5)


class Sign(Rule):
    def image(self, *inputs: Interval) -> Interval:
        (a,) = inputs
        return Interval(np.sign(a.lo), np.sign(a.hi), a.nan)

    def preimage(self, out: Interval, *inputs: Interval) -> Sequence[Interval | None]:
        return [Interval(np.where(out.lo >= 0, 0.0, -np.inf), np.where(out.hi <= 0, 0.0, np.inf))]


@dataclasses.dataclass(frozen=True, eq=False)
class Remainder(Rule):
    """C's fmod, which is exact, by a constant that is finite and positive."""

    divisor: float
    total = True

    def _on_one_tooth(self, a: Interval) -> Any:
        rises = np.fmod(a.lo, self.divisor) <= np.fmod(a.hi, self.divisor)
        return (a.magnitude < self.divisor) | (
            rises & (a.hi - a.lo < self.divisor) & ~((a.lo < 0) & (a.hi > 0))
        )

    def image(self, *inputs: Interval) -> Interval:
        (a,), size = inputs, self.divisor
        ends = Interval(np.fmod(a.lo, size), np.fmod(a.hi, size), a.nan)
        whole = Interval(np.clip(a.lo, -size, 0), np.clip(a.hi, 0, size), a.nan | a.unbounded)
        return iv.where(self._on_one_tooth(a), ends, whole)

    def line(self, *inputs: Interval) -> Line:
        (a,) = inputs
        shift = np.where(self._on_one_tooth(a), np.fmod(a.lo, self.divisor) - a.lo, np.nan)
        return Line([1.0], iv.down(shift), iv.up(shift))


@dataclasses.dataclass(frozen=True, eq=False)
class Fit(Rule):
    """A whole number, stored in an integer type. If it does not fit, or is NaN, any integer may result."""

    least: float
    most: float

    def _fits(self, a: Interval) -> Any:
        return (a.lo >= self.least) & (a.hi < self.most + 1) & ~a.nan

    def image(self, *inputs: Interval) -> Interval:
        return iv.where(self._fits(inputs[0]), inputs[0], Interval(self.least, self.most))

    def preimage(self, out: Interval, *inputs: Interval) -> Sequence[Interval | None]:
        return [iv.where(self._fits(inputs[0]), out, ANYTHING)]

    def line(self, *inputs: Interval) -> Line:
        reach = np.where(self._fits(inputs[0]), 0.0, np.inf)
        return Line([1.0], -reach, reach)


class Open(Rule):
    """Anything in the range of its first input, which may change as the other inputs do."""

    total = True

    def image(self, *inputs: Interval) -> Interval:
        return inputs[0]


LESS, AT_MOST, EQUAL, IS_NAN = Less(np.less), Less(np.less_equal), Equal(), IsNan()
SELECT, SIGN, OPEN = Select(), Sign(), Open()
FLOOR, CEIL, TRUNCATE = Rounding(np.floor, 1, 0), Rounding(np.ceil, 0, 1), Rounding(np.trunc, 1, 1)
ROUND_EVEN, ROUND_AWAY = Rounding(np.rint, 0.5, 0.5), Rounding(_round_away, 0.5, 0.5)
remainder, fit = functools.lru_cache(Remainder), functools.lru_cache(Fit)  # equal rules are run together
