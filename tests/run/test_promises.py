"""What holds for every solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxfr
from jaxfr import Status
from tests.helpers import SMALL_PBFRM, SOLVERS, Watched, assert_same, bowl, guess_for, name_of, ripples

every_solver = pytest.mark.parametrize("solver", SOLVERS, ids=name_of)


def holed(x, centre, hole):
    """NaN and −inf on slabs of the box."""
    value = jnp.where(jnp.sin(5 * x[0]) > hole, jnp.nan, ripples(x, centre))
    return jnp.where(jnp.sin(5 * x[1]) > hole, -jnp.inf, value)


WATCHED = Watched(holed)
vectors = st.lists(st.floats(-9, 9).map(lambda x: round(x, 6)), min_size=3, max_size=3).map(np.array)


@every_solver
@given(vectors, vectors, vectors, vectors, st.floats(0.5, 1.5), st.integers(3000, 5000))
def test_counts_bounds_and_the_best_value_are_honest(solver, a, b, guess, centre, hole, budget):
    lower, upper = np.minimum(a, b), np.maximum(a, b)
    WATCHED.batches.clear()
    options = {"x0": guess, "args": (centre, hole), "solver": solver, "key": budget, "max_evals": budget}
    result = jaxfr.minimize(WATCHED, lower, upper, **options)
    points = WATCHED.points
    assert result.nfev == len(points) <= budget
    assert np.all((lower <= points) & (points <= upper)) and np.all((lower <= result.x) & (result.x <= upper))
    assert np.all(points == np.clip(guess, lower, upper), axis=1).any()
    padded = np.resize(points, (5000, 3))
    values = np.asarray(jax.vmap(holed, (0, None, None))(padded, centre, hole))
    assert result.fun == pytest.approx(np.min(values[np.isfinite(values)], initial=np.inf), abs=1e-12)
    if np.isfinite(result.fun):
        assert holed(result.x, centre, hole) == pytest.approx(float(result.fun), abs=1e-12)
    else:
        assert result.status == Status.NO_FINITE_VALUE and not result.success
    assert np.all(np.diff(result.history.nfev) >= 0) and result.history.fun[-1] == result.fun


@every_solver
def test_one_member_of_a_batch_cannot_spoil_another(solver):
    def solve(centre, upper):
        return jaxfr.minimize(bowl, -1.0, upper, args=(centre,), solver=solver, **guess_for(solver, 0.0))

    batch = jax.vmap(solve)(jnp.array([0.3, jnp.nan, 0.3, 0.5]), jnp.array([1.0, 1.0, -2.0, 1.0]))
    assert batch.status[1:3].tolist() == [Status.NO_FINITE_VALUE, Status.BAD_INPUT]
    assert not batch.success[1:3].any()
    np.testing.assert_allclose(batch.x[::3], [0.3, 0.5], atol=1e-3)
    assert "1 of 4: No finite value was found" in str(batch)


@pytest.mark.parametrize("solver", [SOLVERS[0], SMALL_PBFRM], ids=name_of)
def test_keys_targets_and_silence(solver, capfd):
    def solve(**options):
        return jaxfr.minimize(ripples, np.full(3, -4.0), 4, args=(np.ones(3),), solver=solver, **options)

    whole = solve(key=7)
    assert_same(whole, solve(key=jax.random.key(7)))
    assert_same(whole, solve(key=jax.random.PRNGKey(7)))
    assert not np.array_equal(whole.population, solve(key=8).population)

    early = solve(key=7, target=whole.fun + 0.1)
    assert early.status == Status.TARGET and early.success and early.nfev < whole.nfev
    before = early.history.nfev < early.nfev
    np.testing.assert_array_equal(early.history.fun[before], whole.history.fun[before])
    assert capfd.readouterr() == ("", "")


def test_a_spent_budget_is_not_success_and_the_least_budget_is_named():
    with pytest.raises(ValueError, match="at least 2710"):
        jaxfr.minimize(ripples, np.full(3, -4.0), 4, args=(np.ones(3),), solver=SMALL_PBFRM, max_evals=2709)
    result = jaxfr.minimize(
        ripples, np.full(3, -4.0), 4, args=(np.ones(3),), solver=SMALL_PBFRM, max_evals=2710
    )
    assert (result.nfev, result.status, result.success) == (2710, Status.MAX_EVALS, False)


@pytest.mark.parametrize("solver", [SOLVERS[0], SMALL_PBFRM], ids=name_of)
def test_noise_is_shared_and_a_lucky_draw_does_not_last(solver):
    def noisy(x, key):
        noise = 100 * jax.random.uniform(key)
        return bowl(x, 0.3) + noise, noise

    def solve(key):
        options = {"stochastic": True, "samples": 1, "has_aux": True}
        return jaxfr.minimize(noisy, [-1, -1], 1, solver=solver, key=key, **options)

    result = jax.vmap(solve)(jnp.arange(40))
    np.testing.assert_allclose(result.x, 0.3, atol=1e-2)  # unshared noise would hide the bowl
    np.testing.assert_allclose(result.fun, result.aux, atol=1e-3)
    assert 35 < result.aux.mean() < 65  # the luckiest of many draws would be near 0


@every_solver
def test_float32_stays_float32_under_strict_promotion(solver):
    with jax.numpy_dtype_promotion("strict"):
        result = jaxfr.minimize(
            lambda x: -x[0] + (x[1] - 0.2) ** 2,
            np.float32([0.1, 0]),
            np.float32(0.3),
            solver=solver,
            **guess_for(solver, np.float32(0.1)),
        )
    assert {leaf.dtype.name for leaf in jax.tree.leaves(result)} == {"float32", "int32", "bool"}
    assert result.x[0] == np.float32(0.3) and result.x[1] == pytest.approx(0.2, abs=2e-3)
