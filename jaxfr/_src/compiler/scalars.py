"""The rules of the primitives that work element by element. They follow XLA in the cases that it defines."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

from jaxfr._src.compiler import elementary, pairs
from jaxfr._src.compiler.arrays import Value, real_type
from jaxfr._src.compiler.graph import BOOL, Node
from jaxfr._src.compiler.pairs import Pair, each
from jaxfr._src.jaxprs import Unreadable

Rules = dict[str, Callable[..., Any]]


def converted(x: Value, dtype: np.dtype) -> Value:
    """A float becomes the nearest integer towards zero that the type holds, and NaN becomes 0."""
    if dtype.kind == "c":
        x = x if type(x) is Pair else Pair(x, x.like(0))
        return each(lambda part: part.cast(real_type(dtype)), x)
    if type(x) is Pair:
        return ~x.eq(x.like(0)) if dtype == BOOL else converted(x.real, dtype)
    if x.dtype.kind != "f" or dtype.kind not in "iu":
        return x.cast(dtype)
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    whole = (x > float(low)).select(x.cast(dtype), low)
    return x.ne(x).select(0, (x >= float(high + 1)).select(high, whole))


def signed_bits(x: Node) -> Node:
    return x.viewed(np.dtype(f"i{x.dtype.itemsize}"))


def total_order(x: Node) -> Node:
    """An integer that sorts as a float does: −NaN, −∞, −0, 0, ∞, NaN."""
    if x.dtype.kind != "f":
        return x
    bits = signed_bits(x)
    return (bits < 0).select(bits ^ np.iinfo(bits.dtype).max, bits)


def _multiply(a: Node, b: Node) -> Node:
    """XLA takes a product with a mask for a choice, so that NaN is masked too."""
    for mask, other in ((a, b), (b, a)):
        if mask.op == "cast" and mask.args[0].dtype == BOOL:
            return mask.args[0].select(other, 0)
    return a * b


def _power(x: Node, y: Node) -> Node:
    if y.op == "const" and y.value in (0, 1, 2):
        return _whole_power(x, y=int(y.value))
    return x.call("pow", y.cast(x.dtype))


def _whole_power(x: Value, *, y: int) -> Value:
    if y <= 1:
        return x if y == 1 else x.like(1) if y == 0 else x.like(1) / _whole_power(x, y=-y)
    half = _whole_power(x * x, y=y // 2)
    return x * half if y % 2 else half


def _round(x: Node, *, rounding_method: Any) -> Node:
    if rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN:
        return x.unary("nearest")
    whole = abs(x).unary("floor")
    return (abs(x) - whole >= 0.5).select(whole + 1, whole).copysign(x)


def _polynomial(x: Value, *terms: Value) -> Value:
    if isinstance(x, Node) and x.dtype.kind == "f":
        return functools.reduce(lambda total, term: total.fma(x, term), terms[::-1])
    return functools.reduce(lambda total, term: total * x + term, terms[::-1])


def _dividing(op: str) -> Callable[[Node, Node], Node]:
    """A division by 0 gives all ones and leaves the dividend. One by −1 wraps round."""

    def rule(a: Node, b: Node) -> Node:
        by_zero, flips = b.eq(0), b.eq(-1) & (a.dtype.kind == "i")
        found = a.graph.binary(op, a, (by_zero | flips).select(1, b))
        return by_zero.select(-1, flips.select(-a, found)) if op == "div" else by_zero.select(a, found)

    return rule


def _shifting(op: str, kind: str) -> Callable[[Node, Node], Node]:
    """A shift by the whole width or more leaves only what comes in."""

    def rule(a: Node, b: Node) -> Node:
        dtype, width = np.dtype(f"{kind}{a.dtype.itemsize}"), 8 * a.dtype.itemsize
        count = b.cast(np.dtype(f"u{a.dtype.itemsize}"))
        found = a.graph.binary(op, a.cast(dtype), count.min(width - 1).cast(dtype))
        return (found if kind == "i" else (count < width).select(found, 0)).cast(a.dtype)

    return rule


def _reinterpreted(x: Node, *, new_dtype: np.dtype) -> Node:
    if new_dtype.itemsize != x.dtype.itemsize:
        raise Unreadable("there is no rule for bitcast_convert_type between types of different widths")
    return x.viewed(new_dtype)


def _calling(name: str) -> Callable[..., Node]:
    return lambda x, *others: x.call(name, *others)


def _comparing(order: Callable[[Node], Node], suffix: str) -> Rules:
    return {
        f"lt{suffix}": lambda a, b: order(a) < order(b),
        f"le{suffix}": lambda a, b: order(a) <= order(b),
        f"eq{suffix}": lambda a, b: order(a).eq(order(b)),
    }


_ORDERED: Rules = {
    **_comparing(lambda x: x, ""),
    **_comparing(total_order, "_to"),
    "gt": Node.__gt__,
    "ge": Node.__ge__,
    "ne": Node.ne,
    "min": Node.min,
    "max": Node.max,
    "clamp": lambda low, x, high: x.max(low).min(high),
}
_RINGS: Rules = {"integer_pow": _whole_power, "polynomial": _polynomial, "square": lambda x: x * x}
_NUMBERS: Rules = {
    **_ORDERED,
    **_RINGS,
    "add": Node.__add__,
    "add_any": Node.__add__,
    "sub": Node.__sub__,
    "mul": _multiply,
    "neg": Node.__neg__,
    "abs": lambda x: x if x.dtype.kind == "u" else abs(x),
    "sign": lambda x: (x > 0).select(1, (x < 0).select(-1, x)),
    "bitcast_convert_type": _reinterpreted,
}
_BITS: Rules = {"and": Node.__and__, "or": Node.__or__, "xor": Node.__xor__, "not": Node.__invert__}
_INTEGERS: Rules = {
    **_NUMBERS,
    **_BITS,
    "div": _dividing("div"),
    "rem": _dividing("rem"),
    "shift_left": _shifting("shl", "u"),
    "shift_right_logical": _shifting("shr", "u"),
    "shift_right_arithmetic": _shifting("shr", "i"),
}
_FLOATS: Rules = {
    **_NUMBERS,
    **{name: _calling(name) for name in elementary.PRIMITIVES},
    "div": Node.__truediv__,
    "pow": _power,
    "sqrt": lambda x: x.unary("sqrt"),
    "rsqrt": lambda x: 1 / x.unary("sqrt"),
    "floor": lambda x: x.unary("floor"),
    "ceil": lambda x: x.unary("ceil"),
    "round": _round,
    "is_finite": lambda x: abs(x) < np.inf,
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "fma": Node.fma,
    "fmuladd": Node.fma,
    "complex": Pair,
}
# By the kind of the first operand.
RULES: dict[str, Rules] = {
    "b": _ORDERED | _BITS,
    "i": _INTEGERS,
    "u": _INTEGERS,
    "f": _FLOATS,
    "c": _RINGS | pairs.RULES,
}
