"""One descent from a guess."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfr
from tests.helpers import Watched, ripples, rosenbrock


def descend(fun, x0, lower=-np.inf, upper=np.inf, solver=jaxfr.Local(), **options):
    return jaxfr.minimize(fun, lower, upper, x0=x0, solver=solver, **options)


def test_it_stays_in_its_basin_and_says_so():
    result = descend(ripples, 0.8, -1, 1, args=0.0)
    assert result.success and result.x == pytest.approx(0.862, abs=1e-3)
    assert "local minimum" in result.message and "searches" not in result.message


def test_it_needs_a_guess_but_no_finite_bounds():
    np.testing.assert_allclose(descend(rosenbrock, [-1.2, 1, -1, 3]).x, 1, rtol=1e-7)
    with pytest.raises(ValueError, match="Pass x0"):
        descend(rosenbrock, None, [-2, -2], 2)


def test_it_follows_constraints_alike_under_both_engines():
    def solve(radius):
        return descend(
            jnp.sum, [3.0, 1.0], constraints=jaxfr.Constraint(lambda x: x @ x, upper=2 * radius**2)
        )

    batch = jax.vmap(solve)(jnp.array([1.0, 2.0]))
    np.testing.assert_allclose([*batch.x, solve(2.0).x], [[-1, -1], [-2, -2], [-2, -2]], rtol=1e-6)
    assert batch.success.all()


def test_it_fits_parameters_far_smaller_than_their_ranges():
    t, true = np.linspace(0, 5e-9, 30), np.array([3e-12, 1e-9])

    def errors(x):
        return (x[0] * jnp.exp(-t / x[1]) - true[0] * np.exp(-t / true[1])) * 1e12

    guess = np.array([1e-12, 2e-9])
    narrow = jaxfr.least_squares(errors, 0, np.inf, x0=guess.astype(np.float32), solver=jaxfr.Local())
    plain = descend(lambda x: 1 + jnp.sum(errors(x) ** 2), guess, lower=0)
    np.testing.assert_allclose([narrow.x, plain.x], [true, true], rtol=1e-4)
    assert not plain.against_wall


def test_it_moves_integers():
    result = descend(lambda x: jnp.sum((x - 6.3) ** 2), [0, 0], -20, 20, integrality=[True, False])
    np.testing.assert_allclose(result.x, [6, 6.3])


def test_it_counts_keeps_its_budget_and_resumes(tmp_path):
    watched, start = Watched(rosenbrock), [-1.2, 1]
    short = descend(watched, start, max_evals=20, checkpoint=tmp_path / "run")
    assert short.status == jaxfr.Status.MAX_EVALS and short.nfev <= 20
    whole = descend(watched, start)
    assert len(watched.points) == short.nfev + whole.nfev
    resumed = descend(watched, start, checkpoint=tmp_path / "run")
    assert (resumed.fun, resumed.nfev) == (whole.fun, whole.nfev)


@pytest.mark.parametrize(
    ("fun", "options", "status"),
    [
        (jnp.sum, {}, "UNBOUNDED"),
        (lambda x: jnp.log(x[0]), {}, "NO_FINITE_VALUE"),
        (lambda x: jnp.where(x > 0, jnp.sqrt(x), x**2).sum(), {}, "BAD_GRADIENT"),
        (rosenbrock, {"solver": jaxfr.Local(max_iter=5)}, "MAX_ITER"),
        (rosenbrock, {"target": 1.0}, "TARGET"),
        (rosenbrock, {"constraints": jaxfr.Constraint(lambda x: x @ x, upper=-1)}, "INFEASIBLE"),
    ],
)
def test_other_endings(fun, options, status):
    assert descend(fun, [-1.2, -1], **options).status == jaxfr.Status[status]


@pytest.mark.parametrize(
    ("fun", "lowest"),
    [(lambda x: jnp.sum(jnp.cos(x)), -2), (lambda x: 10 * abs(x[0] - x[1]) + (x[0] + x[1] - 4) ** 2, 0)],
    ids=["peak", "kink"],
)
def test_it_leaves_a_guess_that_is_no_minimum(fun, lowest):
    assert jaxfr.minimize(fun, -5, 5, x0=[0.0, 0.0], solver=jaxfr.Local()).fun == pytest.approx(
        lowest, abs=1e-3
    )
