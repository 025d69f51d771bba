"""Values and gradients that break other optimisers, with the default solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfr
from tests.helpers import SMALL_PBFRM, rosenbrock

# fun, lower, upper, argmin (NaN where it is free), tolerance. One program holds them all.
ROWS = {
    "linear": (lambda x, y: -x, [0, 0], [2, 2], [2, np.nan], 0),
    "sum": (lambda x, y: x + y, [0, 0], [1, 1], [0, 0], 0),
    "NaN on half the box": (lambda x, y: (jnp.sqrt(x) - 1) ** 2, [-4, 0], [4, 0], [1, 0], 1e-8),
    "NaN on a wall": (lambda x, y: x * jnp.log(x), [0, 0], [1, 0], [1 / np.e, 0], 1e-7),
    "constant": (lambda x, y: 3 + 0 * x, [0, 0], [1, 1], [np.nan, np.nan], 0),
    "staircase": (
        lambda x, y: jnp.floor(9 * abs(x - 0.3)) + jnp.floor(9 * y),
        [-2, 0],
        [2, 3],
        [0.3, 0],
        1 / 9,
    ),
    "kink": (lambda x, y: jnp.abs(x - 0.3), [-1, 0], [1, 0], [0.3, 0], 1e-12),
    **{
        f"times {c}": (
            lambda x, y, c=c: c * ((x - 0.3) ** 2 + 3 * (y - 0.3) ** 2),
            [-1, -1],
            [1, 1],
            [0.3, 0.3],
            1e-10,
        )
        for c in (1e-100, 1e-8, 1e8, 1e100)
    },
    "offset": (lambda x, y: rosenbrock(jnp.stack([x, y])) + 1e4, [-5, -5], [5, 5], [1, 1], 1e-4),
    "scales": (
        lambda x, y: (x / 1e4 - 0.5) ** 2 + (1e4 * y - 0.5) ** 2,
        [0, 0],
        [1e4, 1e-4],
        [5000, 5e-5],
        1e-10,
    ),
    "corner": (lambda x, y: (x - 5) ** 2 + (y - 5) ** 2, [0.1, 0], [0.3, 1], [0.3, 1], 0),
    "one held": (lambda x, y: (x - y) ** 2, [0, 0.7], [1, 0.7], [0.7, 0.7], 1e-10),
    "all held": (lambda x, y: (x - y) ** 2, [0.1, 0.7], [0.1, 0.7], [0.1, 0.7], 0),
    "valley of zeros": (lambda x, y: (x * y - 0.3) ** 2, [0, 0], [1, 1], [np.nan, np.nan], 0),
}


def any_row(x, index):
    return jax.lax.switch(index, [row[0] for row in ROWS.values()], *x)


@pytest.mark.parametrize("name", ROWS)
def test_row(name):
    _, lower, upper, argmin, tolerance = ROWS[name]
    for key in range(5):
        result = jaxfr.minimize(any_row, lower, upper, args=(np.int32(list(ROWS).index(name)),), key=key)
        assert result.success and np.isfinite(result.x).all() and result.nfev < 50_000
        assert not np.any(np.abs(result.x - np.array(argmin)) > tolerance)


def nan_gradients(x):
    return jnp.sum(jnp.where(x > 0, jnp.sqrt(x), 0) + (x + 0.5) ** 2)


def test_values_still_lead_where_gradients_are_nan():
    result = jaxfr.minimize(nan_gradients, np.full(3, -2.0), 2)
    np.testing.assert_allclose(result.x, -0.5, atol=1e-6)
    assert result.bad_grads > 0 and "gradients" in result.message and "jnp.where" in result.message


def test_a_descent_stuck_on_nan_gradients_is_not_converged():
    result = jaxfr.minimize(nan_gradients, -2, 2, x0=-1.5, solver=jaxfr.FletcherReeves())
    assert result.status == jaxfr.Status.BAD_GRADIENT and not result.success


def test_a_while_loop_is_differentiated_forwards():
    def doubled(x):
        return jax.lax.while_loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, 2 * s[1]), (0, x))[1]

    assert jaxfr.minimize(lambda x: (doubled(x) - 2) ** 2, -1, 1).x == pytest.approx(0.25, abs=1e-10)


def far_wells(x, centre, slope):
    return jnp.sum(jnp.log1p((x - centre) ** 2) - slope * x)


@pytest.mark.parametrize(("lower", "centre", "argmin"), [(-np.inf, -3e5, -3e5), (0, 1e4, 1e4), (0, -5, 0)])
def test_open_sides_let_a_descent_go_anywhere(lower, centre, argmin):
    result = jaxfr.minimize(far_wells, lower, np.inf, x0=[1, 1], args=(float(centre), 0.0))
    assert result.success
    np.testing.assert_allclose(result.x, argmin, atol=1e-6)


def test_a_function_with_no_minimum_is_not_success():
    result = jaxfr.minimize(lambda x: -jnp.sum(x), 0, np.inf, x0=[1, 1])
    assert result.status == jaxfr.Status.UNBOUNDED and np.isfinite(result.x).all()


def test_starts_spread_out_from_the_guess():
    def two_wells(x):
        return -jnp.exp(-(x**2)) - 2 * jnp.exp(-(((x - 40) / 8) ** 2))

    assert jaxfr.minimize(two_wells, -np.inf, np.inf, x0=0.0).x == pytest.approx(40)


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_the_papers_method_has_no_scale_either(scale):
    result = jaxfr.minimize(scaled_bowl, [-1, -1], 1, args=(scale,), solver=SMALL_PBFRM)
    np.testing.assert_allclose(result.x, 0.3, atol=1e-3)


def scaled_bowl(x, scale):
    return scale * jnp.sum((x - 0.3) ** 2)


def test_nan_gradients_on_a_bound_alone_raise_no_warning():
    t = np.linspace(0.1, 2, 20)
    fit = jaxfr.curve_fit(
        lambda t, scale, power: (scale * t) ** power, t, (0.1 * t) ** 0.4, 0, [5, 3], x0=0.0
    )
    result = jaxfr.minimize(lambda x: jnp.sqrt(x[0]) * x[1] + (x[1] - 1) ** 2, [0, 0], 2, x0=0.0)
    np.testing.assert_allclose([fit.x, result.x], [[0.1, 0.4], [0, 1]], atol=1e-6)
    assert fit.bad_grads == result.bad_grads == 0 and "NaN" not in fit.message + result.message
