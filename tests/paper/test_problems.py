import pickle

import jax
import numpy as np
import pytest

from jaxfr import problems


def by_hand(x, y):
    """Each formula written out for two coordinates."""
    sin, cos, pi, log = np.sin, np.cos, np.pi, np.log
    s, u, v, a, b = (x + 2 * y) / 2, 1 + (x + 1) / 4, 1 + (y + 1) / 4, x - pi / 6, y - pi / 6
    ripple, square = cos(2 * pi * x) + cos(2 * pi * y), x * x + y * y
    return [
        20 + np.e - 20 * np.exp(-0.2 * np.sqrt(square / 2)) - np.exp(ripple / 2),
        square - 0.1 * (cos(5 * pi * x) + cos(5 * pi * y)),
        -np.exp(-square / 2),
        0.1 * sin(3 * pi * x) ** 2
        + 0.1 * (x - 1) ** 2 * (1 + sin(3 * pi * y) ** 2)
        + 0.1 * (y - 1) ** 2 * (1 + sin(2 * pi * y) ** 2),
        20 + square - 10 * ripple,
        -2.5 * sin(a) * sin(b) - sin(5 * a) * sin(5 * b),
        square + s**2 + s**4,
        square,
        x * x + 2 * y * y,
        x**4 + y**4,
        (x - 1) ** 2 + (y - 1) ** 2,
        log(x - 2) ** 2 + log(10 - x) ** 2 + log(y - 2) ** 2 + log(10 - y) ** 2 - (x * y) ** 0.2,
        pi / 2 * (10 * sin(pi * u) ** 2 + (u - 1) ** 2 * (1 + 10 * sin(pi * v) ** 2) + (v - 1) ** 2),
    ]


@pytest.mark.parametrize("number", range(1, 14))
def test_formula_and_minimum(number):
    assert problems.get(number, 2).fun(np.array([2.3, 2.9])) == pytest.approx(by_hand(2.3, 2.9)[number - 1])
    problem = problems.get(
        problems.NAMES[number - 1], 7, **({} if number == 12 else {"shift": 1, "rotate": 2})
    )
    value, grad = jax.jit(jax.value_and_grad(problem.fun))(problem.argmin)
    assert value == pytest.approx(problem.minimum, abs=1e-12)
    np.testing.assert_allclose(grad, 0, atol=1e-5)
    assert np.all((problem.lower < problem.argmin) & (problem.argmin < problem.upper))


def test_paviani_has_the_published_minimum():
    assert problems.get("paviani").minimum == pytest.approx(-45.77847, abs=1e-5)


def test_a_key_decides_the_shift_and_a_rotation_keeps_distances():
    first, again, other = (
        problems.get("sphere", 4, shift=key, rotate=0) for key in (1, jax.random.key(1), 2)
    )
    assert np.array_equal(first.argmin, again.argmin) and not np.allclose(first.argmin, other.argmin)
    assert first.fun(first.argmin + 1) == pytest.approx(4)
    assert problems.get("ellipsoid", 4, rotate=0).fun(np.ones(4)) != pytest.approx(10)


def test_mistakes():
    with pytest.raises(ValueError, match="no problem 'rastrigen'"):
        problems.get("rastrigen")
    with pytest.raises(ValueError, match="cannot be shifted"):
        problems.get("paviani", shift=0)


def test_a_moved_problem_pickles():
    problem = problems.get("rastrigin", 3, shift=0, rotate=1)
    copy = pickle.loads(pickle.dumps(problem))
    assert copy.fun(problem.upper) == problem.fun(problem.upper) > 0
    assert jax.tree.structure(copy.fun) == jax.tree.structure(problem.fun)
