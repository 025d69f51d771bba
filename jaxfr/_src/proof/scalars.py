"""JAX's elementwise primitives, each as a few of the graph's operations."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxfr._src.proof import functions, jumps
from jaxfr._src.proof.functions import ABS, ASIN, ATAN, COS, EXP, LOG, SIN
from jaxfr._src.proof.graph import Graph, fold
from jaxfr._src.proof.limits import Unprovable
from jaxfr._src.proof.rules import Rule

ABOVE_PI = math.nextafter(math.pi, 4)  # math.pi is below π


def _less(g: Graph, a: int, b: int) -> int:
    return g.test(jumps.LESS, a, b)


def _at_most(g: Graph, a: int, b: int) -> int:
    return g.test(jumps.AT_MOST, a, b)


def _sorts_before(g: Graph, a: int, b: int) -> int:
    """The order of `sort` and `searchsorted`, in which NaN comes last."""
    return g.select(g.is_nan(b), g.opposite(g.is_nan(a)), _less(g, a, b))


def _right_angle(g: Graph) -> int:
    return g.between(math.pi / 2, ABOVE_PI / 2)


def _power(g: Graph, a: int, b: int) -> int:
    p = g.exact.get(b, math.nan)
    if p.is_integer():
        return g.whole_power(a, int(p))
    if math.isfinite(p):
        size = g.apply(functions.power(abs(p)), a)
        if not g.nodes[a].finite:  # a power of −inf is not NaN
            size = g.select(g.equal(a, g.constant(-math.inf)), g.constant(math.inf), size)
        return size if p > 0 else g.divide(g.one, size)
    if 0 < g.exact.get(a, 0) < math.inf:
        return g.one if a == g.one else g.apply(EXP, g.multiply(b, g.apply(LOG, a)))
    base = g.apply(ABS, a)
    size = g.apply(EXP, g.multiply(b, g.apply(LOG, base)))
    trivial = g.maximum(g.equal(b, g.zero), g.equal(base, g.one))
    size = g.select(g.minimum(g.is_nan(size), trivial), g.one, size)
    # A negative base needs a whole power. At a pole the sign of a zero decides, so it is left open.
    odd = g.apply(ABS, g.apply(jumps.remainder(2.0), b))
    either = g.apply(jumps.OPEN, g.between(-1.0, 1.0), a, b)
    broken = g.select(_less(g, base, g.constant(math.inf)), g.nan, g.one)
    sign = g.select(g.equal(odd, g.one), g.minus_one, g.select(_less(g, g.zero, odd), broken, g.one))
    pole = g.minimum(g.equal(a, g.zero), _less(g, b, g.zero))
    signed = g.multiply(size, g.select(_less(g, a, g.zero), sign, g.select(pole, either, g.one)))
    return g.select(g.minimum(g.is_nan(b), g.equal(a, g.minus_one)), g.nan, signed)


def _atan2(g: Graph, y: int, x: int) -> int:
    any_angle = g.apply(
        jumps.OPEN, g.between(-ABOVE_PI, ABOVE_PI), y, x
    )  # on the cut the sign of a zero decides
    quarter, steep = _right_angle(g), g.apply(ATAN, g.divide(x, y))
    below = g.select(_less(g, y, g.zero), g.subtract(g.negative(quarter), steep), any_angle)
    angle = g.select(_less(g, g.zero, y), g.subtract(quarter, steep), below)
    angle = g.select(_less(g, g.apply(ABS, y), x), g.apply(ATAN, g.divide(y, x)), angle)
    return g.select(g.maximum(g.is_nan(x), g.is_nan(y)), g.nan, g.select(g.is_nan(angle), any_angle, angle))


def _remainder(g: Graph, a: int, b: int) -> int:
    divisor = abs(g.exact.get(b, 0.0))
    if not 0 < divisor < math.inf:
        raise Unprovable(
            "there is no rule for rem or an integer div, unless the divisor is a constant number"
        )
    return g.apply(jumps.remainder(divisor), a, whole=g.nodes[a].whole and g.nodes[b].whole)


def whole_quotient(g: Graph, a: int, b: int) -> int:
    multiple = g.subtract(a, _remainder(g, a, b))
    return g.apply(jumps.ROUND_EVEN, g.divide(multiple, b), whole=True)


def _rounded(rule: Rule, g: Graph, a: int) -> int:
    return a if g.nodes[a].whole else g.apply(rule, a, whole=True)


def choose(g: Graph, index: int, *cases: int, first: int = 0) -> int:
    """cases[index − first], or the nearest of them."""
    if len(cases) == 1:
        return cases[0]
    half = len(cases) // 2
    low, high = (
        choose(g, index, *cases[:half], first=first),
        choose(g, index, *cases[half:], first=first + half),
    )
    return g.select(_less(g, index, g.constant(first + half - 0.5)), low, high)


def _polynomial(g: Graph, x: int, *coefficients: int) -> int:
    return functools.reduce(lambda total, c: g.add(g.multiply(total, x), c), coefficients[::-1])


def convert(g: Graph, a: int, dtype: np.dtype) -> int:
    if dtype.kind == "b":
        return g.opposite(g.equal(a, g.zero))
    return a if dtype.kind == "f" else stored(g, _rounded(jumps.TRUNCATE, g, a), dtype)


def stored(g: Graph, a: int, dtype: np.dtype) -> int:
    """A whole number in an integer type, where it may have overflowed."""
    return g.apply(jumps.fit(float(np.iinfo(dtype).min), float(np.iinfo(dtype).max)), a, whole=True)


def exchange(g: Graph, a: int, b: int) -> tuple[int, int]:
    """The two in order, with NaN last."""
    return g.select(g.is_nan(a), b, g.select(g.is_nan(b), a, g.minimum(a, b))), g.maximum(a, b)


def first_greatest(g: Graph, nodes: list[int]) -> int:
    """The index that `argmax` gives: that of the first NaN, if there is one."""
    index, greatest = g.zero, nodes[0]
    for i, node in enumerate(nodes[1:], 1):
        index = g.select(_sorts_before(g, greatest, node), g.constant(i), index)
        greatest = g.maximum(greatest, node)
    return index


def _plain(rule: Rule) -> Callable[..., int]:
    return lambda g, a: g.apply(rule, a)


# Each takes the graph, a node for each operand, and the parameters that bear on its value.
ELEMENTWISE: dict[str, Callable[..., int]] = {
    **{name: _plain(rule) for name, rule in functions.BY_NAME.items()},
    "add": Graph.add,
    "add_any": Graph.add,
    "sub": Graph.subtract,
    "neg": Graph.negative,
    "mul": Graph.multiply,
    "div": Graph.divide,
    "rem": _remainder,
    "max": Graph.maximum,
    "min": Graph.minimum,
    "clamp": lambda g, least, a, most: g.minimum(g.maximum(a, least), most),
    "fmuladd": lambda g, a, b, c: g.add(g.multiply(a, b), c),
    "polynomial": _polynomial,
    "pow": _power,
    "integer_pow": lambda g, a, *, y: g.whole_power(a, int(y)),
    "square": lambda g, a: g.whole_power(a, 2),
    "one_minus_square": lambda g, a: g.subtract(g.one, g.whole_power(a, 2)),
    "rsqrt": lambda g, a: g.divide(g.one, g.apply(functions.power(0.5), a)),
    "exp2": lambda g, a: _power(g, g.constant(2.0), a),
    "log2": lambda g, a: g.divide(g.apply(LOG, a), g.apply(LOG, g.constant(2.0))),
    "tan": lambda g, a: g.divide(g.apply(SIN, a), g.apply(COS, a)),
    "acos": lambda g, a: g.subtract(_right_angle(g), g.apply(ASIN, a)),
    "atan2": _atan2,
    "erfc": lambda g, a: g.apply(functions.MIRRORED_ERFC, g.negative(a)),
    "sign": lambda g, a: g.apply(jumps.SIGN, a, whole=True),
    "floor": functools.partial(_rounded, jumps.FLOOR),
    "ceil": functools.partial(_rounded, jumps.CEIL),
    "round": lambda g, a, *, rounding_method: _rounded(
        (jumps.ROUND_AWAY, jumps.ROUND_EVEN)[rounding_method], g, a
    ),
    "lt": _less,
    "le": _at_most,
    "gt": lambda g, a, b: _less(g, b, a),
    "ge": lambda g, a, b: _at_most(g, b, a),
    "lt_to": _sorts_before,
    "le_to": lambda g, a, b: g.opposite(_sorts_before(g, b, a)),
    "eq": Graph.equal,
    "ne": lambda g, a, b: g.opposite(g.equal(a, b)),
    "is_finite": lambda g, a: _less(g, g.apply(ABS, a), g.constant(math.inf)),
}
LOGICAL: dict[str, Callable[..., int]] = {  # on integers these act on bits, for which there is no rule
    "and": Graph.minimum,
    "or": Graph.maximum,
    "not": Graph.opposite,
    "xor": lambda g, a, b: g.select(a, g.opposite(b), b),
}


def total(g: Graph, nodes: Any) -> int:
    return fold(g.add, nodes, g.zero)
