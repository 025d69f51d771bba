"""The function that is solved is the one that the user wrote."""

import contextlib
import math

import astropy.units as u
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pint
import polars as pl
import pytest

import jaxfr
from jaxfr._src.calling.in_numpy import in_numpy
from tests.helpers import QUICK, bowl, output_of, start_python

LOCAL = jaxfr.Local()
T = np.linspace(0, 5, 30)
Y = 3 * np.exp(-0.7 * T)
BOX = [0, 0], [10, 5]
PINT = pint.UnitRegistry()


def descend(fun, x0=(0.5, 0.5), **options):
    return jaxfr.minimize(fun, -5, 5, x0=list(x0), solver=LOCAL, **options)


def fit(model, xdata=T, ydata=Y, **options):
    return jaxfr.curve_fit(model, xdata, ydata, *BOX, x0=[1, 1], solver=LOCAL, **options)


def guarded(fun):
    def with_fallback(x):
        try:
            return fun(x)
        except Exception:
            return 1e10

    return with_fallback


def partly_guarded(x):
    value = (x[0] + 1) ** 2 + x[0] + 1 + (x[1] - 1) ** 2
    with contextlib.suppress(TypeError):
        value = value + np.asarray(x)[0]
    return value


def sorts(x):
    x.sort()
    return (x[0] + 2) ** 2 + (x[1] - 1) ** 2 + 0 * x[0]


def aliases(x):
    y = x
    y += np.array([2, -1])
    return x @ y + jnp.interp(x[0], np.arange(2.0), np.zeros(2))


@pytest.mark.parametrize(
    "fun",
    [
        guarded(lambda x: math.log(x[0] + 3) ** 2 + (x[1] - 1) ** 2),
        guarded(lambda x: float(jnp.sum((x - np.array([-2, 1])) ** 2))),
        guarded(lambda x: bowl(np.asarray(x), np.array([-2, 1]))),
        partly_guarded,
        sorts,
        aliases,
    ],
)
def test_a_trace_that_differs_from_python_is_not_used(fun):
    result = descend(fun, x0=(0.5, -1) if fun is sorts else (0.5, 0.5))
    np.testing.assert_allclose(np.sort(result.x), [-2, 1], atol=1e-5)
    assert result.differences


def test_a_function_that_needs_jax_s_arrays_keeps_its_trace():
    for fun in (
        lambda x: x.at[0].add(2) @ x.at[0].add(2),
        guarded(lambda x: bowl(x.at[0].add(2), 0 * (x + 1))),
    ):
        result = descend(fun)
        assert result.x[0] == pytest.approx(-2) and not result.differences


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: jnp.where((x > 0.3) & (x <= 0.8) | (x == 1), jnp.arctan2(x, 2), -(jnp.tanh(x) ** 3)),
        lambda x: jnp.concatenate([x.reshape(2, 3) @ x[::2], jnp.arange(2) * (x - 2).max() / x.prod()]),
        lambda x: jax.lax.logistic(x[:, None] * x[1:3]).sum(0) + jnp.maximum(*x[:2]) ** x[5],
    ],
)
def test_numpy_gives_the_values_of_a_trace(fun):
    x = np.linspace(0.1, 1, 6)
    closed = jax.make_jaxpr(fun)(x)
    np.testing.assert_allclose(in_numpy(closed.jaxpr, [*closed.consts, x])[0], jax.jit(fun)(x), rtol=1e-12)


def test_a_swallowed_error_is_warned_of_under_a_transformation():
    with pytest.warns(UserWarning, match="except"):
        jaxfr.Objective.of(guarded(lambda x: math.log(x[0] + 3)), [0, 0], 1)


def test_an_index_beyond_the_end_raises():
    with pytest.raises(IndexError, match="out of bounds"):
        descend(lambda x: x[0] ** 2 + x[2] ** 2)
    with pytest.raises(IndexError, match="out of bounds"):
        descend(jnp.sum, constraints=jaxfr.Constraint(lambda x: x[2], 0))


def test_a_frozen_draw_is_warned_of():
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="random numbers.*stochastic=True"):
        descend(lambda x: bowl(x, 1e-9 * rng.normal(size=2)))


@pytest.mark.parametrize(
    ("fun", "data", "centre"),
    [
        (lambda x, s: bowl(x, s.std()), pd.Series([1, 2, 4, 7]), 5.25**0.5),
        (lambda x, d: ((x - d[0]) ** 2).sum(), pd.DataFrame([[1.0, 1.0], [3.0, 4.0]]), 1),
    ],
)
def test_where_pandas_means_something_else_a_warning_says_so(fun, data, centre):
    with pytest.warns(UserWarning, match=f"{type(data).__name__} as an array"):
        np.testing.assert_allclose(descend(fun, args=(data,)).x, centre)


def test_where_pandas_agrees_nothing_is_said(recwarn):
    result = descend(lambda x, s: ((x[0] - s) ** 2).sum() + x[1] ** 2, args=(pd.Series([1, 2, 3]),))
    assert result.x[0] == pytest.approx(2) and not result.differences and not recwarn


@pytest.mark.parametrize("data", [np.ma.masked_equal([1.0, 9, 3], 9), pd.Series([1, None, 3])])
def test_gaps_in_args_are_skipped_as_python_skips_them_or_named(data):
    assert descend(lambda x, d: ((x[0] - d) ** 2).sum() + x[1] ** 2, args=(data,)).x[0] == pytest.approx(2)
    with pytest.raises(ValueError, match="masked or missing"):
        descend(lambda x, d: bowl(x[0], d), args=(data,))


def test_a_null_in_a_polars_frame_among_args_is_named():
    frame = pl.DataFrame({"y": [1.0, None, 3.0]})
    with pytest.raises(ValueError, match="missing entries in its DataFrame"):
        descend(lambda x, d: bowl(x[0], d["y"].to_numpy()), args=(frame,))
    with pytest.warns(UserWarning, match="missing entries in its DataFrame"):
        descend(lambda x, d: math.fsum(x[0] - d["y"].to_numpy()), args=(frame,))


def test_jax_numpy_can_be_applied_to_a_frames_columns():
    frame = pd.DataFrame({"t": T, "y": np.exp(-0.7 * T)})

    def squares(rate, d):
        return jnp.sum((jnp.exp(-rate * d["t"]) - d["y"]) ** 2)

    def solve(upper):
        return jaxfr.minimize(squares, 0, upper, args=frame)

    for result in (solve(5.0), jax.vmap(solve)(jnp.array([4.0, 5.0]))):
        assert np.allclose(result.x, 0.7, atol=1e-5) and result.differences is None


def test_a_polars_frame_with_a_null_is_a_table_with_a_gap():
    frame = pl.DataFrame({"t": [None, *T[1:]], "name": ["a"] * 30})
    found = fit(lambda d, a, k: a * jnp.exp(-k * d["t"]), frame, nan_policy="omit")
    assert found.dof == 27 and found.x[1] == pytest.approx(0.7)
    with pytest.raises(ValueError, match="nan_policy"):
        fit(lambda d, a, k: a * jnp.exp(-k * d["t"]), frame)


@pytest.mark.parametrize(("metre", "cm", "degree"), [(u.m, u.cm, u.deg), (PINT.m, PINT.cm, PINT.deg)])
def test_units_are_honoured_or_warned_of(metre, cm, degree):
    for upper, centre in ((500 * cm, 5), (500 * metre, 9)):
        with pytest.warns(UserWarning, match="bounds have units.*to_value"):
            assert jaxfr.minimize(bowl, 1 * metre, upper, x0=200 * cm, args=9.0, solver=LOCAL).x == centre
    with pytest.raises(ValueError, match="cannot be converted"):
        jaxfr.minimize(bowl, 1 * metre, 5 * degree, args=9.0)
    angle = np.array([30.0]) * degree
    assert descend(lambda x, a: np.sum((x - np.sin(a)) ** 2), args=(angle,)).x[0] == pytest.approx(0.5)
    with pytest.warns(UserWarning, match=r"args\[0\] as plain numbers.*deg"):
        descend(lambda x, a: bowl(x, jnp.sin(a)), args=(angle,))


@pytest.mark.parametrize("xp", [np, jnp])
def test_a_model_that_writes_to_its_data_spoils_nothing(xp):
    def model(t, height, rate, more):
        t *= rate
        more["one"] *= height
        return more["one"] * xp.exp(-t)

    t, more = T.copy(), {"one": np.ones(30)}
    np.testing.assert_allclose(fit(model, t, args=(more,)).x, [3, 0.7], rtol=1e-6)
    assert np.all(t == T) and np.all(more["one"] == 1)


@pytest.mark.parametrize(
    ("bug", "words"), [(lambda x: {}["absent"], "absent"), (lambda x: x + T, "broadcast")]
)
def test_a_bug_beyond_a_change_in_place_is_named(bug, words):
    def fun(x):
        x[0] = 0
        return bug(x)

    with pytest.raises((KeyError, TypeError), match=words):
        descend(fun)


@pytest.mark.parametrize("bug", [lambda t: undefined, lambda t: t + np.ones(3)])  # noqa: F821
def test_a_bug_shows_after_a_few_calls(bug):
    calls = []
    with pytest.raises((NameError, TypeError), match=r"undefined|incompatible shapes"):
        fit(lambda t, a, k: calls.append(a) or bug(t), np.arange(30))
    assert len(calls) <= 4


def test_a_log_holds_numbers_if_the_function_is_wrapped():
    log = []
    result = descend(jaxfr.scipy.from_numpy(lambda x: log.append(x) or np.sum(x**2)))
    assert len(log) == result.nfev and all(type(x) is np.ndarray for x in log)


def test_numpy_functions_of_one_shape_share_their_programs(compilations):
    def solve(rate):
        found = fit(lambda t, a, k: a * np.exp(-k * t), ydata=np.exp(-rate * T))
        return found.x[1], descend(guarded(lambda x: math.hypot(1, *(x - rate)))).x[0]

    solve(0.5)
    compilations.clear()
    np.testing.assert_allclose(solve(1.5), 1.5, rtol=1e-6)
    assert not compilations


def test_products_of_matrices_keep_their_digits_on_a_gpu_unless_the_user_has_chosen():
    def lowered():
        solve = jax.jit(lambda a: jaxfr.minimize(lambda x: bowl(a @ x, 1), [0, 0], 1, solver=QUICK).x)
        text = jax.export.export(solve, platforms=["cuda"])(np.ones((7, 2), np.float32)).mlir_module()
        return [line for line in text.splitlines() if "dot_general" in line and "7x2" in line]

    with jax.enable_x64(False):
        assert (lines := lowered()) and all("HIGHEST" in line for line in lines)
        with jax.default_matmul_precision("high"):
            assert (lines := lowered()) and not any("HIGHEST" in line for line in lines)


def test_a_fit_answers_on_the_device_of_its_data():
    code = """
import jax, jaxfr
y = jax.device_put(jax.numpy.arange(3.0), jax.devices()[1])
print(*jaxfr.curve_fit(lambda t, a: a * t, [0, 1, 2], y, 0, 9, x0=2, solver=jaxfr.Local()).x.devices())
"""
    assert output_of(start_python("-c", code, JAX_NUM_CPU_DEVICES="2")).strip().endswith("1")
