"""`starts`, and parameters that wrap."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfr
from tests.helpers import MULTISTART, QUICK, Watched, assert_same, bowl

SOLVERS = pytest.mark.parametrize(
    "solver", [jaxfr.Memetic(), MULTISTART, jaxfr.Local()], ids=["Memetic", "Multistart", "Local"]
)
NEEDLE = np.array([0.123, 0.789])


def needle(x):
    return bowl(x, 0.5) - 2 * jnp.exp(-bowl(x, NEEDLE) / 1e-4**2)


@SOLVERS
def test_every_row_is_descended_from(solver):
    rows = np.random.default_rng(0).uniform(size=(20, 2))
    rows[3], rows[5], rows[-1] = np.nan, 7, NEEDLE + 2e-4
    watched = Watched(needle)
    result = jaxfr.minimize(watched, 0, 1, starts=rows, solver=solver)
    np.testing.assert_allclose(result.x, NEEDLE, atol=1e-7)
    assert result.success and result.nfev == len(watched.points)
    assert all((watched.points == row).all(1).any() for row in np.delete(rows, 3, 0).clip(0, 1))


def test_one_solve_s_minima_begin_the_next_traced_or_not():
    def wells(x, tilt):
        return (x["a"] ** 2 - 1) ** 2 + tilt * x["a"] + jnp.sum(x["b"] ** 2)

    box = {"a": -2, "b": [-1, -1]}, {"a": 2, "b": [1, 1]}
    first = jaxfr.minimize(wells, *box, args=(0.1,))

    def again(starts):
        return jaxfr.minimize(wells, *box, args=(-0.1,), starts=starts, solver=jaxfr.Local()).x["a"]

    assert first.x["a"] < 0 < again(first.minima.x)
    assert jax.jit(again)(first.minima.x) == pytest.approx(float(again(first.minima.x)))
    gaps = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf.at[1:].set(np.nan)]), first.minima.x)
    assert np.sign(jax.vmap(again)(gaps)).tolist() == [1, -1]


@pytest.mark.parametrize("rows", [np.zeros((0, 2)), np.full((3, 2), np.nan)])
def test_no_rows_are_no_starts(rows):
    assert_same(jaxfr.minimize(needle, [0, 0], 1, starts=rows), jaxfr.minimize(needle, [0, 0], 1))


def test_any_solver_ends_no_worse_than_its_starts():
    assert jaxfr.minimize(needle, 0, 1, starts=[[0.4, 0.4], NEEDLE.tolist()], solver=QUICK).fun < -1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"starts": [0.1, 0.2]}, "starts must be like x"),
        ({"starts": 0.1}, "starts must be like x"),
        ({"starts": np.zeros((2, 3))}, "starts has shape"),
        ({"starts": [[0.1, 0.2], [0.3]]}, "starts must hold"),
        ({"periodic": [False, True], "integrality": True}, r"integer cannot be periodic, at x\[1\]"),
        ({"periodic": [True, False], "upper": np.inf, "x0": 0.5}, r"periodic.*finite bounds.*x\[0\]"),
        ({"periodic": [2, 0]}, "periodic must be a mask"),
    ],
)
def test_bad_input_is_named(options, words):
    with pytest.raises(ValueError, match=words):
        jaxfr.minimize(needle, [0, 0], **{"upper": 1} | options)


def tilted(x, at):
    return -jnp.cos(x[0] - at) + (x[1] - 0.3) ** 2


@SOLVERS
@pytest.mark.parametrize("constrained", [False, True])
def test_a_minimum_on_the_seam_is_one_minimum(solver, constrained):
    watched, limit = Watched(tilted), [jaxfr.Constraint(lambda x, at: x[1], upper=0.2)] * constrained
    options = {"x0": [5.0, 0.0], "periodic": [True, False], "solver": solver, "constraints": limit}
    result = jaxfr.minimize(watched, 0, [2 * np.pi, 1], args=(0.0,), **options)
    assert np.cos(result.x[0]) > 1 - 1e-12 and (result.minima is None or result.minima.found == 1)
    assert np.all((watched.points >= 0) & (watched.points <= [2 * np.pi, 1]))
    assert jaxfr.minimize(tilted, 0, [2 * np.pi, 1], args=(0.4,), **options).x[0] == pytest.approx(0.4)


def test_a_minimum_on_the_seam_has_its_derivative():
    def argmin(at):
        return jaxfr.minimize(tilted, 0, [2 * np.pi, 1], args=(at,), periodic=[True, False], x0=[0.0, 0.3]).x[
            0
        ]

    assert jax.grad(argmin)(0.0) == pytest.approx(1)


def sine(t, height, period, phase):
    return height * jnp.sin(2 * np.pi * t / period + phase)


def test_a_fit_on_raw_julian_dates_finds_its_phase_periodic_and_its_true_error():
    def solved(key):
        random = np.random.default_rng(key)
        t, period = 2_460_000 + np.sort(random.uniform(0, 300, 40)), random.uniform(3, 9)
        y = sine(t, 2, period, 1) + 0.3 * random.normal(size=40)
        fit = jaxfr.curve_fit(sine, t, y, [0, 1.5, 0], [5, 50, 2 * np.pi], key=key)
        centred = jaxfr.curve_fit(sine, t - t.mean(), y, [0, 1.5, 0], [5, 50, 2 * np.pi], key=key)
        return np.allclose([fit.x[1], fit.stderr[1]], [centred.x[1], centred.stderr[1]], rtol=[1e-5, 0.02])

    assert sum(map(solved, range(4))) == 4


@pytest.mark.parametrize(
    ("model", "wraps"),
    [
        (lambda t, a: jnp.cos(t + 2 * np.pi * a), True),
        (lambda t, a: jnp.cos(t + 6 * a), False),
        (lambda t, a: jnp.cos(t + (2 * a - 1) ** 2 - 1), False),
    ],
    ids=["whole", "short", "mirrored"],
)
@pytest.mark.parametrize("batched", [False, True])
def test_only_a_whole_period_wraps(model, wraps, batched):
    t = np.linspace(0, 6, 20)

    def fit(y):
        return jaxfr.curve_fit(model, t, y, 0, 1, x0=[0.9], solver=jaxfr.Local())

    y = np.cos(t + 0.3) + 0.01 * np.sin(9 * t)
    found = jax.vmap(fit)(np.stack([y, y]))[1] if batched else fit(y)
    assert found.at_bound[0] != wraps and (0 < found.x[0] < 0.1) == wraps
