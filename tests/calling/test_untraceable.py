"""Functions that JAX cannot trace, as their authors would pass them to SciPy."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special

import jaxfr
from jaxfr.scipy import from_numpy
from tests.helpers import QUICK

T = np.linspace(0, 5, 30)
Y = 3 * np.exp(-0.7 * T) + 0.01 * np.random.default_rng(0).normal(size=30)
BOX = [0, 0], [10, 5]


def decay(t, height, rate):
    return height * np.exp(-rate * t)


def by_ode(t, height, rate):
    return integrate.odeint(lambda y, t: -rate * y, height, t, rtol=1e-11, atol=1e-11)[:, 0]


def filled_in(t, height, rate):
    curve = np.empty(len(t))
    for i, time in enumerate(t):
        curve[i] = height * math.exp(-rate * time)
    return curve


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: np.sum(np.square(np.asarray(x) - 0.3)),
        lambda x: special.erf(x[0] - 0.3) ** 2 + math.cosh(x[1] - 0.3),
        lambda x: jnp.sum((x - 0.3) ** 2) if x[0] > 0.28 else 5,
        lambda x: 0 if x[0] > 9 else sum((a - 0.3) ** 2 for a in x.tolist()),
    ],
)
def test_an_objective_is_differenced_inside_the_box_and_counted(fun):
    points = []

    def watched(x):
        value = fun(x)
        points.append(x)
        return value

    result = jaxfr.minimize(watched, [-1, 0.3], 1)
    np.testing.assert_allclose(result.x, 0.3, atol=1e-6)
    assert result.nfev == len(points) and result.njev == 0 and "finite differences" in result.message
    assert np.all((np.array(points) >= [-1, 0.3]) & (np.array(points) <= 1))
    assert result.fun == min(map(fun, points))


@pytest.mark.parametrize("model", [decay, by_ode, filled_in])
def test_a_model_gets_scipy_s_fit_and_errors(model):
    fit, (x, cov) = jaxfr.curve_fit(model, T, Y, *BOX), optimize.curve_fit(decay, T, Y)
    np.testing.assert_allclose(fit.x, x, rtol=1e-6)
    np.testing.assert_allclose(fit.cov, cov, rtol=1e-4)
    assert fit.names == ("height", "rate") and "finite differences" in fit.message


def test_a_residual_may_be_complex_take_a_table_and_return_aux():
    def residual(x, table, label):
        errors = x["height"] * np.exp(-x["rate"] * table["t"]) - table["y"]
        return np.asarray(errors) * (0.6 + 0.8j), {"twice": 2 * x["rate"], "named": label == "run"}

    table, upper = pd.DataFrame({"t": T, "y": Y}), {"height": 10, "rate": 5}
    fit = jaxfr.least_squares(residual, 0, upper, args=(table, "run"), has_aux=True)
    assert fit.x["rate"] == pytest.approx(optimize.curve_fit(decay, T, Y)[0][1], rel=1e-6)
    assert fit.aux == {"twice": 2 * fit.x["rate"], "named": True} and jnp.iscomplexobj(fit.residuals)


def test_gaps_and_new_data_reach_a_model():
    gaps = np.where(np.arange(30) == 4, np.nan, 1)
    for scale in (1, 2):
        fit = jaxfr.curve_fit(decay, gaps * T, scale * Y, *BOX, nan_policy="omit")
        assert fit.dof == 27 and fit.x[0] == pytest.approx(3 * scale, rel=0.01)


def test_one_constraint_among_several_may_be_untraceable():
    limits = [
        jaxfr.Constraint(lambda x: [np.hypot(*x), x[0]], upper=[2**0.5, 9]),
        {"type": "ineq", "fun": lambda x: x[1] + 2},
    ]
    result = jaxfr.minimize(lambda x: x.sum(), [-3, -3], 3, constraints=limits)
    np.testing.assert_allclose(result.x, -1, atol=1e-4)
    np.testing.assert_allclose(result.multipliers[0], [2**0.5, 0], atol=1e-4)


def test_a_bug_raises_its_own_error():
    with pytest.raises(KeyError, match="missing"):
        jaxfr.minimize(lambda x: math.sin(x) + {}["missing"], -1, 1)
    with pytest.raises(ValueError, match="could not be broadcast"):
        jaxfr.curve_fit(lambda t, a: np.exp(a * t) + np.ones(3), T, Y, -1, 1)
    with pytest.raises(TypeError, match="incompatible shapes"):
        jaxfr.minimize(lambda x: jnp.sum(x + jnp.ones(3)), [-1, -1], 1)
    with pytest.raises(ValueError, match=r"math domain error|expected a"):
        jaxfr.minimize(lambda x: math.sqrt(x), -1, 1)


def test_ctrl_c_stops_it_at_once():
    calls = []

    def fun(x):
        calls.append(float(x))
        if len(calls) == 40:
            raise KeyboardInterrupt
        return math.sin(9 * x)

    with pytest.raises(KeyboardInterrupt):
        jaxfr.minimize(fun, -3, 3)
    assert len(calls) == 40


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap, jax.jacfwd])
def test_under_a_transformation_the_error_gives_the_cure(transform):
    with pytest.raises(TypeError, match="from_numpy"):
        transform(lambda y: jaxfr.curve_fit(decay, T, y.reshape(-1), *BOX).x)(Y[None])
    with pytest.raises(TypeError, match="from_numpy"):
        transform(lambda y: jaxfr.minimize(lambda x: math.sin(x) + np.asarray(y).sum(), 0, 1).x)(Y[None])
    with pytest.raises(TypeError, match="from_numpy"):
        transform(lambda y: jaxfr.minimize(lambda x: math.sin(x) + y.sum(), 0, 1).x)(Y[None])


def test_from_numpy_wraps_models_and_residuals_under_vmap():
    def both(y):
        options = {"solver": QUICK, "x0": np.ones(2)}
        residual = from_numpy(lambda x, y: decay(T, *x) - y)
        fits = (
            jaxfr.curve_fit(from_numpy(decay), T, y, *BOX, **options),
            jaxfr.least_squares(residual, *BOX, args=(y,), **options),
        )
        return [fit.x for fit in fits]

    x = optimize.curve_fit(decay, T, Y)[0]
    np.testing.assert_allclose(jax.vmap(both)(np.stack([Y, 2 * Y])), [[x, x * [2, 1]]] * 2, rtol=1e-4)


def test_a_model_s_own_jacobian_is_used():
    def jacobian(t, height, rate):
        return np.stack([np.exp(-rate * t), -height * t * np.exp(-rate * t)], axis=1)

    fit = jaxfr.curve_fit(from_numpy(decay, jacobian), T, Y, *BOX)
    np.testing.assert_allclose(fit.cov, optimize.curve_fit(decay, T, Y)[1], rtol=1e-4)
    assert fit.njev > 0 and "differences" not in fit.message
