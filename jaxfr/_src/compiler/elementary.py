"""The elementary functions in the graph's own operations, since LLVM has no library of them for vectors.

Each reduces its argument to a short range, where a polynomial of `series` holds. All are good to a few units
in the last place; but near the zeros of digamma, and of lgamma below 0, that place is the last of 1.
"""

import functools
import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np

from jaxfr._src.compiler import loops
from jaxfr._src.compiler.arrays import Type
from jaxfr._src.compiler.graph import INDEX, Graph, Node
from jaxfr._src.compiler.series import SERIES

DOUBLE = np.dtype(np.float64)
BITS = 1300  # of the constants: the largest float64 over π needs its last 270 of them
STIRLING_FROM = 8  # where the series of lgamma, digamma and the Bessel functions change over
ERFC_CENTRE, ERFC_VANISHES = 4, 28  # its series is in (x − 4)/(x + 4), and at 28 it has underflowed
LONG_SERIES = 8  # terms: with fewer, two chains save less than the square costs
TANH_FLAT = 20  # it is ±1 from here on


def _arctangent(inverse: int, sign: int) -> Fraction:
    """atan(1/inverse); or with a positive sign, atanh."""
    count = math.ceil(BITS / math.log2(inverse**2))
    return Fraction(
        sum(sign**k * (2**BITS // inverse ** (2 * k + 1) // (2 * k + 1)) for k in range(count)), 2**BITS
    )


PI, LOG_2 = 16 * _arctangent(5, -1) - 4 * _arctangent(239, -1), 2 * _arctangent(3, 1)


def _pieces(number: Fraction, like: Node, count: int) -> list[float]:
    """Floats whose sum is the number, to `count` times their precision."""
    pieces: list[float] = []
    for _ in range(count):
        pieces.append(float(like.dtype.type(float(number - sum(map(Fraction, pieces))))))
    return pieces


def _series(name: str, x: Node) -> Node:
    """Its later terms make two chains, which a core runs side by side. The first two decide the rounding."""
    centre, *texts = SERIES[name]
    terms, t = [float(term) for term in str(texts[x.dtype == DOUBLE]).split()], x - centre
    if len(terms) < LONG_SERIES:
        return _horner(terms, t)
    return _horner([*terms[:2], _horner(terms[3::2], t * t).fma(t, _horner(terms[2::2], t * t))], t)


def _horner(terms: list[Any], t: Node) -> Node:
    return functools.reduce(lambda total, term: total.fma(t, term), terms[-2::-1], t.like(terms[-1]))


def _format(x: Node) -> tuple[np.dtype, int, int]:
    """The integer type of its width, the bits of its fraction, and the bias of its exponent."""
    info = np.finfo(x.dtype)
    return np.dtype(f"i{x.dtype.itemsize}"), info.nmant, info.maxexp - 1


def _nearest(x: Node, factor: float, offset: int = 0) -> tuple[Node, Node]:
    """The whole number nearest to x·factor; and an integer whose low bits hold that, plus the offset."""
    whole, digits, _ = _format(x)
    shift = 1.5 * 2**digits + offset
    shifted = x.fma(factor, shift)
    return shifted - shift, shifted.viewed(whole)


def _two_sum(a: Node, b: Node) -> tuple[Node, Node]:
    """The sum, and its rounding error."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


def _two_product(a: Node, b: Any) -> tuple[Node, Node]:
    return a * b, a.fma(b, -(a * b))


def _limited(x: Node, most: float) -> Node:
    """A NaN passes."""
    x = (x > most).select(most, x)
    return (x < -most).select(-most, x)


def _halved(x: Node, factor: float) -> tuple[Node, Node, Node]:
    """k, the whole number nearest to x·factor, and two factors of 2ᵏ that cannot overflow."""
    _, digits, bias = _format(x)
    k, bits = _nearest(x, factor, 2 * bias)
    return k, *((half << digits).viewed(x.dtype) for half in (bits >> 1, bits - (bits >> 1)))  # type: ignore[return-value]


def _reduced(x: Node) -> tuple[Node, Node, Node]:
    """r, and two factors of 2ᵏ, for x = k·ln 2 + r. Beyond its limit, exp is 0 or ∞ in any case."""
    x = _limited(x, float(_format(x)[2]))
    k, one, other = _halved(x, 1 / float(LOG_2))
    high, low = _pieces(LOG_2, x, 2)
    return k.fma(-low, k.fma(-high, x)), one, other


def _exp_near_zero(r: Node) -> Node:
    return _series("exp", r).fma(r, 1).fma(r, 1)


def _exp(x: Node, rest: Node | None = None) -> Node:
    """Of x, plus a `rest` that is lost in its rounding."""
    r, one, other = _reduced(x)
    return _exp_near_zero(r if rest is None else r + rest) * one * other


def _exp2(x: Node) -> Node:
    x = _limited(x, 1.5 * _format(x)[2])
    k, one, other = _halved(x, 1)
    return _exp_near_zero((x - k) * float(LOG_2)) * one * other


def _expm1(x: Node) -> Node:
    r, one, other = _reduced(x)
    rise, power = (r * r).fma(_series("exp", r), r), one * other
    found = (power < math.inf).select(power.fma(rise, power - 1), (1 + rise) * one * other)
    return x.eq(0).select(x, found)


def _split(x: Node) -> tuple[Node, Node]:
    """k and f, for a positive x = 2ᵏ·(1 + f) in which 1 + f is within a factor of √2 of 1."""
    whole, digits, _ = _format(x)
    tiny = x < float(np.finfo(x.dtype).tiny)
    bits = tiny.select(x * 2.0**digits, x).viewed(whole)
    k = (bits - int(x.dtype.type(0.5**0.5).view(whole))) >> digits
    power = k.cast(INDEX).cast(x.dtype)
    return tiny.select(power - digits, power), (bits - (k << digits)).viewed(x.dtype) - 1


def _log_near_one(f: Node) -> Node:
    """ln(1 + f) is 2·atanh(s) for s = f/(2 + f), and 2s is f − s·f."""
    s = f / (2 + f)
    return s.fma((s * s).fma((s * s).fma(_series("atanh", s * s), 2 / 3), -f), f)


def _if_ordinary(x: Node, logarithm: Node) -> Node:
    return ((x > 0) & (x < math.inf)).select(
        logarithm, x.eq(0).select(-math.inf, (x < 0).select(math.nan, x))
    )


def _log(x: Node, rest: Node | None = None) -> Node:
    """Of x, plus a small `rest` of the result."""
    (k, f), (high, low) = _split(x), _pieces(LOG_2, x, 2)
    return _if_ordinary(x, k.fma(high, _log_near_one(f) + (k * low if rest is None else k.fma(low, rest))))


def _log2(x: Node) -> Node:
    k, f = _split(x)
    return _if_ordinary(x, _log_near_one(f).fma(1 / float(LOG_2), k))


def _log1p(x: Node) -> Node:
    u = 1 + x
    return u.eq(1).select(x, _log(u, (x - (u - 1)) / u))


def _long_log(x: Node) -> tuple[Node, Node]:
    """ln x as a float and its rounding error: k·ln 2 + 2s + 2s³/3 + ..., each with an error of its own."""
    k, f = _split(x)
    bottom, bottom_rest = _two_sum(x.like(2), f)
    inverse = 1 / bottom
    s = f * inverse
    s_rest = (-s).fma(bottom_rest, (-s).fma(bottom, f)) * inverse
    square, square_rest = _two_product(s, s)
    cube, cube_rest = _two_product(square, s)
    (two_thirds, two_thirds_rest), (high, low) = _pieces(Fraction(2, 3), x, 2), _pieces(LOG_2, x, 2)
    third, rest = _two_product(cube, two_thirds)
    rest += square_rest.fma(s, cube_rest).fma(two_thirds, cube * two_thirds_rest)
    rest += (cube * square).fma(_series("atanh", square), 2 * s_rest * square.fma(1 + square, 1))
    powers, powers_rest = _two_product(k, high)
    total, first = _two_sum(powers, 2 * s)
    total, second = _two_sum(total, third)
    return _two_sum(total, k.fma(low, powers_rest) + first + second + rest)


def _pow(x: Node, y: Node) -> Node:
    logarithm, rest = _long_log(abs(x))
    product, error = _two_product(y, _if_ordinary(abs(x), logarithm))
    size = _exp(
        product,
        (abs(product) < _format(x)[2]).select(y.fma(rest, error), 0)
        * ((abs(x) > 0) & (abs(x) < math.inf)).cast(x.dtype),
    )
    whole = y.eq(y.unary("floor"))
    odd = whole & (y * 0.5).ne((y * 0.5).unary("floor"))
    found = ((x < 0) & (x > -math.inf) & ~whole).select(math.nan, odd.select(size.copysign(x), size))
    return (y.eq(0) | x.eq(1) | (x.eq(-1) & abs(y).eq(math.inf))).select(1, found)


def _cbrt(x: Node) -> Node:
    """A step of Newton's method mends the rounding of the logarithm."""
    root = _exp2(_log2(abs(x)) / 3)
    return ((abs(x) > 0) & (abs(x) < math.inf)).select(
        (root - (root - abs(x) / (root * root)) / 3).copysign(x), x
    )


def _signed_sine(r: Node, odd: Node) -> Node:
    """sin r within a quarter turn of 0; or its negative, if the integer is odd."""
    whole = _format(r)[0]
    sine = (r * r * r).fma(_series("sin", r * r), r)
    return (sine.viewed(whole) ^ (odd << 8 * r.dtype.itemsize - 1)).viewed(r.dtype)


def _sine(x: Node, turns: float) -> Node:
    """sin(x + turns·π). Three pieces of π serve unless x is huge."""
    k, bits = _nearest(x.fma(1 / math.pi, turns), 1)
    r = functools.reduce(lambda r, piece: (k - turns).fma(-piece, r), _pieces(PI, x, 3), x)
    huge = abs(x) > 2.0 ** (_format(x)[1] - 7)  # k may then be off by more than the series has room for
    exact = x.graph.node("call if", DOUBLE, (huge, x.cast(DOUBLE), x.graph.const(turns, DOUBLE)), "huge sine")
    return huge.select(exact.cast(x.dtype), _signed_sine(r, bits))


def _huge_sine(x: Node, turns: Node) -> Node:
    """After Payne and Hanek (1983): only those bits of 1/π matter whose products with x are not even."""
    whole, digits, bias = _format(x)
    width, graph = digits + 1, x.graph
    words = [int(2 ** (width * k) / PI) % 2**width for k in range(1, BITS // width + 1)]
    table = graph.memory("table", DOUBLE, len(words), (), np.array(words, float).tobytes())
    first = (((abs(x).viewed(whole) >> digits) - (bias + width)).max(0) // width).cast(INDEX)
    y = x * ((bias - width * (first.cast(whole) + 1)) << digits).viewed(DOUBLE)
    fraction, rest, odd = turns, x.like(0), graph.const(0, whole)
    for k in range(5):  # the words whose products can reach the last place of the smallest fraction there is
        for term in _two_product(y, table.load(first + k)):
            fraction, error = _two_sum(fraction, (term * 0.5).unary("nearest").fma(-2, term))
            count, bits = _nearest(fraction, 1)
            (fraction, rest), odd = _two_sum(fraction - count, rest + error), odd ^ bits
        y = y * 2.0**-width
    return _signed_sine(fraction.fma(math.pi, fraction.fma(_pieces(PI, x, 2)[1], rest * math.pi)), odd)


def _atan2(y: Node, x: Node) -> Node:
    small, large = abs(x).min(abs(y)), abs(x).max(abs(y))
    t = small.eq(large).select(large.eq(0).select(large, 1), small / large)
    angle, (high, low) = (t * t * t).fma(_series("atan", t * t), t), _pieces(PI / 2, x, 2)
    angle = (abs(y) > abs(x)).select(high - (angle - low), angle)
    return (x.like(1).copysign(x) < 0).select(2 * high - (angle - 2 * low), angle).copysign(y)


def _other_side(x: Node) -> Node:
    return ((1 - x) * (1 + x)).unary("sqrt")


def _if_large(x: Node, moderate: Node) -> Node:
    """Where 1 is lost beside e⁻ˣ, sinh and cosh are eˣ/2, which is taken so that eˣ need not be finite."""
    root = _exp(x * 0.5)
    return (x > TANH_FLAT).select(root * 0.5 * root, moderate)


def _sinh(x: Node) -> Node:
    rise = _expm1(abs(x))
    return _if_large(abs(x), (rise + rise / (rise + 1)) * 0.5).copysign(x)


def _cosh(x: Node) -> Node:
    return _if_large(abs(x), (_exp(abs(x)) + 1 / _exp(abs(x))) * 0.5)


def _tanh(x: Node) -> Node:
    rise = _expm1(2 * _limited(abs(x), TANH_FLAT))
    return (rise / (rise + 2)).copysign(x)


def _area(x: Node, moderate: Node) -> Node:
    """ln(1 + moderate); or ln 2x, where 1 is lost beside x²."""
    large = x > 2.0 ** _format(x)[1]
    return _log1p(large.select(x, moderate)) + large.select(x.like(float(LOG_2)), 0)


def _erfc_of_positive(x: Node) -> Node:
    x = _limited(x, ERFC_VANISHES)
    square, rest = _two_product(x, x)
    return _series("erfc", (x - ERFC_CENTRE) / (x + ERFC_CENTRE)) / x.fma(2, 1) * _exp(-square, -rest)


def _erf(x: Node) -> Node:
    return (abs(x) < 1).select(x * _series("erf", x * x), (1 - _erfc_of_positive(abs(x))).copysign(x))


def _erfc(x: Node) -> Node:
    return (x < 0).select(2 - _erfc_of_positive(abs(x)), _erfc_of_positive(abs(x)))


def _scaled_bessel(order: int, x: Node) -> Node:
    a = abs(x)
    near = _series(f"i{order} near", a * a) * _exp(-a) * (a if order else 1)
    found = (a < STIRLING_FROM).select(near, _series(f"i{order} far", 1 / a) / a.unary("sqrt"))
    return found.copysign(x) if order else found


def _lgamma(x: Node) -> Node:
    """Γ(z + 1) = z·Γ(z) leads from the series at 2, and Γ(x)·Γ(−x) = −π/(x·sin πx) to the negative side."""
    z = abs(x)
    n = z.unary("nearest")
    t = z - n
    rising = functools.reduce(Node.__mul__, ((n > k).select(k + t, 1) for k in range(2, STIRLING_FROM)))
    small = n < STIRLING_FROM
    logarithm = _log(small.select(n.eq(0).select(z * (1 + z), n.eq(1).select(z, rising)), z))
    near = t.fma(_series("lgamma", t), (n < 2).select(-logarithm, logarithm))
    far = (z - 0.5).fma(logarithm - 1, _series("stirling", 1 / (z * z)) / z + (math.log(2 * math.pi) - 1) / 2)
    positive = small.select(near, far)
    sine = abs(_signed_sine(t * math.pi, x.graph.const(0, _format(x)[0])))
    tiny = z < float(np.finfo(x.dtype).eps)
    negative = tiny.select(positive, -_log(z * sine / math.pi) - positive)
    return (z.eq(math.inf) | ((x <= 0) & t.eq(0))).select(math.inf, (x < 0).select(negative, positive))


def _digamma(x: Node) -> Node:
    """ψ(z + 1) = ψ(z) + 1/z leads to the series, and ψ(1 − x) − ψ(x) = π·cot πx to the negative side."""
    z, t = (x < 0).select(1 - x, x), x - x.unary("nearest")
    steps = functools.reduce(Node.__add__, (1 / (z + k) for k in reversed(range(STIRLING_FROM))))
    far = z + STIRLING_FROM
    positive = _log(far) - (_series("digamma", 1 / (far * far)) / far + 0.5) / far - steps
    even = x.graph.const(0, _format(x)[0])
    cotangent = _signed_sine((0.5 - abs(t)) * math.pi, even) / _signed_sine(t * math.pi, even)
    return ((x < 0) & t.eq(0)).select(math.nan, (x < 0).select(positive - math.pi * cotangent, positive))


def _remainder(a: Node, b: Node) -> Node:
    """Exactly. Each turn takes away a multiple of b that a float can count."""
    whole, digits, bias = _format(a)
    size, scalar = abs(b), Type(a.graph, (), a.dtype)

    def shorter(state: loops.State) -> loops.State:
        r = state[0][()]
        excess = ((r.viewed(whole) >> digits) - (size.viewed(whole) >> digits) - digits // 2).max(0)
        half = (((excess >> 1) + bias) << digits).viewed(a.dtype)
        step = size * half * half
        count = (r / step).unary("floor")
        left = (-count).fma(step, r)
        return [scalar.of(lambda _: (left < 0).select((1 - count).fma(step, r), left))]

    first = scalar.of(lambda _: ((size > 0) & (abs(a) < math.inf)).select(abs(a), math.nan))
    return loops.repeat_while([first], shorter, lambda state: state[0][()] >= size)[0][()].copysign(a)


# By the names of JAX's primitives.
PRIMITIVES: dict[str, Callable[..., Node]] = {
    "exp": _exp,
    "exp2": _exp2,
    "expm1": _expm1,
    "logistic": lambda x: 1 / (1 + _exp(-x)),
    "log": _log,
    "log2": _log2,
    "log1p": _log1p,
    "pow": _pow,
    "cbrt": _cbrt,
    "rem": _remainder,
    "sin": lambda x: x.eq(0).select(x, _sine(x, 0)),
    "cos": lambda x: x.eq(0).select(1, _sine(x, 0.5)),
    "tan": lambda x: x.call("sin") / x.call("cos"),
    "atan2": _atan2,
    "atan": lambda x: _atan2(x, x.like(1)),
    "asin": lambda x: _atan2(x, _other_side(x)),
    "acos": lambda x: _atan2(_other_side(x), x),
    "sinh": _sinh,
    "cosh": _cosh,
    "tanh": _tanh,
    "asinh": lambda x: _area(abs(x), abs(x) + x * x / (1 + x.fma(x, 1).unary("sqrt"))).copysign(x),
    "acosh": lambda x: (x < 1).select(math.nan, _area(x, (x - 1) + ((x - 1) * (x + 1)).unary("sqrt"))),
    "atanh": lambda x: (_log1p(2 * abs(x) / (1 - abs(x))) * 0.5).copysign(x),
    "erf": _erf,
    "erfc": _erfc,
    "lgamma": _lgamma,
    "digamma": _digamma,
    "bessel_i0e": functools.partial(_scaled_bessel, 0),
    "bessel_i1e": functools.partial(_scaled_bessel, 1),
}


@functools.cache
def definition(name: str, dtype: np.dtype, count: int) -> tuple[list[Node], Node]:
    """The parameters of a function that a graph calls, and its value."""
    graph = Graph()
    parameters = [graph.node("parameter", dtype, (), k) for k in range(count)]
    return parameters, (_huge_sine if name == "huge sine" else PRIMITIVES[name])(*parameters)
