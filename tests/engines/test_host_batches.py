"""Outside jit, vmap, grad and map run the search on the host."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfr
from jaxfr._src.arrays import cohort, members
from jaxfr._src.arrays import portable as arrays
from jaxfr._src.engines import host_batch
from tests.helpers import MULTISTART, Watched, assert_same, bowl, ripples

T = np.linspace(0, 3, 30)
RATES = np.linspace(0.4, 2.5, 6)
DECAYS = 2 * np.exp(-RATES[:, None] * T) + 0.02 * np.random.default_rng(0).normal(size=(6, 30))
LOCAL = {"solver": jaxfr.Local(), "x0": [1.0, 1.0]}


def decay(t, height, rate):
    return height * jnp.exp(-rate * t)


def fit(y, **options):
    return jaxfr.curve_fit(decay, T, y, [0, 0], [10, 5], **options)


def design(radius, **options):
    disc = jaxfr.Constraint(lambda x: x @ x, upper=radius**2)
    return jaxfr.minimize(lambda x: -x[0] - 2 * x[1], [-3, -3], 3, constraints=disc, **options)


def rugged(centre, **options):
    return jaxfr.minimize(ripples, [-3, -3], 3, args=(centre,), **options)


OPERATIONS = {
    "rows": lambda xp, a, i: a[i],
    "columns": lambda xp, a, i: a[..., i],
    "middle": lambda xp, a, i: a[:, i, None],
    "apart": lambda xp, a, i: a[i, :, i[0]],
    "pairs": lambda xp, a, i: a[np.arange(2), i],
    "table": lambda xp, a, i: xp.asarray(np.arange(5.0))[i],
    "put": lambda xp, a, i: arrays.put(a, i[0], a[1] + 1),
    "put a slice": lambda xp, a, i: arrays.put(xp.zeros((3, 4, 3)), slice(-2, None), a[:2]),
    "reductions": lambda xp, a, i: (a.sum(), a.max(0), a.argmin(-1), (a > 0).any((0, 1)), a.cumsum(1)),
    "order": lambda xp, a, i: (a.argsort(stable=True), xp.sort(a), xp.median(a), xp.roll(a[0, 0], 1)),
    "joins": lambda xp, a, i: (xp.concatenate([a, np.ones((3, 4, 1))], -1), xp.stack([a, 2 * a], 1)),
    "shapes": lambda xp, a, i: (a.T, a.mT, a.reshape(2, -1), xp.diag(a[0, 0]), arrays.diagonal(a[:, :3])),
    "products": lambda xp, a, i: (arrays.gram(a, a), arrays.dot(a, a[0, 0]), arrays.matvec(a, a[0, 0])),
    "long products": lambda xp, a, i: arrays.matvec(xp.stack([a.reshape(2, -1)] * 3), a.ravel()[:18]),
    "systems": lambda xp, a, i: arrays.solve_positive(arrays.gram(a.mT, a.mT), a[:, :3]),
    "no rule": lambda xp, a, i: xp.interp(a[0, 0], xp.sort(a[1, 0]), a[2, 0]),
    "branch": lambda xp, a, i: arrays.when(i[0] > 0, lambda s: (s[0] + a, s[1]), (xp.zeros(a.shape), i)),
    "loop": lambda xp, a, i: arrays.while_loop(
        xp, lambda s: s[0] < i.sum(), lambda s: (s[0] + 1, s[1] * a), (i[0], a)
    ),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_members_do_what_numpy_does_for_each(name):
    random, operation = np.random.default_rng(0), OPERATIONS[name]
    a, i = random.normal(size=(7, 3, 4, 3)), random.integers(0, 3, (7, 2))
    with cohort.among(cohort.Cohort(np.arange(7))):
        found = operation(members.xp, members.from_rows(a), members.from_rows(i))
        found = jax.tree.map(lambda leaf: members.rows_of(members.own(leaf)), found)
    each = [operation(np, *member) for member in zip(a, i, strict=True)]
    expected = jax.tree.map(lambda *rows: np.array(rows), *each)
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, rtol=1e-9, strict=True), found, expected)


@pytest.mark.parametrize(
    "options", [{}, {"solver": MULTISTART}, LOCAL], ids=["Memetic", "Multistart", "Local"]
)
def test_a_batch_of_fits_gives_each_its_own_errors_and_intervals(options):
    batch = jax.vmap(lambda y: fit(y, confidence=0.9, **options))(DECAYS)
    for member in (0, 5):
        alone = fit(DECAYS[member], confidence=0.9, **options)
        assert jax.tree.map(jax.typeof, batch[member]) == jax.tree.map(jax.typeof, alone)
        for name in ("x", "fun", "stderr", "interval", "bic"):
            np.testing.assert_allclose(getattr(batch[member], name), getattr(alone, name), rtol=1e-5)


@pytest.mark.parametrize(
    ("solve", "rows"), [(fit, DECAYS), (design, RATES), (lambda c: rugged(c, max_evals=4000), RATES)]
)
def test_a_member_does_not_depend_on_its_neighbours(solve, rows):
    others = np.concatenate([np.full_like(rows[:1], np.nan), rows[1:2], 0.5 * rows[2:]])
    assert_same(jax.vmap(solve)(rows)[1], jax.vmap(solve)(others)[1])


@pytest.mark.parametrize("transform", ["vmap", "grad", "map"])
def test_no_search_is_compiled(transform, compilations):
    def solve(centre):
        return jaxfr.minimize(lambda x: bowl(x, centre) + len(transform), [-3, -3], 3).x[0]

    if transform == "grad":
        assert jax.grad(solve)(0.5) == pytest.approx(1)
    else:
        found = jax.vmap(solve)(RATES) if transform == "vmap" else jaxfr.map(solve, RATES)
        np.testing.assert_allclose(found, RATES, atol=1e-7)
    names = {entry["fun_name"] for entry in compilations}
    assert names & {"jit(on_pairs)", "jit(on_block)"} and not names & {"jit(whole_run)", "jit(flat)"}


def test_transformations_nest():
    def argmin(theta, scale):
        return jaxfr.minimize(lambda x: (x - scale * theta**3) ** 2, -9, 9, solver=MULTISTART).x

    thetas, scales = np.array([0.5, 0.8, 1.1]), np.array([1.0, 2.0])
    second = jax.vmap(jax.vmap(jax.hessian(argmin), (0, None)), (None, 0))(thetas, scales)
    np.testing.assert_allclose(second, 6 * scales[:, None] * thetas, rtol=1e-6)
    inner = jax.vmap(jax.jacfwd(lambda scale: jax.vmap(argmin, (0, None))(thetas, scale)))(scales)
    np.testing.assert_allclose(inner, np.tile(thetas**3, (2, 1)), rtol=1e-6)


def test_multipliers_and_error_bars_have_derivatives():
    slopes = jax.vmap(jax.grad(lambda radius: design(radius).multipliers[0]))(RATES)
    np.testing.assert_allclose(slopes, -(5**0.5) / 2 / RATES**2, rtol=1e-5)

    def error(sigma):
        return fit(DECAYS[0], sigma=sigma, absolute_sigma=True, **LOCAL).stderr[1]

    assert jax.grad(error)(0.02) == pytest.approx(float(error(0.02)) / 0.02, rel=1e-5)


def test_keys_bounds_settings_and_budgets_can_be_swept():
    def solve(key, upper, patience, budget):
        solver = jaxfr.Memetic(patience=patience)
        return jaxfr.minimize(bowl, [-1, -1], upper, args=(0.5,), key=key, solver=solver, max_evals=budget)

    found = jax.vmap(solve)(np.arange(3), np.array([1, 0.25, 1]), np.array([1, 1, np.inf]), np.full(3, 2000))
    np.testing.assert_allclose(found.x[:, 0], [0.5, 0.25, 0.5], atol=1e-7)
    assert found.success.tolist() == [True, True, False] and found.nfev[2] <= 2000


def test_a_numpy_function_in_a_batch_is_called_only_as_counted():
    calls = []
    fun = jaxfr.scipy.from_numpy(
        lambda x, c: calls.append(1) or (np.sum((x - c) ** 2), 2 * (x - c)), jac=True
    )
    found = jax.vmap(lambda c: jaxfr.minimize(fun, [-3, -3], 3, args=(c,), solver=MULTISTART))(RATES[:3])
    np.testing.assert_allclose(found.x[:, 0], RATES[:3], atol=1e-7)
    assert len(calls) == found.nfev.sum()


def test_a_batch_stays_in_its_boxes():
    watched = Watched(bowl)
    jax.vmap(lambda c: jaxfr.minimize(watched, [0.1, 0.1], 0.7, args=(c,), solver=MULTISTART))(RATES)
    assert watched.points.min() == 0.1 or watched.points.max() == 0.7
    assert np.all((watched.points >= 0.1) & (watched.points <= 0.7))


def test_keys_and_large_data_can_be_args():
    def solve(key, matrix):
        def fun(x, key, matrix):
            return bowl(x, jax.random.uniform(key) + matrix[0, 0])

        return jaxfr.minimize(fun, -3, 3, args=(key, matrix), solver=MULTISTART).x

    keys, matrices = (
        jax.random.split(jax.random.key(0), 2),
        np.arange(2.0)[:, None, None] + np.zeros((600, 600)),
    )
    found = jax.vmap(jax.vmap(solve, (0, None)), (None, 0))(keys, matrices)
    np.testing.assert_allclose(found, np.arange(2)[:, None] + jax.vmap(jax.random.uniform)(keys), atol=1e-7)


def test_members_with_their_own_filters_are_not_convolved_as_one_group(monkeypatch):
    """XLA's time for a grouped convolution grows as the square of the batch."""

    def blurred(t, rate, width):
        return jnp.convolve(jnp.exp(-rate * t), jnp.exp(-t[:8] / width))[: len(t)]

    programs, jitted = [], host_batch._jitted

    class Recording:
        def __init__(self, *given):
            self.function = jitted(*given)

        def lower(self, *inputs):
            programs.append(self.function.lower(*inputs))
            return programs[-1]

    monkeypatch.setattr(host_batch, "_jitted", Recording)
    curves = np.stack([blurred(T, rate, 0.15) for rate in RATES[:3]])
    fits = jax.vmap(lambda y: jaxfr.curve_fit(blurred, T, y, [0, 0.01], [5, 0.3], solver=MULTISTART))(curves)
    np.testing.assert_allclose(fits.x[:, 0], RATES[:3], rtol=1e-6)
    groups = re.findall(r"feature_group_count = (\d+)", "".join(each.as_text() for each in programs))
    assert groups and max(map(int, groups)) <= 2
