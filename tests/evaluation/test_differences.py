"""Differences take their step from the function, so NumPy gives the fit that jax.numpy gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize

import jaxfr
from jaxfr._src.evaluation.differences import PASSES, differences
from jaxfr._src.problem.box import Box

LOCAL = jaxfr.Local()
T = np.linspace(0, 5, 60)
NOISE = np.random.default_rng(0).normal(size=60)


@pytest.fixture(autouse=True)
def float32():
    with jax.enable_x64(False):
        yield


def line(xp):
    return lambda t, height, centre, width: height * xp.exp(-0.5 * ((t - centre) / width) ** 2)


def decay(xp):
    return lambda t, height, start, life: height * xp.exp(-abs(t - start) / life)


def assert_agree(fit, x, stderr):
    assert np.all(abs(np.float64(fit.x) - x) <= stderr / 20 + np.spacing(abs(fit.x))), (fit.x, x, stderr)
    np.testing.assert_allclose(fit.stderr, stderr, rtol=0.03)
    assert "rough" not in fit.message


@settings(max_examples=16)
@given(
    st.sampled_from([line, decay]),
    st.sampled_from([1e-20, 1.0, 1e20]),
    st.sampled_from([0, 1000]),
    st.sampled_from([1, 1e6]),
    st.sampled_from([1e-3, 1.0, 5e3]),
    st.integers(0, 99),
)
@example(line, 1e-20, 1000, 1e6, 1.0, 0)
@example(line, 1e20, 1000, 1e6, 1.0, 0)
def test_numpy_and_jax_give_one_fit(model, height, shift, room, width, seed):
    t, true = width * (shift + np.linspace(-4, 4, 60)), np.array([height, width * shift, width])
    y = model(np)(t, *true) + 0.02 * height * np.random.default_rng(seed).normal(size=60)
    sizes = np.array([height, width, width])
    lower = true - room * 3 * sizes
    lower[2], upper, guess = width / (3 * room), true + room * 3 * sizes, true + 0.3 * sizes
    by_numpy, exact = (
        jaxfr.curve_fit(model(xp), t, y, lower, upper, x0=guess, solver=LOCAL) for xp in (np, jnp)
    )
    assert by_numpy.differences and not exact.differences
    assert np.all(abs(exact.x - true) < 5 * exact.stderr) and np.all(exact.stderr < sizes / 10)
    assert_agree(by_numpy, exact.x, exact.stderr)


@pytest.mark.filterwarnings("ignore:float32 cannot resolve")
@pytest.mark.parametrize(
    ("true", "lower", "upper", "options"),
    [
        ([1, 656.3, 0.5], [0, 400, 0.1], [5, 700, 5], {"x0": [1, 656, 1]}),
        ([1, 5e9, 5e3], [0, 0, 1], [5, 1e10, 1e6], {"x0": [1, 5e9 + 3e3, 8e3], "solver": LOCAL}),
    ],
)
def test_a_line_that_is_narrower_than_the_first_step(true, lower, upper, options):
    t, calls = true[1] + true[2] * np.linspace(-4, 4, 60), []
    y = line(np)(t, *true) + 0.02 * NOISE
    x, cov = optimize.curve_fit(line(np), t - true[1], y, [1, 0, true[2]])
    wrapped = jaxfr.scipy.from_numpy(lambda t, *x: calls.append(x) or line(np)(t, *x))
    fit = jaxfr.curve_fit(wrapped, t, y, lower, upper, **options)
    assert_agree(fit, x + np.array([0, true[1], 0]), np.sqrt(cov.diagonal()))
    assert np.all((np.array(calls) >= lower) & (np.array(calls) <= upper))
    assert fit.nfev == len(calls) or "solver" not in options


def falls(t, height, rate):
    return height * np.exp(-rate * t)


Y = falls(T, 3, 0.7) + 0.01 * NOISE


def test_a_decay_in_bounds_that_are_far_too_wide():
    x, cov = optimize.curve_fit(falls, T, Y)
    assert_agree(jaxfr.curve_fit(falls, T, Y, -1e6, 1e6, x0=[1, 1], solver=LOCAL), x, np.sqrt(cov.diagonal()))


@pytest.mark.parametrize("max_evals", [None, 1500])
def test_parameters_that_cannot_be_told_apart_are_named(max_evals):
    options = {"x0": [1, 1, 1], "solver": LOCAL, "max_evals": max_evals}
    fit = jaxfr.curve_fit(lambda t, a, b, k: a * np.exp(b - k * t), T, Y, -9, 9, **options)
    assert np.isinf(fit.stderr).tolist() == [True, True, False] and "does not determine a, b" in fit.message


@pytest.mark.parametrize("rate", [0.7, 2.0])
def test_a_loose_solver_gives_the_right_errors_or_says_that_it_is_rough(rate):
    def by_solver(t, height, rate):
        return integrate.solve_ivp(lambda t, y: -rate * y, (0, 5), [height], t_eval=t).y[0]

    y = falls(T, 3, rate) + 0.01 * NOISE
    fit = jaxfr.curve_fit(by_solver, T, y, [0, 0], [10, 5], x0=[1, 1], solver=LOCAL)
    stderr = np.sqrt(optimize.curve_fit(falls, T, y)[1].diagonal())
    assert "rough" in fit.message or np.allclose(fit.stderr, stderr, rtol=0.05)


def test_noise_that_no_step_escapes_is_remarked_on():
    def noisy(t, height, rate):
        return falls(t, height, rate) + 0.02 * np.sin(1e15 * (height + rate) + 1e3 * t)

    options = {"x0": [3, 0.7], "solver": LOCAL}
    assert "rough" in jaxfr.curve_fit(noisy, T, Y, [0, 0], [10, 5], **options).message
    assert "rough" in jaxfr.likelihood_fit(lambda x: 5e3 * (noisy(T, *x) - Y) ** 2, 0, 5, **options).message


@pytest.mark.parametrize(("x", "noise", "passes"), [(0.3, 0, 1), (0, 0, 1), (1, 0, 1), (0.3, 1e-6, PASSES)])
def test_the_stencil_stays_in_the_box_and_pays_only_for_the_steps_that_it_tries(x, noise, passes):
    def outputs(points, seen):
        return np.exp(points) + noise * np.sin(1e15 * points * np.arange(1, 9)), [*seen, *points[:, 0]]

    x, box = np.array([x], float), Box(np.zeros(1), np.ones(1), None)
    with np.errstate(all="ignore"):
        found = differences(outputs, box, x, outputs(x[None], [])[0][0], PASSES, [])
    np.testing.assert_allclose(found.slopes, np.exp(x[0]), rtol=1e-6 + 1e3 * noise)
    assert found.evals == len(found.seen) == 2 * passes and 0 <= min(found.seen) <= max(found.seen) <= 1


def test_a_callback_of_the_user_s_own_is_differenced():
    def fun(x):
        shape = jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(
            lambda x: np.sum((np.asarray(x) - 0.3) ** 2), shape, x, vmap_method="sequential"
        )

    result = jaxfr.minimize(fun, -1, 1, x0=[0, 0], solver=LOCAL)
    np.testing.assert_allclose(result.x, 0.3, atol=1e-4)


def test_propagate_takes_a_function_at_its_word():
    def into_one_array(x, out=np.empty(1)):
        out[0] = x[0] * x[1]
        return out

    def with_fallback(x):
        try:
            return float(x[0] * x[1])
        except TypeError:
            return 0.0

    fit = jaxfr.curve_fit(falls, T, Y, -1e6, 1e6, x0=[1, 1], solver=LOCAL)
    for fun in (into_one_array, with_fallback):
        expected = jaxfr.propagate(lambda x: x[0] * x[1], fit)
        np.testing.assert_allclose(np.ravel(jaxfr.propagate(fun, fit)), expected, rtol=1e-5)
