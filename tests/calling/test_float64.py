"""With JAX at its default of float32, fits and NumPy functions work in float64, and nobody else notices."""

import math
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxfr
from tests.helpers import ROOT

LOCAL = jaxfr.Local()
YEARS = np.arange(1990, 2021)
NOISE = np.random.default_rng(0).normal(size=31)
LEVELS = 354 + 1.5 * (YEARS - 1990) + 0.015 * (YEARS - 1990) ** 2 + 0.1 * NOISE
T = np.linspace(0, 5, 31)
Y = 3 * np.exp(-0.7 * T) + 0.01 * NOISE


@pytest.fixture(autouse=True)
def float32():
    with jax.enable_x64(False):
        yield
        assert jnp.ones(1).dtype == np.float32


def quadratic(t, a, b, c):
    return a * t**2 + b * t + c


def in_years(levels, **options):
    return jaxfr.curve_fit(quadratic, YEARS, levels, jnp.array([-1, -1e3, -1e6]), [1, 1e3, 1e6], **options)


def assert_is_the_quadratic(x, stderr):
    expected, cov = np.polyfit(YEARS, LEVELS, 2, cov=True)
    np.testing.assert_allclose(stderr, np.sqrt(cov.diagonal()), rtol=1e-3)
    assert np.all(abs(x - expected) < 0.01 * stderr)


def test_a_quadratic_in_calendar_years_is_the_float64_fit_in_the_dtypes_of_float32():
    seen = []
    fit = in_years(LEVELS, callback=lambda result: seen.append((result.x.dtype, jnp.ones(1).dtype)))
    assert_is_the_quadratic(fit.x, fit.stderr)
    assert {leaf.dtype.name for leaf in jax.tree.leaves(fit)} == {"float32", "int32", "bool"}
    assert set(seen) == {(np.dtype(np.float32),) * 2}


def test_so_it_is_under_vmap():
    fit = jax.vmap(lambda y: in_years(y, x0=np.zeros(3), solver=LOCAL))(LEVELS[None])
    assert_is_the_quadratic(fit.x[0], fit.stderr[0])
    assert fit.x.dtype == np.float32


def test_a_likelihood_of_large_counts_is_the_float64_fit():
    counts = jnp.asarray(1e5 + np.round(316 * NOISE))
    fit = jaxfr.likelihood_fit(lambda mu: mu - counts * jnp.log(mu), 1, 1e6, confidence=0.68)
    mean, error = np.mean(counts, dtype=float), (1e5 / 31) ** 0.5
    np.testing.assert_allclose([fit.x, *fit.interval], mean + np.array([0, -error, error]), atol=0.02 * error)


def test_a_numpy_objective_gets_float64_but_not_jax_s():
    result = jaxfr.minimize(lambda x: 1e6 + math.cosh(x - 0.3) * (jnp.ones(()).itemsize == 4), -1, 1)
    assert result.x == pytest.approx(0.3, abs=1e-4) and result.x.dtype == np.float32


def test_round_numbers_at_the_guess_are_not_taken_for_float32():
    t = YEARS + 0.125
    fit = jaxfr.curve_fit(
        lambda t, a, b: np.asarray(a * t + b), t, 2 * t + 1e-4 * NOISE, -9, 9, x0=[1, 1], solver=LOCAL
    )
    np.testing.assert_allclose(fit.cov, np.polyfit(t, 2 * t + 1e-4 * NOISE, 1, cov=True)[1], rtol=1e-3)


def by_scan(t, height, rate):
    return jax.lax.scan(lambda y, _: (y * jnp.exp(-rate / 6), y), height.astype(np.float32), t)[1]


def by_callback(t, height, rate):
    shape = jax.ShapeDtypeStruct(t.shape, t.dtype)
    return height * jnp.exp(-rate * jax.pure_callback(np.abs, shape, t, vmap_method="expand_dims"))


def with_draws(t, height, rate):
    return height * jnp.exp(-rate * t) + jax.random.normal(jax.random.key(0)) - DRAW[0]


DRAW = []


@pytest.mark.parametrize(
    "model", [by_scan, by_callback, with_draws, lambda t, a, k: (a * np.exp(-k * t)).astype(np.float32)]
)
def test_a_function_that_needs_float32_gets_it(model):
    DRAW[:] = [float(jax.random.normal(jax.random.key(0)))]
    fit = jaxfr.curve_fit(model, T, Y, [0, 0], [10, 5], x0=[1, 1], solver=LOCAL)
    x, cov = optimize.curve_fit(lambda t, a, k: a * np.exp(-k * t), T, Y)
    np.testing.assert_allclose(fit.x, x, rtol=1e-4)
    np.testing.assert_allclose(fit.cov, cov, rtol=1e-2)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
@pytest.mark.parametrize("used_before", [False, True])
def test_an_array_that_is_closed_over_serves_in_both_precisions(wrap, used_before):
    years, levels, unit = YEARS.astype(float), LEVELS.copy(), np.array(1.0)
    residual = wrap(lambda x: (x[0] * years + x[1]) * years + x[2] - levels)
    if used_before:
        (kept := jax.jit(residual))(jnp.ones(3))
    fit = jaxfr.least_squares(residual, -1e6, 1e6, x0=np.zeros(3), solver=LOCAL)
    assert_is_the_quadratic(fit.x, fit.stderr)
    jaxfr.least_squares(lambda x: residual(x) * unit, -1e6, 1e6, x0=np.zeros(3), solver=LOCAL)
    for later in (
        residual(fit.x),
        jnp.ones(31) * years * levels * unit,
        kept(fit.x) if used_before else fit.x,
    ):
        assert later.dtype == np.float32


def test_a_fit_resumes_from_its_checkpoint(tmp_path):
    path = tmp_path / "fit.npz"
    assert in_years(LEVELS, checkpoint=path, callback=lambda result: True).nit == 1
    np.testing.assert_array_equal(in_years(LEVELS, checkpoint=path).x, in_years(LEVELS).x)


def test_a_checkpoint_that_was_written_in_float32_resumes_and_knows_its_data(tmp_path):
    def resumed(y):
        path = shutil.copy(ROOT / "tests/data/checkpoint-v2-fit.npz", tmp_path)
        return jaxfr.curve_fit(
            lambda t, a, k: a * jnp.exp(-k * t), t, y, 0, [10, 5], sigma=0.01, checkpoint=path
        )

    t = np.arange(30)
    y = 3 * np.exp(-0.1 * t) + 0.01 * np.sin(t * t)
    np.testing.assert_allclose(resumed(y).x, [3.0013, 0.10025], rtol=1e-4)
    with pytest.raises(ValueError, match="another problem"):
        resumed(y + 0.01)


def test_propagate_warns_if_float32_cannot_hold_the_correlations(recwarn):
    fit = in_years(LEVELS)
    jaxfr.propagate(lambda x: 2 * x[0], fit)
    assert not recwarn
    with pytest.warns(UserWarning, match="covariance.*float64"):
        jaxfr.propagate(lambda x: quadratic(2005, *x), fit)
