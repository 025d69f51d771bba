"""Interval arithmetic in float64, rounded outwards. Call it with NumPy's warnings off.

An interval holds every value that a quantity can take, ±inf included, and a flag for NaN. Its lower end
is never +inf and its upper end never −inf, so ends can be added. Rounding keeps a known sign, because a
root or a pole further on depends on it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

EPS = 2.0**-52  # of a float's size: at least the step to its neighbour
TINY = 1e-300  # covers whatever is lost to underflow, and is not itself subnormal, which would be slow
LARGEST = float(np.finfo(float).max)


class Interval(NamedTuple):
    lo: Any
    hi: Any
    nan: Any = np.False_  # whether the quantity may also be NaN

    @property
    def magnitude(self) -> Any:
        return np.maximum(-self.lo, self.hi)

    @property
    def has_zero(self) -> Any:
        return (self.lo <= 0) & (self.hi >= 0)

    @property
    def unbounded(self) -> Any:
        return (self.lo == -np.inf) | (self.hi == np.inf)

    @property
    def middle(self) -> Any:
        return self.lo / 2 + self.hi / 2

    def __neg__(self) -> "Interval":
        return Interval(-self.hi, -self.lo, self.nan)

    def __abs__(self) -> "Interval":
        return Interval(np.maximum(np.maximum(self.lo, -self.hi), 0.0), self.magnitude, self.nan)


NUMBER = Interval(-np.inf, np.inf)  # anything but NaN
ANYTHING = Interval(-np.inf, np.inf, np.True_)


def down(x: Any, error: float = EPS, underflow: float = TINY) -> Any:
    """A float below every number that is within a relative `error` of x."""
    x = np.minimum(x, LARGEST)
    return x - (np.abs(x) * error + underflow)


def up(x: Any, error: float = EPS, underflow: float = TINY) -> Any:
    x = np.maximum(x, -LARGEST)
    return x + (np.abs(x) * error + underflow)


def where(condition: Any, a: Interval, b: Interval) -> Interval:
    return Interval(*(np.where(condition, p, q) for p, q in zip(a, b, strict=True)))


def hull(a: Interval, b: Interval) -> Interval:
    return Interval(np.minimum(a.lo, b.lo), np.maximum(a.hi, b.hi), a.nan | b.nan)


def on_either_side(a: Interval, negative: Interval, positive: Interval) -> Interval:
    """The part of `a` that lies in `negative` or in `positive`. If there is none, its ends cross."""
    parts = [Interval(np.maximum(a.lo, side.lo), np.minimum(a.hi, side.hi)) for side in (negative, positive)]
    empty = [part.lo > part.hi for part in parts]
    return where(empty[0], parts[1], where(empty[1], parts[0], hull(*parts)))


def _sum(a: Any, b: Any, outwards: Callable[..., Any]) -> Any:
    """An exact sum is kept. Taking away the larger term is always exact, so it shows any rounding."""
    total = a + b
    return np.where((total - a == b) & (total - b == a), total, outwards(total, underflow=0.0))


def add(a: Interval, b: Interval) -> Interval:
    """A sum loses nothing to underflow. It is NaN for inf − inf."""
    lo, hi = _sum(a.lo, b.lo, down), _sum(a.hi, b.hi, up)
    return Interval(lo, hi, a.nan | b.nan | ((lo == -np.inf) & (hi == np.inf)))


def multiply(a: Interval, b: Interval) -> Interval:
    """A corner 0·inf is passed over: its neighbours cover the numbers near it."""
    p, q, r, s = a.lo * b.lo, a.lo * b.hi, a.hi * b.lo, a.hi * b.hi
    lo, hi = down(np.fmin(np.fmin(p, q), np.fmin(r, s))), up(np.fmax(np.fmax(p, q), np.fmax(r, s)))
    a_plus, a_minus, b_plus, b_minus = a.lo >= 0, a.hi <= 0, b.lo >= 0, b.hi <= 0
    lo = np.fmax(lo, np.where((a_plus & b_plus) | (a_minus & b_minus), 0.0, -np.inf))
    hi = np.fmin(hi, np.where((a_plus & b_minus) | (a_minus & b_plus), 0.0, np.inf))
    return Interval(lo, hi, a.nan | b.nan | (a.unbounded & b.has_zero) | (b.unbounded & a.has_zero))


def scale(a: Interval, factor: Any) -> Interval:
    """`multiply` for an exact factor that is finite and not zero, at half the cost."""
    plus, size = factor > 0, np.abs(factor)
    lo, hi = np.where(plus, a.lo, -a.hi), np.where(plus, a.hi, -a.lo)
    lower = np.maximum(down(lo * size), np.where(lo >= 0, 0.0, -np.inf))
    upper = np.minimum(up(hi * size), np.where(hi <= 0, 0.0, np.inf))
    exact = [(size == 1) | (_is_short(size) & _is_short(end)) for end in (lo, hi)]
    return Interval(np.where(exact[0], lo * size, lower), np.where(exact[1], hi * size, upper), a.nan)


def _is_short(x: Any) -> Any:
    """The product of two numbers that fit float32 is exact in float64. That decides floor(3·x) at x = 2."""
    return np.float32(x) == x


def reciprocal(a: Interval) -> Interval:
    """Where zero is an end of `a`, its reciprocal is the infinity on that side."""
    plus, minus = (a.lo >= 0) & (a.hi > 0), (a.hi <= 0) & (a.lo < 0)
    lo = np.where(plus, np.maximum(down(1 / a.hi), 0.0), np.where(a.hi < 0, down(1 / a.hi), -np.inf))
    hi = np.where(minus, np.minimum(up(1 / a.lo), 0.0), np.where(a.lo > 0, up(1 / a.lo), np.inf))
    return Interval(lo, hi, a.nan)
