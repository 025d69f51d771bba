"""Noise: the minimum of the mean, and a value from draws that were not minimised."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfr
from jaxfr import Status
from tests.helpers import assert_same

BOX = [-4.0, -4.0], 5.0


def shaken(x, centre=1.0, *, key):
    """Its mean is |x − centre|² + 2, and each draw has a minimum of 0 somewhere else."""
    return jnp.sum((x - centre - jax.random.normal(key, x.shape, x.dtype)) ** 2)


def solve(fun=shaken, samples=100, **options):
    return jaxfr.minimize(fun, *BOX, stochastic=True, samples=samples, **options)


def test_x_has_the_error_of_a_mean_and_fun_stderr_covers_the_truth_two_times_in_three():
    results = jax.vmap(lambda key: solve(key=key))(jnp.arange(200))
    assert results.success.all() and 0.085 < np.std(results.x - 1) < 0.115
    truth = np.sum((results.x - 1) ** 2, axis=1) + 2
    assert 0.58 < np.mean(abs(results.fun - truth) < results.fun_stderr) < 0.78
    np.testing.assert_allclose(results.x[3], solve(key=3).x, atol=1e-6)


def test_the_finish_corrects_a_ranking_that_few_draws_get_wrong():
    def wells(x, key):
        return 8 * (x**2 - 1) ** 2 + (0.1 + jax.random.normal(key)) * x

    results = jax.vmap(lambda key: jaxfr.minimize(wells, -2, 2, stochastic=True, samples=900, key=key))(
        jnp.arange(40)
    )
    assert np.mean(results.x < 0) >= 0.95  # the search's 30 draws would be right seven times in ten


@pytest.mark.parametrize(("samples", "budget"), [(4, 150), (40, 1500)])
def test_every_call_is_counted(samples, budget):
    calls = []

    def simulate(x, shift):
        calls.append(x)
        return np.sum((x - shift) ** 2), 2 * (x - shift)

    wrapped = jaxfr.scipy.from_numpy(simulate, jac=True)
    result = solve(lambda x, key: wrapped(x, jax.random.normal(key, (2,))), samples, max_evals=budget)
    assert result.nfev == len(calls) == result.history.nfev[-1] <= (budget or np.inf)


@pytest.mark.parametrize(
    "ending",
    [{}, {"max_evals": 15}, {"target": 0.01}, {"max_seconds": 0}, {"callback": lambda r: r.fun < 0.01}],
)
def test_one_draw_is_never_reported_however_the_run_ends(ending):
    results = [solve(samples=1, key=key, **ending) for key in range(8)]
    assert np.median([result.fun for result in results]) > 0.5
    assert "one draw" in results[0].message and results[0].nfev <= ending.get("max_evals", np.inf)


def test_a_run_that_is_stopped_still_gets_fresh_draws():
    counts = []
    result = solve(callback=lambda result: counts.append(int(result.nfev)) or True)
    assert result.status == Status.CALLBACK and len(counts) == 1 and result.nfev == counts[0] + 200
    assert abs(result.fun - np.sum((result.x - 1) ** 2) - 2) < 4 * result.fun_stderr
    assert "one draw" not in result.message


@pytest.mark.parametrize("samples", [8, 100])
def test_the_least_budget_is_named(samples):
    with pytest.raises(ValueError, match="at least") as caught:
        solve(samples=samples, max_evals=10)
    least = int(str(caught.value).split()[-1].rstrip("."))
    assert solve(samples=samples, max_evals=least).nfev <= least <= 4 * samples


def test_a_budget_that_ends_the_run_is_spent():
    result = solve(solver=jaxfr.Memetic(patience=np.inf), max_evals=2500)
    assert result.status == Status.MAX_EVALS and 2400 < result.nfev <= 2500


def test_a_finish_that_is_interrupted_resumes(tmp_path):
    whole = solve()

    def interrupt(result):
        if result.nit == whole.nit - 1:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        solve(checkpoint=tmp_path / "run", callback=interrupt)
    steps = []
    assert_same(solve(checkpoint=tmp_path / "run", callback=lambda result: steps.append(result.nit)), whole)
    assert len(steps) <= 2


def test_the_minimiser_of_the_mean_has_a_derivative():
    assert jax.grad(lambda centre: solve(args=(centre,)).x.sum())(0.5) == pytest.approx(2)


def test_a_fit_averages_its_model_and_aux():
    t = np.linspace(0, 1, 20)

    def model(t, slope, *, key):
        noise = jax.random.normal(key, t.shape)
        return slope * (t + noise), jnp.mean(noise**2)

    options = {"stochastic": True, "samples": 400, "has_aux": True}
    fit = jaxfr.curve_fit(model, t, 2 * t, 0, 5, **options)
    assert fit.x[0] == pytest.approx(2, abs=0.15)  # the mean of the squares is least at 0.5
    assert fit.aux == pytest.approx(1, abs=0.07) and 0 < fit.fun_stderr < fit.fun
    with pytest.raises(ValueError, match="robust"):
        jaxfr.curve_fit(model, t, 2 * t, 0, 5, loss="huber", **options)


@pytest.mark.parametrize("options", [{"samples": 5}, {"samples": 0, "stochastic": True}])
def test_bad_samples_are_named(options):
    with pytest.raises(ValueError, match="samples"):
        jaxfr.minimize(shaken, *BOX, **options)
