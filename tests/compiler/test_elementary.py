"""The elementary functions against mpmath, in units in the last place."""

import mpmath as mp
import numpy as np
import pytest
from jax import lax

from experiments import series
from jaxfr._src.compiler import elementary
from tests.compiler.helpers import FLOATS, compiled

COUNT = 160


def even(low, high):
    return lambda rng, info: rng.uniform(low, high, COUNT)


def sizes(low=None, high=None, signs=(-1, 1)):
    """Even in the logarithm; by default over all the normal floats."""

    def draw(rng, info):
        ends = np.log([low or 4 * float(info.tiny), high or float(info.max) / 4])
        return np.exp(rng.uniform(*ends, COUNT)) * rng.choice(signs, COUNT)

    return draw


def exponents(factor=1.0):
    return lambda rng, info: factor * rng.uniform(np.log(info.tiny) + 1, np.log(info.max) - 1e-3, COUNT)


def beside(centre, side=(-1, 1)):
    return lambda rng, info: centre + sizes(float(info.eps), 0.5, side)(rng, info)


def near_multiples_of_a_quarter_turn(rng, info):
    worst = [6381956970095103 * 2.0**797] if info.bits == 64 else [16367173 * 2.0**72]
    return np.r_[np.pi / 2 * np.round(sizes(1, 1e14)(rng, info)), worst]


positive, small = sizes(signs=[1]), sizes(None, 1)
angles = [even(-10, 10), sizes(), sizes(1e3, 1e18), near_multiples_of_a_quarter_turn]
# The true function, the most units of error, and where it is tried.
CASES = {
    "exp": (mp.exp, 1.5, [exponents(), small]),
    "exp2": (lambda x: 2**x, 2, [exponents(1.44), small]),
    "expm1": (mp.expm1, 2, [exponents(), small, even(-3, 3)]),
    "logistic": (lambda x: 1 / (1 + mp.exp(-x)), 3, [even(-80, 80), small]),
    "log": (mp.log, 1.5, [positive, beside(1), even(0.1, 4)]),
    "log2": (lambda x: mp.log(x, 2), 2, [positive, beside(1)]),
    "log1p": (mp.log1p, 2, [positive, small, beside(-1, [1])]),
    "cbrt": (lambda x: mp.sign(x) * mp.cbrt(abs(x)), 1.5, [sizes()]),
    "sin": (mp.sin, 3, angles),
    "cos": (mp.cos, 3, angles),
    "tan": (mp.tan, 4, angles),
    "atan": (mp.atan, 2, [sizes(), even(-3, 3)]),
    "asin": (mp.asin, 3, [small, even(-1, 1), beside(1, [-1])]),
    "acos": (mp.acos, 3, [small, even(-1, 1), beside(1, [-1])]),
    "sinh": (mp.sinh, 3, [exponents(), small, even(-3, 3)]),
    "cosh": (mp.cosh, 3, [exponents(), even(-3, 3)]),
    "tanh": (mp.tanh, 3, [sizes(), even(-3, 3)]),
    "asinh": (mp.asinh, 3, [sizes(), even(-3, 3)]),
    "acosh": (mp.acosh, 3, [sizes(1, signs=[1]), beside(1, [1])]),
    "atanh": (mp.atanh, 3, [small, even(-1, 1), beside(1, [-1])]),
    "erf": (mp.erf, 2, [sizes(None, 1e3), even(-4, 4)]),
    "erfc": (mp.erfc, 5, [small, even(-4, 9), lambda rng, info: np.sqrt(abs(exponents(0.93)(rng, info)))]),
    "lgamma": (mp.loggamma, 5, [sizes(None, 1e30, [1]), even(0, 12), beside(1), beside(2)]),
    "digamma": (mp.digamma, 5, [sizes(1e-30, 0.5), sizes(4, signs=[1])]),
    "bessel_i0e": (lambda x: mp.besseli(0, x) * mp.exp(-abs(x)), 6, [sizes(None, 1e30), even(-12, 12)]),
    "bessel_i1e": (lambda x: mp.besseli(1, x) * mp.exp(-abs(x)), 6, [sizes(None, 1e30), even(-12, 12)]),
}


def units_of_error(name, true, *arrays, floor=0.0):
    found = compiled(getattr(lax, name), *arrays)
    with mp.workprec(120):
        exact = [true(*map(mp.mpf, each)) for each in zip(*(a.tolist() for a in arrays), strict=True)]
        errors = np.array(
            [float(abs(a - b) / max(abs(b), floor)) for a, b in zip(found.tolist(), exact, strict=True)]
        )
    size = np.maximum(abs(np.array(exact, float)), floor)
    return errors * size / np.spacing(size.astype(found.dtype))


@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize("name", CASES)
def test_a_function_is_good_to_a_few_units(name, dtype):
    if not hasattr(lax, name):
        pytest.skip("this JAX has no such primitive")
    (true, most, draws), rng = CASES[name], np.random.default_rng(0)
    x = np.concatenate([draw(rng, np.finfo(dtype)) for draw in draws]).astype(dtype)
    errors = units_of_error(name, true, x)
    assert errors.max() <= most, x[errors.argmax()]


@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize(
    ("name", "true"), [("lgamma", lambda x: mp.loggamma(x).real), ("digamma", mp.digamma)]
)
def test_near_their_zeros_the_unit_is_that_of_their_terms(name, true, dtype):
    x = np.random.default_rng(0).uniform(-20, 4, 2 * COUNT).astype(dtype)
    assert units_of_error(name, true, x, floor=4.0).max() <= 5


@pytest.mark.parametrize("dtype", FLOATS)
def test_functions_of_two_arguments(dtype):
    rng, info = np.random.default_rng(0), np.finfo(dtype)
    x = np.r_[positive(rng, info), even(0.5, 2)(rng, info), beside(1)(rng, info)].astype(dtype)
    y = (np.concatenate([exponents(0.99)(rng, info) for _ in range(3)]) / np.log(x)).astype(dtype)
    assert units_of_error("pow", mp.power, x, y).max() <= 2
    x, y = (np.r_[sizes(1e-15, 1e15)(rng, info), even(-2, 2)(rng, info)].astype(dtype) for _ in range(2))
    assert units_of_error("atan2", mp.atan2, x, y).max() <= 3
    x, y = (np.r_[sizes(1e-20)(rng, info), even(-9, 9)(rng, info)].astype(dtype) for _ in range(2))
    np.testing.assert_array_equal(compiled(lax.rem, x, y), np.fmod(x, y))


def test_every_function_is_tried():
    assert {*CASES, "pow", "atan2", "rem"} == set(elementary.PRIMITIVES)


@pytest.mark.parametrize("name", ["exp", "sin"])
def test_the_series_are_those_that_their_script_writes(name):
    with mp.workdps(60):
        assert series.terms(*series.FUNCTIONS[name], np.float64) == elementary.SERIES[name][2]
