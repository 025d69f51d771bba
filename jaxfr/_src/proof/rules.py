"""What a proof must know of an operation, and the rules for arithmetic."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxfr._src.proof import intervals as iv
from jaxfr._src.proof.intervals import NUMBER, Interval


class Line(NamedTuple):
    """The output is Σ slope·input plus a number between `lo` and `hi`."""

    slopes: Sequence[Any]
    lo: Any
    hi: Any


@dataclasses.dataclass(frozen=True, eq=False)
class Rule:
    """One operation on scalars. Only `image` is required: the other defaults claim nothing."""

    @property
    def total(self) -> bool:
        """Whether finite inputs always give a finite output."""
        return False

    def image(self, *inputs: Interval) -> Interval:
        """Every value that the output can take."""
        raise NotImplementedError

    def preimage(self, out: Interval, *inputs: Interval) -> Sequence[Interval | None]:
        """Where each input must lie, if the output is in `out` and is not NaN. None says nothing."""
        return [None] * len(inputs)

    def line(self, *inputs: Interval) -> Line | None:
        """A linear enclosure. It need only hold where the inputs that it `needs` are finite."""
        return None

    def derivatives(self, *inputs: Interval) -> Sequence[Interval]:
        """The slope of every chord along each input, where the inputs and the output are finite."""
        return [NUMBER] * len(inputs)

    def needs(self, slopes: Sequence[Any]) -> Sequence[Any]:
        return [np.True_] * len(slopes)

    def keeps_infinite(self, position: int) -> bool:
        """Whether this input, when it is not finite, never gives a finite output."""
        return False


class Add(Rule):
    total = True

    def image(self, *inputs: Interval) -> Interval:
        return iv.add(*inputs)

    def preimage(self, out: Interval, *inputs: Interval) -> Sequence[Interval | None]:
        return [iv.add(out, -other)._replace(nan=np.False_) for other in inputs[::-1]]

    def line(self, *inputs: Interval) -> Line:
        return Line((1.0, 1.0), 0.0, 0.0)

    def derivatives(self, *inputs: Interval) -> Sequence[Interval]:
        return [Interval(np.float64(1), np.float64(1))] * 2

    def keeps_infinite(self, position: int) -> bool:
        return True


class Scale(Rule):
    """A product whose second factor is an exact constant, finite and not zero."""

    total = True

    def image(self, *inputs: Interval) -> Interval:
        return iv.scale(inputs[0], inputs[1].lo)

    def preimage(self, out: Interval, *inputs: Interval) -> Sequence[Interval | None]:
        ends = out.lo / inputs[1].lo, out.hi / inputs[1].lo
        return Interval(iv.down(np.minimum(*ends)), iv.up(np.maximum(*ends))), None

    def line(self, *inputs: Interval) -> Line:
        return Line((inputs[1].lo, 0.0), 0.0, 0.0)

    def derivatives(self, *inputs: Interval) -> Sequence[Interval]:
        return inputs[::-1]

    def keeps_infinite(self, position: int) -> bool:
        return True


class Multiply(Rule):
    total = True

    def image(self, *inputs: Interval) -> Interval:
        return iv.multiply(*inputs)

    def preimage(self, out: Interval, *inputs: Interval) -> Sequence[Interval | None]:
        def factor(other: Interval) -> Interval:
            quotient = iv.multiply(out, iv.reciprocal(other))._replace(nan=np.False_)
            return iv.where(out.has_zero & other.has_zero, NUMBER, quotient)

        return factor(inputs[1]), factor(inputs[0])

    def line(self, *inputs: Interval) -> Line:
        """ab = qa + pb − pq + (a − p)(b − q), about the middle (p, q)."""
        a, b = inputs
        p, q = a.middle, b.middle
        reach = iv.up(np.maximum(a.hi - p, p - a.lo)) * iv.up(np.maximum(b.hi - q, q - b.lo))
        reach = iv.up(reach + np.abs(p * q) * iv.EPS, 2 * iv.EPS)
        return Line((q, p), iv.down(-p * q - reach), iv.up(-p * q + reach))

    def derivatives(self, *inputs: Interval) -> Sequence[Interval]:
        return inputs[::-1]

    def keeps_infinite(self, position: int) -> bool:
        return True


class Maximum(Rule):
    """It is NaN if either input is."""

    total = True

    def image(self, *inputs: Interval) -> Interval:
        a, b = inputs
        return Interval(np.maximum(a.lo, b.lo), np.maximum(a.hi, b.hi), a.nan | b.nan)

    def preimage(self, out: Interval, *inputs: Interval) -> Sequence[Interval | None]:
        return [Interval(np.where(other.hi < out.lo, out.lo, -np.inf), out.hi) for other in inputs[::-1]]

    def line(self, *inputs: Interval) -> Line:
        """For any share s, the maximum exceeds sa + (1 − s)b by max((1 − s)(a − b), s(b − a))."""
        a, b = inputs
        ahead, behind = np.maximum(a.hi - b.lo, 0.0), np.maximum(b.hi - a.lo, 0.0)
        share = np.where(behind > 0, ahead / (ahead + behind), 1.0)
        share = 1 - (1 - share)  # now the two shares add up exactly
        return Line(
            (share, 1 - share), 0.0, iv.up(np.maximum((1 - share) * ahead, share * behind), 4 * iv.EPS)
        )

    def derivatives(self, *inputs: Interval) -> Sequence[Interval]:
        return [Interval((a.lo > b.hi) * 1.0, (a.hi >= b.lo) * 1.0) for a, b in (inputs, inputs[::-1])]


ADD, SCALE, MULTIPLY, MAXIMUM = Add(), Scale(), Multiply(), Maximum()
