"""A minimiser on a kink, and its derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfr
from tests.helpers import MULTISTART

KINKS = {  # of c, with the derivatives of x and of fun at c = 0.3
    "a lasso": (lambda x, c: (x[0] - c) ** 2 + (x[1] - 4 * c) ** 2 + abs(x).sum(), [0, 4], 4.6),
    "a moving kink": (lambda x, c: abs(x[0] - c) + (x[1] - x[0] ** 2) ** 2, [1, 0.6], 0),
    "a ridge": (
        lambda x, c: jnp.maximum(x[0] + x[1] - c, c - x[0] - x[1]) + (x**2).sum() / 4,
        [0.5, 0.5],
        0.075,
    ),
    "a norm": (lambda x, c: jnp.linalg.norm(x - c * jnp.array([1, 2])) + x[0] / 5, [1, 2], 0.2),
    "a median, which has no curvature": (
        lambda x, c: abs(x[:, None] - c * jnp.array([[1, 2, 5], [-4, 3, 4]])).sum(),
        [2, 3],
        12,
    ),
    "no kink": (lambda x, c: abs(x[0] + 3) / 5 + ((x - c) ** 2).sum(), [1, 1], 0.2),
}


@pytest.mark.parametrize("name", KINKS)
def test_derivatives_on_a_kink(name):
    fun, dx, dfun = KINKS[name]

    def solve(c):
        result = jaxfr.minimize(fun, [-2, -2], 2, args=(c,))
        return jnp.append(result.x, result.fun)

    np.testing.assert_allclose(jax.jacrev(solve)(0.3), [*dx, dfun], atol=1e-4)


@pytest.mark.parametrize(
    ("fun", "limited", "expected"),
    [
        (lambda x, c: 5 * abs(x[0] - c) + (x[1] - c) ** 2 + (x[2] - 2 * c) ** 2, jnp.sum, [1, -0.5, 0.5, 9]),
        (
            lambda x, c: ((x - jnp.array([2 * c, 1.6, 0.1])) ** 2).sum(),
            lambda x: abs(x).sum(),
            [1.5, -0.5, 0, 2.6],
        ),
    ],
    ids=["in the function", "in the constraint"],
)
def test_derivatives_on_a_kink_under_a_constraint(fun, limited, expected):
    def solve(c):
        limit = jaxfr.Constraint(lambda x, c: limited(x), upper=c)
        result = jaxfr.minimize(fun, [-3, -3, -3], 3, args=(c,), constraints=limit)
        return jnp.append(result.x, result.fun)

    np.testing.assert_allclose(jax.jacrev(solve)(1.0), expected, atol=1e-3)


def test_a_descent_ends_on_a_kink():
    t = np.arange(16.0)
    shape = np.exp(-abs(t - 7) / 2)
    rows = np.random.default_rng(0).normal(shape, 0.02, (48, 16))

    def solve(y):
        return jaxfr.curve_fit(
            lambda t, a, s: a * jnp.interp(t - s, t, shape), t, y, [0, -2], 2, solver=MULTISTART
        )

    counts = jax.vmap(solve)(rows).nfev
    assert counts.max() < 10 * np.median(counts)
