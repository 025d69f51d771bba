import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxfr
from tests.helpers import MULTISTART, SOLVERS, bowl, name_of

QUICK = jaxfr.FletcherReeves()


@pytest.mark.parametrize("solver", SOLVERS, ids=name_of)
def test_a_free_coordinate_follows_the_data_and_a_held_one_its_bound(solver):
    def solve(theta, upper, guess):
        return jaxfr.minimize(bowl, 0.0, upper, x0=guess, args=(theta,), solver=solver).x

    slopes = jax.jit(jax.vmap(jax.grad(solve, (0, 1, 2)), (0, None, None)))(jnp.array([0.5, 2.0]), 1.0, 0.1)
    np.testing.assert_allclose(slopes, [[1, 0], [0, 1], [0, 0]], atol=1e-12)


def test_a_free_coordinate_is_coupled_to_a_held_one():
    def solve(a, upper):
        def fun(p):
            return (p["x"] - a) ** 2 + (p["y"] - p["x"] - a) ** 2, p["x"] * p["y"] + a

        result = jaxfr.minimize(fun, -9.0, {"x": upper, "y": 9.0}, has_aux=True, solver=MULTISTART)
        return jnp.stack([result.x["x"], result.x["y"], result.fun, result.aux])

    by_a, by_upper = jax.jacrev(solve, (0, 1))(2.0, 1.0)
    np.testing.assert_allclose(by_a, [0, 1, 2, 2], atol=1e-6)
    np.testing.assert_allclose(by_upper, [1, 1, -2, 4], atol=1e-6)


def cubed(theta):
    return jaxfr.minimize(lambda x: (x - theta**3) ** 2, 0, 1, solver=QUICK).x


@pytest.mark.parametrize(
    ("derivative", "expected"),
    [
        (jax.jacfwd, 0.75),
        (jax.hessian, 3),
        (lambda f: jax.grad(jax.grad(f)), 3),
        (lambda f: jax.grad(jax.jit(f)), 0.75),
    ],
)
def test_modes_and_orders_for_a_closed_over_value(derivative, expected):
    assert derivative(cubed)(0.5) == pytest.approx(expected)


def test_the_hessian_of_the_value_sees_the_minimiser_move():
    def lowest(theta):  # −θ²/4
        return jaxfr.minimize(lambda x, t: x**2 - t * x, -2, 2, args=(theta,), solver=QUICK).fun

    assert jax.hessian(lowest)(1.0) == pytest.approx(-0.5)


def test_singular_and_failed_members_leave_a_batch_right():
    def fun(x, weight, centre):
        return weight * (x - centre) ** 2

    def solve(weight, centre):
        result = jaxfr.minimize(fun, -2, 2, args=(weight, centre), solver=MULTISTART)
        return result.x, jaxfr.check_derivative(fun, -2, 2, result, args=(weight, centre)).trusted

    def total(centre):
        x, trusted = jax.vmap(solve, (0, None))(jnp.array([1.0, 0.0, jnp.nan]), centre)
        return x.sum(), trusted

    slope, trusted = jax.grad(total, has_aux=True)(1.0)
    assert slope == pytest.approx(1) and trusted.tolist() == [True, False, False]


def test_an_unconverged_solve_is_not_trusted():
    def fun(x):
        return jnp.sum(jnp.cosh(3 * x) * jnp.arange(1, 5))

    result = jaxfr.minimize(fun, np.full(4, -2.0), 3, solver=jaxfr.HXNUMGA(), max_evals=100)
    check = jaxfr.check_derivative(fun, np.full(4, -2.0), 3, result)
    assert check.regular and not check.stationary and not check.trusted


def coupled(x, matrix, pull):
    return 0.5 * x @ matrix @ x + jnp.sum(x**4) - pull @ x


def solution(matrix, pull, lower, upper):
    result = jaxfr.minimize(coupled, lower, upper, args=(matrix, pull), solver=MULTISTART)
    return jnp.append(result.x, result.fun)


slope_of_solution = jax.jit(lambda at, along: jax.jvp(solution, at, along))


@given(st.integers(0, 10**6))
def test_against_central_differences_with_mixed_active_bounds(seed):
    random, h = np.random.default_rng(seed), 1e-4
    root, lower = random.normal(size=(5, 5)), -random.uniform(0.1, 1, 5)
    at = (root @ root.T + np.eye(5), 3 * random.normal(size=5), lower, random.uniform(0.1, 1, 5))
    along = tuple(random.normal(size=part.shape) for part in at)
    at[3][0], along[3][0] = lower[0], along[2][0]  # one coordinate is held
    ahead, behind = (
        slope_of_solution(jax.tree.map(lambda a, d, s=s: a + s * d, at, along), along)[0] for s in (h, -h)
    )
    np.testing.assert_allclose(slope_of_solution(at, along)[1], (ahead - behind) / (2 * h), atol=2e-3)


def test_twenty_thousand_coordinates_form_no_dense_hessian():
    n = 20_000

    def fun(x, pull):
        return jnp.sum((x - pull) ** 2) + jnp.sum(jnp.diff(x) ** 2)

    def total(pull):
        return jaxfr.minimize(fun, -5.0, jnp.full(n, 5.0), args=(pull,), max_evals=100).x.sum()

    pull = np.sin(np.arange(n))
    program = jax.jit(jax.grad(total)).lower(pull).compile()
    assert program.memory_analysis().temp_size_in_bytes < 8 * n * n / 20
    np.testing.assert_allclose(program(pull), 1, atol=1e-8)  # smoothing keeps the sum


def test_a_kink_is_flagged_and_as_constraints_has_the_right_derivative():
    def lasso(x, a):
        return (x - a) ** 2 / 2 + abs(x)

    result = jaxfr.minimize(lasso, -2, 2, args=(0.3,))
    assert not jaxfr.check_derivative(lasso, -2, 2, result, args=(0.3,)).stationary

    def argmin(a):
        above = jaxfr.Constraint(lambda z: z[1] - jnp.array([z[0], -z[0]]), lower=0)
        return jaxfr.minimize(lambda z: (z[0] - a) ** 2 / 2 + z[1], [-2, -1], 2, constraints=above).x[0]

    assert jax.grad(argmin)(0.3) == pytest.approx(0, abs=1e-9)
