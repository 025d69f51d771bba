"""What the rounds of `Memetic` and `Multistart` must find, and what they must say of it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfr
from tests.helpers import MULTISTART

STAMPS, AT = 1.75e9 + np.arange(30.0), np.linspace(0, 1000, 1500)
TIMES = np.sort(np.random.default_rng(0).uniform(0, 1, 100))


def peak(x, y):
    return x * jnp.exp(-((AT - y) ** 2))


def in_ball(x, y):
    return jnp.where((x - 0.7) ** 2 + (y - 0.7) ** 2 < 0.01, x + y, jnp.inf)


# Each has its bounds. One program holds them all.
PROBLEMS = {
    "timestamps": (
        lambda a, b: jnp.sum((a + b * STAMPS - 20 - 0.3 * np.arange(30)) ** 2),
        [-1e10, -5],
        [1e10, 5],
    ),
    "narrow peak": (lambda x, y: jnp.sum((peak(x, y) - peak(3, 617.3)) ** 2), [0, 0], [10, 1000]),
    "a thousand cycles": (
        lambda f, phase: jnp.sum((jnp.sin(f * TIMES + phase) - np.sin(4321.0 * TIMES + 1)) ** 2),
        [1, 0],
        [6283, 6.28],
    ),
    "wall": (in_ball, [-2, -2], [2, 2]),
    "straight valley": (
        lambda x, y: x * (1.5 + jnp.cos(y)) - 5 * x * jnp.exp(-9 * (x - 2) ** 2 - (y - 3) ** 2),
        [0, 0],
        [3, 6],
    ),
    "curved valley": (lambda x, y: 1 + (x * y - 0.3) ** 2, [0, 0], [1, 1]),
    "bowl": (lambda x, y: (x - 0.2) ** 2 + (y - 0.6) ** 2, [0, 0], [1, 1]),
}


def any_problem(x, index):
    return jax.lax.switch(index, [problem[0] for problem in PROBLEMS.values()], *x)


def solve(name, **options):
    return jaxfr.minimize(
        any_problem, *PROBLEMS[name][1:], args=(np.int32(list(PROBLEMS).index(name)),), **options
    )


@pytest.mark.parametrize("solver", [jaxfr.Memetic(), MULTISTART], ids=["Memetic", "Multistart"])
def test_an_ill_conditioned_quadratic(solver):
    for key in range(20):
        assert solve("timestamps", key=key, solver=solver).x[1] == pytest.approx(0.3, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "argmin", "misses"), [("narrow peak", [3, 617.3], 0), ("a thousand cycles", [4321, 1], 3)]
)
def test_a_narrow_basin_in_a_wide_range(name, argmin, misses):
    """One or two keys in a hundred miss the sine, and which depends on rounding."""
    found = [
        np.allclose(solve(name, key=key, engine="xla").x, argmin, rtol=1e-6, atol=0) for key in range(40)
    ]
    assert found.count(False) <= misses


def test_a_wall_of_infinities_is_named():
    result = solve("wall")
    assert (
        result.against_wall
        and "wall of non-finite values" in result.message
        and "constraint" in result.message
    )
    assert not solve("bowl").against_wall


@pytest.mark.parametrize(("name", "found"), [("straight valley", 2), ("curved valley", 1)])
def test_a_flat_valley_is_listed_once(name, found):
    assert [int(solve(name, key=key).minima.found) for key in range(5)] == [found] * 5


def test_the_message_weighs_a_success():
    easy = solve("bowl")
    assert easy.confirmations >= 6 and f"found by {easy.confirmations} independent searches" in easy.message
    hasty = [solve("a thousand cycles", solver=jaxfr.Multistart(patience=0), key=key) for key in range(9)]
    once = [result for result in hasty if result.confirmations == 1]
    assert once and all("found once, so raise patience" in result.message for result in once)


def test_a_batch_gives_each_member_its_own_run_and_an_easy_one_does_not_wait():
    calls = []

    def fun(x, ripple):
        def count(x):
            calls.append(x.size)
            return np.zeros(x.shape, np.float32)

        zero = jax.ShapeDtypeStruct((), np.float32)
        noticed = jax.pure_callback(
            count, zero, jax.lax.stop_gradient(x[0] + ripple), vmap_method="broadcast_all"
        )
        return jnp.sum((x - 0.123) ** 2 - ripple * jnp.cos(30 * x)) + noticed

    def run(ripple):
        return jaxfr.minimize(fun, [-3] * 4, 3, args=(ripple,), solver=MULTISTART, engine="xla")

    ripples = np.zeros((10, 20))
    ripples[3, 7] = 1
    batch = jax.vmap(jax.vmap(run))(ripples)
    assert (
        sum(calls) < 0.2 * batch.nfev.max() * ripples.size
    )  # lockstep to the end would evaluate all of that
    for place in [(3, 7), (9, 19)]:
        alone = run(ripples[place])
        assert batch.fun[place] == pytest.approx(float(alone.fun), abs=1e-9)
    assert batch.nfev[9, 19] == alone.nfev


def test_starts_that_pile_up_in_a_corner_are_no_agreement():
    def slope_with_a_well(x):
        return jnp.sum(x) - 3 * jnp.exp(-jnp.sum((x - 0.7) ** 2) / 0.02**2)

    results = [jaxfr.minimize(slope_with_a_well, [0, 0], 1, solver=MULTISTART, key=key) for key in range(20)]
    assert sum(result.fun < -1 for result in results) >= 18
    corner = jaxfr.minimize(jnp.sum, [0, 0], 1, solver=MULTISTART)
    assert corner.success and corner.fun == 0 and corner.confirmations == 1


def test_a_numpy_function_is_not_called_for_a_lane_that_is_done():
    points = []

    def fun(x):
        points.append(tuple(x))
        return np.sum((x - 0.3) ** 2), 2 * (x - 0.3)

    result = jaxfr.minimize(jaxfr.scipy.from_numpy(fun, jac=True), [-1, -1], 1)
    compiled = jaxfr.minimize(lambda x: jnp.sum((x - 0.3) ** 2), [-1, -1], 1)
    assert result.success and len(points) == result.nfev and result.njev < compiled.njev
