"""Constraints and integers."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import optimize

import jaxfr
from jaxfr import Constraint, Status
from tests.helpers import MULTISTART, SMALL_PBFRM, Watched, assert_same, bowl

INF, ROOT_HALF = np.inf, 0.5**0.5


def near(x, y):
    return (x - 2) ** 2 + (y - 2) ** 2


def disc(x, y):
    return x**2 + y**2


# The objective, three constraints with their limits, and the minimiser. One program holds them all.
ROWS = {
    "inactive": (near, lambda x, y: (x, y, x), -INF, 2.5, [2, 2]),
    "the same twice": (near, lambda x, y: (disc(x, y), disc(x, y), x), -INF, 1, [ROOT_HALF] * 2),
    "more equalities than variables": (
        near,
        lambda x, y: (x + y, x - y, x),
        [1, 0, 0.5],
        [1, 0, 0.5],
        [0.5, 0.5],
    ),
    "no gradient at the start": (near, lambda x, y: (disc(x, y), x, y), [18, -9, -9], [18, 9, 9], [3, 3]),
    "sizes 1e-6 and 1e6": (near, lambda x, y: (1e-6 * (x - 1), 1e6 * (y - 0.5), x - 9), -INF, 0, [1, 0.5]),
    "both sides": (lambda x, y: x - y, lambda x, y: (x, y, x + y), [-1, -2, -9], [1, 2, 9], [-1, 2]),
    "a bound and a constraint": (
        lambda x, y: -2 * x - y,
        lambda x, y: (x + y, x, y),
        -INF,
        [5, 9, 9],
        [4, 1],
    ),
    "fun is NaN outside": (
        lambda x, y: near(x, y) + 0 * jnp.sqrt(1 - disc(x, y)),
        lambda x, y: (disc(x, y), x, y),
        -INF,
        1,
        [ROOT_HALF] * 2,
    ),
    "a constraint is NaN outside": (
        lambda x, y: x + y,
        lambda x, y: (jnp.log(x) + jnp.log(y), x, y),
        0,
        INF,
        [1, 1],
    ),
    "two islands": (
        lambda x, y: y + 0.1 * x,
        lambda x, y: (jnp.minimum(disc(x - 3, y), disc(x + 3, y)), x - 9, y - 9),
        -INF,
        0.0101,
        [-3.01, -0.1],
    ),
    "slopes that vanish outside": (
        lambda x, y: x + y,
        lambda x, y: (jnp.maximum(x, 0) ** 3 * jnp.maximum(y, 0) ** 3, x, y),
        [1, -9, -9],
        INF,
        [1, 1],
    ),
    "an edge of minima": (lambda x, y: x + y, lambda x, y: (x + y, x, y), [1, -9, -9], INF, None),
    "no feasible point": (near, lambda x, y: (x, x, y), [2, -INF, 0], [INF, 1, 0], None),
}


def any_objective(x, index):
    return jax.lax.switch(index, [row[0] for row in ROWS.values()], *x)


def any_constraint(x, index):
    return jnp.stack(jax.lax.switch(index, [row[1] for row in ROWS.values()], *x))


def solve_row(name, **options):
    limits = Constraint(any_constraint, *(np.broadcast_to(end, 3) for end in ROWS[name][2:4]))
    index = np.int32(list(ROWS).index(name))
    return jaxfr.minimize(any_objective, -4, 4, x0=[0, 0], args=(index,), constraints=[limits], **options)


@pytest.mark.parametrize("name", [name for name, row in ROWS.items() if row[-1]])
def test_row(name):
    for key in range(3):
        result = solve_row(name, key=key)
        assert result.success and result.violation < 1e-8 and result.nfev < 100_000
        np.testing.assert_allclose(result.x, ROWS[name][-1], atol=1e-5)


def test_any_point_of_an_edge_of_minima_confirms_it():
    result = solve_row("an edge of minima")
    assert result.fun == pytest.approx(1) and result.confirmations >= 16 and result.nfev < 3000


def test_multipliers_have_the_sign_of_their_side():
    np.testing.assert_allclose(solve_row("both sides").multipliers[0], [-1, 1, 0], atol=1e-9)
    np.testing.assert_allclose(solve_row("a bound and a constraint").multipliers[0], [1, 0, 0], atol=1e-9)
    np.testing.assert_allclose(solve_row("sizes 1e-6 and 1e6").multipliers[0], [2e6, 3e-6, 0], rtol=1e-6)


def test_with_no_feasible_point_it_returns_the_least_violating():
    result = solve_row("no feasible point")
    assert result.status == Status.INFEASIBLE and not result.success and "No feasible" in result.message
    assert result.x[0] == pytest.approx(1.5, abs=1e-4) and result.violation == pytest.approx(0.5, abs=1e-4)
    assert result.fun == pytest.approx(float(near(*result.x))) and np.isinf(result.history.fun).all()


def test_an_infeasible_point_does_not_meet_the_target():
    result = solve_row("the same twice", target=1.0)  # the feasible minimum is 3.34
    assert result.status == Status.CONVERGED and result.fun > 3.34


def test_a_checkpoint_resumes_and_knows_its_limits(tmp_path):
    path = tmp_path / "run.npz"
    solver = jaxfr.Memetic(lanes=8)  # which keeps its lanes under any budget
    first = solve_row("two islands", checkpoint=path, max_evals=30, solver=solver)
    assert first.status == Status.INFEASIBLE and first.nfev <= 30
    assert_same(solve_row("two islands", checkpoint=path, solver=solver), solve_row("two islands"))
    with pytest.raises(ValueError, match="another problem"):
        solve_row("inactive", checkpoint=path)


def test_any_solver_returns_the_best_feasible_point_that_it_saw():
    watched = Watched(bowl)
    limit = Constraint(lambda x, centre: x @ x, upper=1)
    result = jaxfr.minimize(
        watched, [-2, -2], 2, args=(2.0,), constraints=limit, solver=SMALL_PBFRM, max_evals=9000
    )
    points = watched.points
    best = np.sum((points - 2) ** 2, axis=1)[np.sum(points**2, axis=1) <= 1].min()
    assert result.violation < 1e-9 and result.fun == pytest.approx(float(best), abs=1e-8)
    assert result.nfev == len(points)


def test_derivatives_through_a_limit_in_both_modes_under_vmap():
    def solve(r):
        limit = [Constraint(lambda x: x**2, upper=r)]
        result = jaxfr.minimize(lambda x: (x - 2) ** 2, -5, 5, constraints=limit, solver=MULTISTART)
        check = jaxfr.check_derivative(lambda x: (x - 2) ** 2, -5, 5, result, constraints=limit)
        return jnp.stack([result.x, result.fun, result.multipliers[0]]), (result.status, check.trusted)

    def slopes(r):
        found, push, notes = jax.linearize(solve, r, has_aux=True)
        return found, push(1.0), jax.linear_transpose(push, r)(jnp.array([1.0, 0, 0]))[0], notes

    found, forward, backward, (status, trusted) = jax.jit(jax.vmap(slopes))(jnp.array([1, 9, 4, -1, jnp.nan]))
    np.testing.assert_allclose(found[:2], [[1, 1, 1], [2, 0, 0]], atol=1e-7)
    np.testing.assert_allclose(forward[:2], [[0.5, -1, -1], [0, 0, 0]], atol=1e-7)
    np.testing.assert_allclose(backward, forward[:, 0])
    assert trusted.tolist() == [True, True, False, False, False]  # at 4 it only just touches
    assert status[3:].tolist() == [Status.INFEASIBLE, Status.BAD_INPUT] and not forward[3:].any()


def test_derivatives_agree_with_differences_among_equalities_bounds_and_integers():
    def solve(theta):
        limits = [
            Constraint(lambda x: x[0] * x[1] + theta[0] * x[2], 1, 1),
            Constraint(lambda x: jnp.stack([x[:4] @ x[:4], x[0]]), upper=jnp.stack([theta[1], 9.0])),
        ]
        result = jaxfr.minimize(
            lambda x: bowl(x, jnp.array([3, 1, theta[2], 5, 1.3])) + 0.1 * x[4] * x[0],
            -3,
            jnp.array([3, 3, 3, theta[3], 3]),
            constraints=limits,
            integrality=[0, 0, 0, 0, 1],
            solver=jaxfr.Multistart(patience=3),
        )
        return jnp.append(result.x, result.fun)

    at, along, h = np.array([0.5, 4.0, 1.0, 0.7]), np.array([1.0, -2.0, 0.5, 0.3]), 1e-2
    run = jax.jit(lambda theta: jax.jvp(solve, (theta,), (along,)))
    found, slope = run(at)
    assert found[3] == 0.7 and found[4] == 1
    np.testing.assert_allclose(slope, (run(at + h * along)[0] - run(at - h * along)[0]) / (2 * h), atol=1e-3)


def test_an_integer_indexes_a_table_and_reaches_both_ends():
    def cost(p, table):
        return table[p["row"].astype(int)] + (p["size"] - p["row"] / 3) ** 2

    watched = Watched(lambda x, table: cost({"row": x[0], "size": x[1]}, table))
    for cheapest in (0, 4, 9):
        table = np.where(np.arange(10) == cheapest, -1.0, np.arange(10) % 3)
        result = jaxfr.minimize(watched, [-0.5, 0], [9.9, 5], args=(table,), integrality=[True, False])
        assert result.x[0] == cheapest and result.x[1] == pytest.approx(cheapest / 3, abs=1e-7)
    assert set(watched.points[:, 0]) == set(range(10))


def test_a_knapsack_against_an_exact_solver():
    worth, weight = np.random.default_rng(0).uniform(1, 10, (2, 12))
    limit = optimize.LinearConstraint(weight, ub=40)
    exact = optimize.milp(-worth, constraints=limit, integrality=1, bounds=(0, 2))
    result = jaxfr.minimize(lambda x: -worth @ x, np.zeros(12), 2, constraints=limit, integrality=True)
    assert result.success and result.x.tolist() == exact.x.round().tolist()


def test_a_thousand_variables_under_a_hundred_constraints():
    """Each group of ten shares a budget. Σ cᵢ/xᵢ is then least where xᵢ follows √cᵢ."""
    costs = np.random.default_rng(0).uniform(1, 9, (100, 10))
    budgets = Constraint(lambda x: x.sum(axis=1), upper=10)
    solve = jax.jit(
        lambda c: jaxfr.minimize(
            lambda x: jnp.sum(c / x), 0.01 + 0 * costs, 10, constraints=budgets, solver=MULTISTART
        )
    )
    program = solve.lower(costs).compile()
    assert program.memory_analysis().temp_size_in_bytes < 80 * 8 * 1000 * 100
    result, roots = program(costs), np.sqrt(costs)
    assert result.success
    np.testing.assert_allclose(result.x, 10 * roots / roots.sum(axis=1, keepdims=True), atol=1e-4)


def test_scipys_three_forms_with_numpy_functions():
    forms = [
        {"type": "ineq", "fun": lambda x, r: r - np.linalg.norm(x[:2]), "args": (1.0,)},
        optimize.NonlinearConstraint(lambda x: np.array([np.exp(x[2]), x[2]]), -9, [np.e, 9]),
        optimize.LinearConstraint([[0, 0, 1, -1]], 0.5, 0.5),
    ]
    result = optimize.minimize(
        lambda x: np.sum((x - 2) ** 2),
        np.zeros(4),
        bounds=[(-3, 3)] * 4,
        constraints=forms,
        method=jaxfr.scipy.method,
        options={"solver": MULTISTART},
    )
    assert result.success and result.maxcv < 1e-8
    np.testing.assert_allclose(result.x, [ROOT_HALF, ROOT_HALF, 1, 0.5], atol=1e-6)


def test_a_tolerance_can_be_set():
    def score(tolerance):
        objective = jaxfr.Objective.of(
            jnp.sum, [0], 2, constraints=Constraint(jnp.sum, 1, 1, tolerance=tolerance)
        )
        return objective.values(objective.new_tally(), jnp.array([[1.05], [1.5], [0.0]]))[1]

    assert score(0.1)[0] == 1.05 and 1e200 < score(None)[0] < score(None)[1] < score(None)[2] < np.inf


def test_a_constraint_pickles():
    copy = pickle.loads(pickle.dumps(Constraint(bowl, [0, 1], 2, tolerance=0.1)))
    assert (copy.fun, copy.lower.tolist(), copy.upper, copy.tolerance) == (bowl, [0, 1], 2, 0.1)


def test_the_landscape_shades_what_is_infeasible():
    ax, limit = Figure().subplots(), Constraint(lambda x: x @ x, upper=1)
    jaxfr.plot.landscape(jnp.sum, [-2, -2], 2, constraints=[limit], ax=ax)
    outline = ax.collections[-1].get_paths()[0].vertices
    assert np.linalg.norm(outline, axis=1).min() == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"constraints": Constraint(jnp.sum, [0, 2], 1)}, r"lower is above its upper at index \[1\]"),
        (lambda: {"constraints": Constraint(jnp.sum, np.nan)}, "lower is NaN"),
        (lambda: {"constraints": Constraint(jnp.sum, None, 1)}, "inf for an open side"),
        (lambda: {"constraints": Constraint(jnp.sum, 0, 1, tolerance=-1)}, "tolerance"),
        (lambda: {"constraints": Constraint(jnp.sin, [0, 0, 0])}, r"constraints\[0\] returned shape \(2,\)"),
        (lambda: {"constraints": Constraint(lambda x: x[0] > 1, 0)}, "not a comparison"),
        (lambda: {"constraints": [jnp.sum]}, r"constraints\[0\] must be a jaxfr.Constraint"),
        (lambda: {"integrality": [False, True]}, r"No integer lies between the bounds at x\[1\]"),
        (lambda: {"integrality": [0, 2]}, "not of indices"),
        (lambda: {"integrality": [True] * 3}, "do not broadcast"),
    ],
)
def test_a_bad_call_names_its_cause(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxfr.minimize(jnp.sum, [0, 0.2], [2, 0.8], **options())


def test_a_value_that_falls_without_end_under_a_constraint_is_unbounded():
    ordered = jaxfr.Constraint(lambda x: x[0] - x[1], upper=0)
    result = jaxfr.minimize(lambda x: -x[0] * x[1], -np.inf, np.inf, x0=[1.0, 1.0], constraints=ordered)
    assert result.status == jaxfr.Status.UNBOUNDED


def test_a_tolerance_is_not_used_up_in_float32():
    total = jaxfr.Constraint(jnp.sum, 1, 1)
    for key in range(5):
        result = jaxfr.minimize(
            lambda w: w @ (w * jnp.arange(1, 4)), np.zeros(3, np.float32), 1, constraints=[total] * 2, key=key
        )
        np.testing.assert_allclose(result.x, np.array([6, 3, 2]) / 11, atol=5e-4)
