"""The adapters behave as SciPy's and optax's own methods do."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import jaxfr
from jaxfr import Status

SOLVER = jaxfr.FletcherReeves(line_search=jaxfr.GeneticLineSearch(individuals=10, generations=5))


def solve(seen=None, callback=None, jac=None, bounds=((-3, 3), (2, 3)), **options):
    def fun(x):
        (seen if seen is not None else []).append(x)
        return np.sum((x - 1) ** 2)

    options = {"solver": SOLVER, **options}
    return optimize.minimize(
        fun,
        [-2.0, 2.5],
        method=jaxfr.scipy.method,
        jac=jac,
        bounds=bounds,
        callback=callback,
        options=options,
    )


@pytest.mark.parametrize("name", ["rng", "seed"])
@pytest.mark.parametrize("kind", [int, np.random.default_rng, np.random.RandomState, np.random.SeedSequence])
def test_each_kind_of_seed_decides_the_run(name, kind, recwarn):
    first, again, other = (solve(maxiter=1, **{name: kind(seed)}).x[0] for seed in (1, 1, 2))
    assert first == again != other and not recwarn


@pytest.mark.parametrize(
    ("options", "status", "nfev"),
    [
        ({"maxiter": 0}, Status.MAX_ITER, 5),
        ({"maxfun": 5}, Status.MAX_EVALS, 5),
        ({"maxfun": 2}, Status.MAX_EVALS, 1),
    ],
)
def test_limits_too_small_for_a_step_give_x0(options, status, nfev):
    seen = []
    result = solve(seen, **options)
    assert (result.x.tolist(), result.fun, result.nit, result.success) == ([-2, 2.5], 11.25, 0, False)
    assert result.status == status and result.nfev == len(seen) == nfev and "only x0" in result.message


@pytest.mark.parametrize("jac", [None, lambda x: 2 * (x - 1)])
def test_the_gradient_is_reported_counted_and_taken_inside_the_box(jac):
    seen = []
    result = solve(seen, jac=jac, maxfun=400)
    np.testing.assert_allclose(result.jac, 2 * (result.x - 1), atol=1e-4)
    assert result.nfev == len(seen) <= 400 and result.x[1] == np.min(seen, axis=0)[1] == 2


def test_a_callback_that_returns_true_stops_the_run():
    result = solve(callback=lambda x: True)
    assert (result.nit, result.status) == (1, Status.CALLBACK)
    assert solve(callback=lambda x: x).nit > 1


def test_traced_bounds_point_to_minimize():
    with pytest.raises(TypeError, match=r"traced.*jaxfr\.minimize"):
        jax.jit(lambda upper: solve(bounds=[(-3, upper)] * 2))(3.0)


def test_hyperparameters_can_be_injected():
    def loss(w):
        return jnp.sum((w - 2) ** 2)

    def step(optimiser, w, state):
        updates, state = optimiser.update(jax.grad(loss)(w), state, w, value=loss(w), value_fn=loss)
        return optax.apply_updates(w, updates)

    optimiser, w = optax.inject_hyperparams(jaxfr.optax.fletcher_reeves)(upper=9.0), jnp.array([1.0, 1.0])
    state, jitted = optimiser.init(w), jax.jit(step, static_argnums=0)
    np.testing.assert_allclose(jitted(optimiser, w, state), 2, atol=1e-2)
    state.hyperparams["upper"] = jnp.asarray(1.5, float)
    np.testing.assert_allclose(jitted(optimiser, w, state), 1.5, atol=1e-2)

    directions = optax.inject_hyperparams(jaxfr.optax.scale_by_fletcher_reeves)(restart_every=2)
    np.testing.assert_array_equal(jax.jit(directions.update)(w, directions.init(w), w)[0], w)
