"""Complex numbers as pairs of nodes, with their rules. These hold for finite numbers."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jaxfr._src.compiler.graph import Node

FLAT_FROM = 20  # tanh is ±1 from here on, to float64's precision


@dataclasses.dataclass(frozen=True)
class Pair:
    real: Node
    imag: Node

    def __add__(self, other: "Pair") -> "Pair":
        return Pair(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: "Pair") -> "Pair":
        return Pair(self.real - other.real, self.imag - other.imag)

    def __neg__(self) -> "Pair":
        return Pair(-self.real, -self.imag)

    def __mul__(self, other: "Pair") -> "Pair":
        a, b, c, d = self.real, self.imag, other.real, other.imag
        return Pair(a * c - b * d, a * d + b * c)

    def __truediv__(self, other: "Pair") -> "Pair":
        """The divisor is scaled first, so that its square cannot overflow."""
        size = abs(other.real).max(abs(other.imag))
        c, d = other.real / size, other.imag / size
        top, bottom = self * Pair(c, -d), c * other.real + d * other.imag
        return Pair(top.real / bottom, top.imag / bottom)

    def __abs__(self) -> Node:
        small, large = abs(self.real).min(abs(self.imag)), abs(self.real).max(abs(self.imag))
        share = small.eq(large).select(1, small / large)
        return large * (1 + share * share).unary("sqrt")

    def like(self, number: float) -> "Pair":
        return Pair(self.real.like(number), self.real.like(0))

    def eq(self, other: "Pair") -> Node:
        return self.real.eq(other.real) & self.imag.eq(other.imag)


def parts(value: Any) -> tuple[Node, ...]:
    return (value.real, value.imag) if type(value) is Pair else (value,)


def each(function: Callable[..., Node], *values: Any) -> Any:
    """Apply a function to values that are all nodes, or to each part of values that are all pairs."""
    if type(values[0]) is not Pair:
        return function(*values)
    return Pair(function(*(z.real for z in values)), function(*(z.imag for z in values)))


def _exp(z: Pair) -> Pair:
    size = z.real.call("exp")
    return Pair(size * z.imag.call("cos"), z.imag.eq(0).select(z.imag, size * z.imag.call("sin")))


def _log(z: Pair) -> Pair:
    return Pair(abs(z).call("log"), z.imag.call("atan2", z.real))


def _sqrt(z: Pair) -> Pair:
    larger = (abs(z) / 2 + abs(z.real) / 2).unary("sqrt")
    smaller = larger.eq(0).select(0, abs(z.imag) / (2 * larger))
    left = z.real < 0
    return Pair(left.select(smaller, larger), left.select(larger, smaller).copysign(z.imag))


def _pow(z: Pair, power: Pair) -> Pair:
    zero = z.like(0)
    found = each((z.eq(zero) & (power.real > 0)).select, zero, _exp(power * _log(z)))
    return each(power.eq(zero).select, z.like(1), found)


def _sin(z: Pair) -> Pair:
    return Pair(z.real.call("sin") * z.imag.call("cosh"), z.real.call("cos") * z.imag.call("sinh"))


def _cos(z: Pair) -> Pair:
    return Pair(z.real.call("cos") * z.imag.call("cosh"), -z.real.call("sin") * z.imag.call("sinh"))


def _tanh(z: Pair) -> Pair:
    x = z.real.max(-FLAT_FROM).min(FLAT_FROM)
    sinh, cos = x.call("sinh"), z.imag.call("cos")
    bottom = sinh * sinh + cos * cos
    return Pair(sinh * x.call("cosh") / bottom, z.imag.call("sin") * cos / bottom)


def _conj(z: Pair, *, input_dtype: Any = None) -> Pair:
    return Pair(z.real, -z.imag)


RULES: dict[str, Callable[..., Any]] = {
    "real": lambda z: z.real,
    "imag": lambda z: z.imag,
    "conj": _conj,
    "abs": Pair.__abs__,
    "neg": Pair.__neg__,
    "add": Pair.__add__,
    "add_any": Pair.__add__,
    "sub": Pair.__sub__,
    "mul": Pair.__mul__,
    "div": Pair.__truediv__,
    "square": lambda z: z * z,
    "eq": Pair.eq,
    "ne": lambda z, other: ~z.eq(other),
    "exp": _exp,
    "log": _log,
    "sqrt": _sqrt,
    "pow": _pow,
    "sin": _sin,
    "cos": _cos,
    "tanh": _tanh,
}
