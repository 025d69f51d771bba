"""Every interval rule against mpmath: no point of a box lies outside its image, preimage or line."""

import math
import operator

import mpmath as mp
import numpy as np
import pytest

from jaxfr._src.proof import functions, jumps, rules
from jaxfr._src.proof.intervals import LARGEST, Interval
from jaxfr._src.proof.program import ONE_SIDED

BOXES, EXACT, CLOSE = 400, 2300, 120  # the bits that hold any sum of floats, and enough for a function
SPECIAL = [
    0,
    1,
    2,
    3,
    0.5,
    2.5,
    127,
    128,
    math.pi / 2,
    math.pi,
    1 / math.e,
    710,
    5e-324,
    1e-160,
    1e160,
    LARGEST,
]


def real(function, least=-mp.inf, most=mp.inf, far=mp.inf):
    """NaN outside the domain. Beyond `far` no float can tell the difference, and mpmath is slow."""

    def exact(x):
        with mp.workprec(CLOSE):
            near = x if mp.isinf(x) else max(min(x, far), -far)
            return function(near) if least <= x <= most else mp.nan

    return exact


def whole(function):
    return lambda x: function(x) if mp.isfinite(x) else x


FUNCTIONS = {
    "abs": abs,
    "sin": real(mp.sin, -LARGEST, LARGEST),
    "cos": real(mp.cos, -LARGEST, LARGEST),
    "exp": real(mp.exp, far=1e4),
    "log": real(mp.log, 0),
    "atan": real(mp.atan),
    "asin": real(mp.asin, -1, 1),
    "sqrt": real(mp.sqrt, 0),
    "expm1": real(mp.expm1, far=1e4),
    "log1p": real(mp.log1p, -1),
    "cbrt": real(lambda x: mp.sign(x) * mp.cbrt(abs(x))),
    "sinh": real(mp.sinh, far=1e4),
    "cosh": real(mp.cosh, far=1e4),
    "tanh": real(mp.tanh, far=1e4),
    "asinh": real(mp.asinh),
    "acosh": real(mp.acosh, 1),
    "atanh": real(mp.atanh, -1, 1),
    "erf": real(mp.erf, far=100),
    "logistic": real(lambda x: 1 / (1 + mp.exp(-x)), far=1e4),
}
CASES = {
    **{name: (functions.BY_NAME[name], exact, "x") for name, exact in FUNCTIONS.items()},
    **{f"power {p}": (functions.power(p), real(lambda x, p=p: x**p), "x") for p in (2, 3, 4, 7, 40)},
    **{f"power {p}": (functions.power(p), real(lambda x, p=p: x**p, 0), "x") for p in (0.01, 0.6, 1.5, 9.3)},
    "erfc": (functions.MIRRORED_ERFC, real(lambda x: mp.erfc(-x), far=100), "x"),
    "x log x": (functions.X_LOG_X, real(lambda x: x * mp.log(x), 0), "x"),
    "1/+0": (functions.RECIPROCAL, lambda x: 1 / x if x else mp.inf, "x"),
    "1/-0": (functions.RECIPROCAL, lambda x: 1 / x if x else -mp.inf, "x"),
    "one-sided": (ONE_SIDED, lambda x: 1 / x if x else None, "x"),
    "add": (rules.ADD, operator.add, "xx"),
    "multiply": (rules.MULTIPLY, operator.mul, "xx"),
    "scale": (rules.SCALE, operator.mul, "xc"),
    "maximum": (rules.MAXIMUM, lambda a, b: mp.nan if mp.isnan(a) or mp.isnan(b) else max(a, b), "xx"),
    "less": (jumps.LESS, operator.lt, "xx"),
    "at most": (jumps.AT_MOST, operator.le, "xx"),
    "equal": (jumps.EQUAL, operator.eq, "xx"),
    "is NaN": (jumps.IS_NAN, mp.isnan, "x"),
    "select": (jumps.SELECT, lambda c, a, b: a if c else b, "bxx"),
    "open": (jumps.OPEN, lambda value, other: value, "cx"),
    "sign": (jumps.SIGN, mp.sign, "x"),
    "floor": (jumps.FLOOR, whole(mp.floor), "x"),
    "ceil": (jumps.CEIL, whole(mp.ceil), "x"),
    "truncate": (jumps.TRUNCATE, whole(int), "x"),
    "round even": (jumps.ROUND_EVEN, whole(mp.nint), "x"),
    "round away": (jumps.ROUND_AWAY, whole(lambda x: mp.sign(x) * mp.floor(abs(x) + 0.5)), "x"),
    "remainder": (
        jumps.remainder(2.5),
        lambda x: mp.sign(x) * (abs(x) % 2.5) if mp.isfinite(x) else mp.nan,
        "x",
    ),
    "fit": (jumps.fit(-128.0, 127.0), lambda x: (int(x) + 128) % 256 - 128 if mp.isfinite(x) else 0, "i"),
}


def draw(random, kind):
    """Intervals of every size, some with an end that is special, and a point of each."""

    def numbers():
        scale = 10 ** (random.uniform(-1, 1, BOXES) * random.choice([0, 1, 3, 300], BOXES))
        special = random.choice([*SPECIAL, 0, 0, np.inf], BOXES) * random.choice([-1, 1], BOXES)
        return np.where(random.random(BOXES) < 0.3, special, scale * random.normal(size=BOXES))

    first = numbers()
    if kind == "c":
        factor = np.where(np.isfinite(first) & (first != 0), first, -1.0)
        return Interval(factor, factor, np.zeros(BOXES, bool)), factor
    near = first * (1 + random.choice([0, 1e-15, 1e-8, 0.01, 0.5], BOXES))
    lo, hi = np.sort([first, np.where(random.random(BOXES) < 0.5, near, numbers())], 0)
    lo, hi, share = np.minimum(lo, LARGEST), np.maximum(hi, -LARGEST), random.random(BOXES)
    inside = np.nan_to_num(lo * share + hi * (1 - share))
    x = np.clip(np.choose(random.integers(5, size=BOXES), [lo, hi, inside, inside, numbers()]), lo, hi)
    if kind == "b":
        return Interval((lo > 0) * 1.0, (hi > 0) * 1.0, np.zeros(BOXES, bool)), (x > 0) * 1.0
    lo, hi, x = np.rint([lo, hi, x]) if kind == "i" else (lo, hi, x)
    nan = random.random(BOXES) < 0.1
    return Interval(lo, hi, nan), np.where(nan & (share < 0.5), np.nan, x)


def at(a, i):
    return Interval(*(np.broadcast_to(part, BOXES)[i].item() for part in a))


def holds(a, value):
    return a.nan if mp.isnan(value) else not (value < a.lo or value > a.hi)


def around(random, values, image):
    """A part of each image that holds the value, and is often as narrow as can be."""
    nearest = np.array([np.nan if value is None else float(value) for value in values])
    lo = np.where(
        [v is not None and f > v for f, v in zip(nearest, values, strict=True)],
        np.nextafter(nearest, -np.inf),
        nearest,
    )
    hi = np.where(
        [v is not None and f < v for f, v in zip(nearest, values, strict=True)],
        np.nextafter(nearest, np.inf),
        nearest,
    )
    lo, hi = (np.where(random.random(BOXES) < 0.6, *pair) for pair in ((lo, image.lo), (hi, image.hi)))
    return Interval(np.minimum(lo, LARGEST), np.maximum(hi, -LARGEST), np.zeros(BOXES, bool))


@pytest.mark.parametrize("name", CASES)
def test_rule(name, seed=0):
    (rule, exact, kinds), random = CASES[name], np.random.default_rng([seed, *name.encode()])
    with np.errstate(all="ignore"), mp.workprec(EXACT):
        inputs, points = zip(*(draw(random, kind) for kind in kinds), strict=True)
        points = [list(map(mp.mpf, point)) for point in np.transpose(points).tolist()]
        values = [None if (value := exact(*point)) is None else mp.mpf(value) for point in points]
        image, line = rule.image(*inputs), rule.line(*inputs)
        preimages = rule.preimage(around(random, values, image), *inputs)
        assert np.all((image.lo <= image.hi) & (image.lo < np.inf) & (image.hi > -np.inf))

        usable = np.zeros(BOXES, bool) if line is None else ~image.nan & np.isfinite(line.hi - line.lo)
        for a, slope, needed in (
            zip(inputs, line.slopes, rule.needs(line.slopes), strict=True) if line else ()
        ):
            usable = usable & np.isfinite(slope) & ~(needed & (a.nan | a.unbounded))
        assert line is None or usable.mean() > 0.05

        for i, (point, value) in enumerate(zip(points, values, strict=True)):
            if value is None:
                continue
            case = [at(a, i) for a in inputs], [float(x) for x in point]
            assert holds(at(image, i), value), case
            if not mp.isnan(value):
                assert all(a is None or holds(at(a, i), x) for a, x in zip(preimages, point, strict=True)), (
                    case
                )
            if usable[i]:
                slopes = [np.broadcast_to(slope, BOXES)[i].item() for slope in line.slopes]
                rest = value - sum(slope * x for slope, x in zip(slopes, point, strict=True) if slope)
                assert holds(at(Interval(line.lo, line.hi), i), rest), case
            if rule.total and all(map(mp.isfinite, point)):
                assert mp.isfinite(value), case
            if any(rule.keeps_infinite(k) and not mp.isfinite(x) for k, x in enumerate(point)):
                assert rule is jumps.SELECT or not mp.isfinite(value), case


@pytest.mark.parametrize("name", CASES)
def test_chords_lie_within_the_derivatives(name, seed=0):
    (rule, exact, kinds), random = CASES[name], np.random.default_rng([seed, 1, *name.encode()])
    with np.errstate(all="ignore"), mp.workprec(EXACT):
        inputs, points = zip(*(draw(random, kind) for kind in kinds), strict=True)
        finite = ~np.any([a.nan | a.unbounded for a in (*inputs, rule.image(*inputs))], 0)
        for k, slopes in enumerate(rule.derivatives(*inputs)):
            end = np.where(random.random(BOXES) < 0.5, inputs[k].lo, inputs[k].hi)
            known = (slopes.lo > -np.inf) | (slopes.hi < np.inf)
            for i in np.flatnonzero(finite & known & (end != points[k])):
                first = [mp.mpf(x[i]) for x in points]
                ends = exact(*first), exact(*first[:k], mp.mpf(end[i]), *first[k + 1 :])
                doubt = sum(map(abs, ends)) * mp.mpf(2) ** (8 - CLOSE) + mp.mpf(2) ** -EXACT  # of mpmath
                rises = [(ends[1] - ends[0] + error) / (end[i] - first[k]) for error in (-doubt, doubt)]
                assert min(rises) <= at(slopes, i).hi and max(rises) >= at(slopes, i).lo, at(inputs[k], i)


def test_no_rule_is_left_out():
    named = [
        *vars(rules).values(),
        *vars(jumps).values(),
        *vars(functions).values(),
        *functions.BY_NAME.values(),
    ]
    assert {rule for rule in named if isinstance(rule, rules.Rule)} <= {case[0] for case in CASES.values()}
