"""The kernel engine: what takes it, and that it gives what the other engines give."""

import concurrent.futures

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import erf, i0e

import jaxfr
from jaxfr._src.dispatch import plan
from jaxfr._src.dispatch import solve as dispatch
from jaxfr._src.fitting import rotations
from jaxfr._src.search.linearity import linear_parameters
from tests.compiler.helpers import compiled
from tests.helpers import MULTISTART, assert_same, ripples

T = np.linspace(0, 4, 24)
BOX = [0, 0.05, -1], [10, 5, 1]


def decay(t, height, rate, floor):
    return height * jnp.exp(-rate * t) + floor


def curves(count, seed=0):
    rng = np.random.default_rng(seed)
    truths = rng.uniform([2, 0.4, -0.5], [8, 2, 0.5], (count, 3))
    return np.asarray(decay(T, *truths.T[..., None])) + 0.05 * rng.normal(size=(count, len(T)))


def fit(y, t=T, box=BOX, **options):
    return jaxfr.curve_fit(decay, t, y, *box, **{"solver": MULTISTART} | options)


def in_kernel(solve, *rows):
    """The batch's results, from a program that is known to call the kernel."""
    lowered = jax.jit(jax.vmap(solve)).lower(*rows)
    assert "jaxfr_kernel" in lowered.as_text()
    return jax.device_get(lowered.compile()(*rows))


def assert_agree(ours, theirs):
    """To a hundredth of an error bar, with the same errors, in results of the same shapes."""
    assert jax.tree.map(jax.typeof, jax.device_put(ours)) == jax.tree.map(jax.typeof, theirs)
    assert ours.success.all() and (abs(ours.x - theirs.x) <= 0.01 * theirs.stderr).all()
    np.testing.assert_allclose(ours.stderr, theirs.stderr, rtol=1e-3)


OPTIONS = {
    "plain": {},
    "weights and a prior": {"sigma": 0.05 + T / 50, "absolute_sigma": True, "prior": lambda x: x[1] - 1},
    "robust, with a sandwich": {"loss": "soft_l1", "f_scale": 0.1, "cov_type": "sandwich"},
    "local": {"solver": jaxfr.Local(), "x0": [3, 1, 0]},
}


@pytest.mark.parametrize("name", OPTIONS)
def test_a_batch_of_fits_agrees_with_the_host(name):
    def solve(y):
        return fit(y, **OPTIONS[name])

    ours, theirs = in_kernel(solve, curves(17)), jax.vmap(solve)(curves(17))
    assert_agree(ours, theirs)
    np.testing.assert_array_equal(ours.history.fun[:, -1], ours.fun)
    assert (np.diff(ours.history.nfev) >= 0).all() and (np.diff(ours.history.fun) <= 0).all()


def test_each_member_may_have_its_own_everything():
    rng, y = np.random.default_rng(1), curves(9)
    y[rng.random(y.shape) < 0.1] = np.nan
    rows = y, T + rng.uniform(0, 0.01, y.shape), rng.uniform(0.04, 0.06, y.shape), rng.uniform(9, 11, 9)

    def solve(y, t, sigma, top, key):
        box = BOX[0], jnp.array([top, 5, 1])
        return fit(y, t, box, sigma=sigma, nan_policy="omit", x0=jnp.array([top / 2, 1, 0]), key=key)

    assert_agree(in_kernel(solve, *rows, np.arange(9)), jax.vmap(solve)(*rows, np.arange(9)))


def test_a_likelihood_and_its_intervals():
    def solve(y):
        def nll(p):
            return ((y - p[0]) / p[1]) ** 2 / 2 + jnp.log(p[1])

        return jaxfr.likelihood_fit(nll, [-9, 0.01], [9, 9], solver=MULTISTART, confidence=0.9)

    y = np.random.default_rng(0).normal(1, 2, (5, 30))
    ours = in_kernel(solve, y)
    np.testing.assert_allclose(ours.x, np.c_[y.mean(1), y.std(1)], atol=1e-6)
    np.testing.assert_allclose(ours.stderr, y.std(1)[:, None] / np.sqrt([30, 60]), rtol=1e-5)
    assert (ours.interval[0] < ours.x - ours.stderr).all()


def test_members_are_untouched_by_bad_neighbours_and_by_their_order(compilations):
    run, y = jax.jit(jax.vmap(fit)), curves(17)
    clean, spoilt = run(y), y.copy()
    spoilt[3], spoilt[8, 5] = np.nan, np.inf
    compilations.clear()
    order, kept = np.random.default_rng(0).permutation(17), np.setdiff1d(np.arange(17), [3, 8])
    shuffled, found = jax.device_get((run(y[order]), run(spoilt)))
    assert not compilations
    assert_same(shuffled, jax.device_get(clean)[order])
    assert_same(found[kept], jax.device_get(clean)[kept])
    assert (found.status[[3, 8]] == jaxfr.Status.BAD_INPUT).all()
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        for again in pool.map(run, [y] * 8):
            assert_same(again, clean)


def test_no_members_one_member_and_nested_batches():
    y, rates = curves(6), lambda y: fit(y).x[1]
    flat = in_kernel(rates, y)
    assert jax.jit(jax.vmap(rates))(y[:0]).shape == (0,)
    np.testing.assert_array_equal(in_kernel(jax.vmap(rates), y.reshape(2, 3, -1)).ravel(), flat)
    np.testing.assert_allclose(fit(y[0], engine="kernel").x[1], flat[0], rtol=1e-6)
    scanned = jax.lax.scan(lambda _, row: (None, rates(row)), None, y)[1]
    np.testing.assert_allclose(scanned, flat, rtol=1e-6)


def test_derivatives_are_those_of_the_minimum():
    def rate(y):
        return fit(y).x[1]

    y = curves(4)
    np.testing.assert_allclose(in_kernel(jax.grad(rate), y), jax.vmap(jax.grad(rate))(y), atol=1e-6)


def _dose(t, rate, limit):
    def step(level, _):
        level = level - 0.1 * rate * level / (limit + level)
        return level, level

    return jax.lax.scan(step, 1.0 + 0 * rate, length=len(t))[1]


KINDS = {
    "a modulus": lambda t, a, b: abs(a * (1 - 2 * jnp.exp(-t / b))),
    "a convolution": lambda t, a, b: a * jnp.convolve(jnp.exp(-t / b), np.hanning(5))[: len(t)],
    "pixels": lambda t, a, b: a * jnp.diff(erf((jnp.append(t, 5) - 2) / b)),
    "an equation": _dose,
    "a table": lambda t, a, b: a * jnp.interp(t / b, T, np.cos(T)),
    "a spectrum": lambda t, a, b: abs(a / (1 + 1j * t * b)) + i0e(t * b),
}


@pytest.mark.parametrize("name", KINDS)
def test_the_models_of_voxels_take_the_kernel(name):
    model, truths = KINDS[name], np.array([[1.3, 0.8], [0.7, 1.6]])
    y = jax.vmap(lambda x: model(jnp.asarray(T), *x))(truths)
    found = in_kernel(lambda y: jaxfr.curve_fit(model, T, y, 0.2, [3, 3], solver=MULTISTART).x, y)
    np.testing.assert_allclose(found, truths, rtol=1e-5)


def test_counts():
    y = np.random.default_rng(0).poisson(40 * np.exp(-T) + 2, (8, len(T))).astype(float)

    def solve(y):
        return fit(y, box=([1, 0.05, 0.01], [200, 5, 20]), loss="poisson")

    assert_agree(in_kernel(solve, y), jax.vmap(solve)(y))


def test_minimize_finds_the_minimum_for_most_keys():
    def solve(key):
        return jaxfr.minimize(ripples, [-4, -4], 4, args=(1.0,), solver=MULTISTART, key=key).fun

    assert (in_kernel(solve, np.arange(200)) < 1e-9).mean() > 0.95


def _tones(count):
    """Half are easy. In the rest a tone hides among hundreds of basins."""
    rng = np.random.default_rng(0)
    t, tops = np.sort(rng.uniform(0, 60, 40)), np.resize([1.2, 300.0], count)
    truths = rng.uniform(0.5, 1, count) * tops
    y = np.sin(truths[:, None] * t) + 0.1 * rng.normal(size=(count, len(t)))

    def solve(y, top):
        return jaxfr.curve_fit(lambda t, f: jnp.sin(f * t), t, y, 0.5 * top, top)

    return solve, (y, tops), truths


def _assert_only_hard_tones_are_scanned(found, truths):
    np.testing.assert_allclose(found.x[:, 0], truths, atol=0.01)
    assert found.success.all() and (found.scanned[::2] == 0).all() and (found.scanned[1::2] > 0).mean() > 0.5
    np.testing.assert_array_equal(found.history.fun[:, -1], found.fun)


def test_the_default_hands_on_the_members_that_it_leaves_in_doubt():
    solve, rows, truths = _tones(12)
    _assert_only_hard_tones_are_scanned(in_kernel(solve, *rows), truths)


def test_a_large_batch_takes_the_kernel_with_no_jit(monkeypatch):
    monkeypatch.setattr(plan, "FEWEST_MEMBERS", 10)
    monkeypatch.setattr(dispatch, "KERNEL_BLOCK", 5)
    solve, rows, truths = _tones(12)
    found = jax.device_get(jax.vmap(solve)(*rows))
    _assert_only_hard_tones_are_scanned(found, truths)
    assert (found.population_fun[::2, 8:] == np.inf).all() and (found.nit[::2] >= 5).all()  # one lane
    assert_same(jaxfr.map(solve, *rows), found)


def test_what_cannot_be_compiled_runs_under_xla_unless_the_kernel_is_asked_for():
    def solve(centre, **options):
        def fun(x):
            return abs(jnp.fft.fft(x - centre)).sum()

        return jaxfr.minimize(fun, [-1, -1], 1, solver=MULTISTART, **options).x

    np.testing.assert_allclose(jax.jit(solve)(0.3), 0.3, atol=1e-6)
    with pytest.raises(ValueError, match="no rule for fft"):
        solve(0.3, engine="kernel")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"constraints": jaxfr.Constraint(lambda x, _: x[0], upper=0)}, "constraints"),
        ({"solver": jaxfr.HXNUMGA()}, "a solver other than"),
        ({"max_seconds": 5}, "max_seconds"),
        ({"lower": np.full(10**4, -4.0), "solver": MULTISTART}, "bytes"),
    ],
)
def test_a_refusal_names_its_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        jaxfr.minimize(ripples, **{"lower": [-4, -4]} | options, upper=4, args=(1.0,), engine="kernel")


def test_linear_parameters_are_read_from_the_code(monkeypatch):
    seen = []

    def model(t, a, k, b, c, d):
        return a * (b * jnp.exp(-k * t) + 1) + jnp.where(c > 9.99, c * c, c) * t + d

    monkeypatch.setattr(plan, "in_kernel", lambda _, o: seen.append(linear_parameters(o)))
    jaxfr.curve_fit(model, T, T, [0] * 5, 10, solver=MULTISTART, max_evals=10**5, target=1e9)
    assert seen[0].tolist() == [0, 4]  # b multiplies a, and c bends where no probe is likely to look


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("n", [1, 2, 5, 8])
def test_the_small_decompositions_agree_with_lapack(n, dtype):
    rng, eps = np.random.default_rng(n), np.finfo(dtype).eps
    sizes = np.geomspace(1, [1, 1e-2, eps**0.75, eps**2], n, axis=-1)
    left, right = (np.linalg.qr(rng.normal(size=(4, rows, n)))[0] for rows in (30, n))
    tall, square = (left * sizes[:, None] @ right).astype(dtype), rng.normal(size=(4, n, n)).astype(dtype)
    square[0, 0, 0] *= n == 1  # which takes a pivot

    def all_three(tall, a):
        return rotations.singular(tall), rotations.eigh(a + a.T), rotations.solve(a, a.T)

    (values, axes), (roots, vectors), solved = compiled(all_three, tall, square)
    np.testing.assert_allclose(
        np.sort(values)[:, ::-1], np.linalg.svd(tall.astype(float))[1], 1e3 * eps, 8 * eps
    )
    np.testing.assert_allclose(np.linalg.norm(tall @ axes.mT, axis=1), values, 1e3 * eps, 8 * eps)
    np.testing.assert_allclose(vectors * roots[:, None] @ vectors.mT, square + square.mT, atol=200 * eps)
    np.testing.assert_allclose(square @ solved, square.mT, atol=1e4 * eps)


def test_pbfrm_takes_the_same_steps_in_a_kernel():
    solver = jaxfr.PBFRM(popsize=5, generations=8, stop=jaxfr.Stopping(max_iter=2))

    def solve(centre, engine="auto"):
        return jaxfr.minimize(ripples, [-4] * 20, 4, args=(centre,), solver=solver, engine=engine)

    centres = np.linspace(-1, 1, 3)
    ours, theirs = in_kernel(solve, centres), jax.vmap(lambda centre: solve(centre, "xla"))(centres)
    np.testing.assert_allclose(ours.population, theirs.population, atol=1e-6)
    np.testing.assert_array_equal(ours.nfev, theirs.nfev)


def test_an_operator_that_the_compiler_cannot_read_runs_under_xla():
    search = jaxfr.GeneticLineSearch(mutation=lambda *given: jaxfr.operators.nonuniform_mutation(*given))
    solver = jaxfr.PBFRM(popsize=5, line_search=search)
    assert jaxfr.minimize(ripples, -4, 4, args=(1.0,), solver=solver).fun < 1e-6
    with pytest.raises(ValueError, match="cannot compile"):
        jaxfr.minimize(ripples, -4, 4, args=(1.0,), solver=solver, engine="kernel")
