"""A blank dose makes one slope ∞·0. Every call gives what it gives with a dose that is merely tiny."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfr
from tests.helpers import MULTISTART

BLANK = np.array([0, 0.03, 0.1, 0.3, 1, 3, 10, 30])
TINY = np.maximum(BLANK, 1e-30)
Y = 1 / (1 + (0.7 / TINY) ** 1.3) + np.random.default_rng(0).normal(0, 0.02, 8)
BOX = [0.1, 0.01, 0.5], [2, 10, 4]


def hill(dose, top, middle, steepness):
    return top / (1 + (middle / dose) ** steepness)


def logistic(dose, top, middle, steepness):
    return top / (1 + jnp.exp(-steepness * (jnp.log(dose) - jnp.log(middle))))


def stretched(dose, top, middle, steepness):
    """Its gradient is finite for a power above 1, and only its curvature is not."""
    return top * -jnp.expm1(-((dose / middle) ** steepness))


def terms(x, dose, model=hill):
    return ((model(dose, *x) - Y) / 0.02) ** 2 / 2


def total(x, dose):
    return terms(x, dose).sum()


@pytest.mark.parametrize("engine", ["host", "kernel"])
def test_a_batch_of_minima(engine):
    def solve(dose):
        return jaxfr.minimize(total, *BOX, args=(dose,), solver=MULTISTART, engine=engine)

    found = jax.vmap(solve)(np.stack([BLANK, TINY]))
    np.testing.assert_allclose(found.x[0], found.x[1], rtol=1e-6)
    assert found.success.all() and not found.bad_grads.any()


@pytest.mark.parametrize("model", [hill, logistic, stretched])
def test_a_likelihood_has_its_errors(model):
    blank, tiny = (
        jaxfr.likelihood_fit(
            terms, *BOX, args=(dose, model), x0=[1, 1, 1], solver=jaxfr.Local(), cov_type="sandwich"
        )
        for dose in (BLANK, TINY)
    )
    assert blank.success
    np.testing.assert_allclose([blank.x, blank.stderr], [tiny.x, tiny.stderr], rtol=1e-5, equal_nan=False)


def test_a_constrained_fit_has_its_multiplier():
    limit = jaxfr.Constraint(lambda x, *_: x[0] + x[1], upper=1.5)
    blank, tiny = (
        jaxfr.minimize(total, *BOX, args=(dose,), constraints=limit, solver=MULTISTART)
        for dose in (BLANK, TINY)
    )
    assert tiny.multipliers[0] > 1
    np.testing.assert_allclose([*blank.x, *blank.multipliers], [*tiny.x, *tiny.multipliers], rtol=1e-4)


@pytest.mark.parametrize("model", [hill, stretched])
def test_a_fit_has_its_derivative(model):
    def middle(y, dose):
        return jaxfr.curve_fit(model, dose, y, *BOX, solver=MULTISTART).x[1]

    y = np.asarray(model(TINY, 1, 0.7, 1.3)) + 0.01 * np.cos(np.arange(8))
    slope = float(middle(y + 1e-4 * Y, BLANK) - middle(y - 1e-4 * Y, BLANK)) / 2e-4
    assert jax.grad(middle)(y, BLANK) @ Y == pytest.approx(slope, rel=1e-2) and abs(slope) > 1e-3


def test_errors_in_x_bands_and_the_derivative_of_an_error():
    def fit(y, dose, **options):
        return jaxfr.curve_fit(hill, dose, y, *BOX, sigma=0.02, x0=[1, 1, 1], solver=jaxfr.Local(), **options)

    def findings(dose):
        rough = fit(Y, dose, x_sigma=0.05 * dose)
        band = jaxfr.propagate(lambda x: hill(dose, *x), rough)[1]
        return np.concatenate([rough.x, rough.stderr, band, jax.grad(lambda y: fit(y, dose).stderr[1])(Y)])

    np.testing.assert_allclose(findings(BLANK), findings(TINY), rtol=1e-5, atol=1e-12, equal_nan=False)


def test_a_minimum_on_a_bound():
    blank, tiny = (jaxfr.minimize(total, BOX[0], [0.9, 10, 4], args=(dose,)).x for dose in (BLANK, TINY))
    np.testing.assert_allclose(blank, [0.9, *tiny[1:]], rtol=1e-6)
