"""Inputs that float32 cannot resolve give what a plain call gives, whatever `solve` does with them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfr
from jaxfr._src.mapping import eager
from tests.helpers import MULTISTART

EPOCH = 1_700_000_013.0  # float32 has a number every 128 s here
SECONDS = np.linspace(0, 400, 20)
TIMES = EPOCH + SECONDS + np.arange(4.0)[:, None]
CURVES = np.random.default_rng(0).normal(2 * np.exp(-0.007 * SECONDS), 0.05, TIMES.shape)


@pytest.fixture(autouse=True)
def float32():
    with jax.enable_x64(False):
        yield


def decay(t, height, rate):
    return height * jnp.exp(-rate * t / 100)


def fit(model, t, y):
    return jaxfr.curve_fit(model, t, y, 0, 5, solver=MULTISTART)


def centred(t, y):
    return fit(decay, t - t[0], y)


USES = {
    "centred": centred,
    "compiled": lambda t, y: jaxfr.curve_fit(
        decay, t - t[0], y, 0, 5, x0=[1, 1], solver=jaxfr.Local(), engine="xla"
    ),
    "less a constant": lambda t, y: fit(decay, t - EPOCH, y),
    "sliced": lambda t, y: fit(lambda t, a, k: decay(t - t[0], a, k), t[1:], y[1:]),
    "whole, and its first entry too": lambda t, y: fit(lambda s, a, k: decay(s - t[0], a, k), t, y),
    "closed over": lambda t, y: jaxfr.least_squares(lambda p: decay(t - t[0], *p) - y, [0, 0], 5),
    "minimized": lambda t, y: jaxfr.minimize(lambda p: jnp.sum((decay(t - t[0], *p) - y) ** 2), [0, 0], 5),
}


@pytest.mark.parametrize("use", USES)
def test_map_agrees_with_a_plain_call(use):
    found = jaxfr.map(USES[use], TIMES, CURVES)
    assert found.x.dtype == np.float32 and found.success.all()
    np.testing.assert_allclose(found.x[3], USES[use](TIMES[3], CURVES[3]).x, rtol=1e-3)
    np.testing.assert_allclose(found.x[:, 1], 0.7, atol=0.05)


@pytest.mark.parametrize("axis", [1, 2])
def test_the_times_may_be_a_column_of_a_table(axis):
    tables = np.stack([TIMES, CURVES], axis)
    found = jaxfr.map(lambda table: centred(*(table if axis == 1 else table.T)).x, tables)
    np.testing.assert_allclose(found, jaxfr.map(lambda y: centred(SECONDS, y).x, CURVES), rtol=1e-4)


def test_a_blank_member_spoils_no_other_and_a_checkpoint_resumes(tmp_path):
    times = np.where(np.arange(4)[:, None] == 0, np.nan, TIMES)

    def solve(t, y):
        return centred(t, y.at[0].set(2.0)).x

    first, again = (jaxfr.map(solve, times, CURVES, checkpoint=tmp_path / "fits.map") for _ in range(2))
    assert np.isnan(first[0]).all()
    np.testing.assert_allclose(first[1:, 1], 0.7, atol=0.05)
    np.testing.assert_array_equal(first, again)


def test_only_a_batch_that_needs_plain_calls_is_told_that_they_are_slow(monkeypatch, recwarn):
    monkeypatch.setattr(eager, "MOST_PLAIN_CALLS", 0)
    jaxfr.map(lambda t, y: fit(lambda t, a, k: decay(t - t[0], a, k), t, y / 2).x, TIMES, CURVES)
    grid = np.hypot(*np.mgrid[-7:8, -7:8])
    spots = np.tile(1 + np.exp(-(grid**2) / 4), (4, 1, 1))  # whose edges float32 cannot resolve
    jaxfr.map(lambda spot: fit(lambda r, w: 1 + jnp.exp(-(r**2) / w), grid.ravel(), spot.ravel()).x, spots)
    sweep = 1 + 1e-6 * np.arange(4)  # whose neighbours it cannot either
    jaxfr.map(lambda c: jaxfr.minimize(lambda x: (x - c) ** 2, 0, 2).x, sweep)
    assert not recwarn
    with pytest.warns(UserWarning, match=r"cannot resolve batched\[0\].*Subtract"):
        jaxfr.map(centred, TIMES, CURVES)


def test_a_jit_of_its_own_rounds_them_and_that_is_told():
    with pytest.warns(UserWarning, match=r"cannot resolve the spread of batched\[0\]"):
        jaxfr.map(jax.jit(lambda t, y: centred(t, y).x), TIMES, CURVES)


def test_a_warning_about_the_bounds_points_at_the_call():
    with pytest.warns(UserWarning, match="cannot resolve the bounds") as caught:
        jaxfr.minimize(lambda t: (t - EPOCH) ** 2, EPOCH - 200, EPOCH + 200)
    assert {warning.filename for warning in caught} == {__file__}
