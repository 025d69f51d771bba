"""The rule by which a search ends."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxfr
from jaxfr._src.search import stop
from jaxfr._src.search.minima import Points
from jaxfr._src.search.rounds import Rounds
from tests.helpers import MULTISTART, assert_same, bowl, ripples

STANDARD = stop.Standard(hits=6, vain_starts=100)


def certainty(values, hits=0, tries=0, at=0.5, searches=0.0):
    """Of a search that has listed minima with these values, the best of them `at` a place in [0, 1]²."""
    objective = jaxfr.Objective.of(jnp.sum, [0, 0], 1)
    search = Rounds(objective).begin(8, 8)
    minima = Points(jnp.full((8, 2), at), jnp.array([*values, *[np.inf] * (8 - len(values))]))
    counts = {"hits": jnp.int32(hits), "tries": jnp.int32(tries)}
    evidence = search.evidence._replace(record=minima.value[0], lowest_start=minima.value[0] + 9, **counts)
    return float(
        stop.certainty(objective, search._replace(minima=minima, evidence=evidence), STANDARD, searches)
    )


def test_hits_vain_starts_and_searches_add_up():
    assert certainty([1.0], hits=3, tries=5, searches=0.25) == pytest.approx(3 / 6 + 2 / 100 + 1 / 4)


def test_vain_starts_raise_the_hits_wanted():
    assert certainty([1.0], hits=3, tries=33) == pytest.approx(3 / 16 + 30 / 100)


@pytest.mark.parametrize("zero", [0.0, -3.0, 1e4])
@pytest.mark.parametrize(
    ("others", "wanted"),
    [([], 6), ([1], 6), ([3, 4, 5], 6), ([1, 50], 12), ([0], 12), ([0, 1, 3], 18), ([0] * 7, 48)],
)
def test_rivals_raise_the_hits_wanted(others, wanted, zero):
    assert certainty(zero + np.array([0.0, *others]), hits=1) == pytest.approx(1 / wanted)


def test_hits_in_a_corner_count_for_little():
    assert certainty([1.0], hits=1, at=1.0) == pytest.approx(1 / stop.MOST_HITS)


def test_a_minimum_that_most_starts_reach_is_believed_though_others_crowd_together():
    t = np.linspace(0, 4, 64)

    def squares(x):
        return jnp.sum((x[0] * jnp.sin(x[1] * t) - 2 * np.sin(17 * t)) ** 2)

    results = [jaxfr.minimize(squares, [0.1, 1], [5, 25], key=key) for key in range(9)]
    assert all(r.fun < 1e-12 for r in results) and np.median([r.confirmations for r in results]) < 16


def double_well(x, constant):
    return (x[0] ** 2 - 1) ** 2 + 0.3 * (x[0] - 1) ** 2 + x[1] ** 2 + constant


def valley(x, constant):
    return (x[0] * x[1] - 0.3) ** 2 + constant


@pytest.mark.parametrize(
    ("fun", "solver", "other"),
    [(double_well, None, 0.0), (double_well, MULTISTART, -0.1), (valley, None, -0.1)],
    ids=["double well", "Multistart", "valley"],
)
def test_a_constant_added_to_fun_costs_nothing(fun, solver, other):
    """At zero itself the dtype has more digits to polish, which takes Multistart a whole round."""
    low, high = (
        np.median([jaxfr.minimize(fun, [-2, -2], 2, args=(c,), solver=solver, key=k).nfev for k in range(5)])
        for c in (other, 100.0)
    )
    assert 2 / 3 < high / low < 3 / 2


@pytest.mark.parametrize(("fun", "n"), [(bowl, 2), (ripples, 6)])
def test_a_vast_budget_is_no_budget(fun, n):
    def solve(**options):
        return jaxfr.minimize(fun, np.full(n, -4.0), 4, args=(np.ones(n),), **options)

    assert_same(solve(max_evals=10**7), solve())


def test_parts_that_swap_are_no_cause_for_doubt():
    t = np.linspace(0, 10, 80)

    def peaks(t, a, at, b, other):
        return a * jnp.exp(-((t - at) ** 2)) + b * jnp.exp(-((t - other) ** 2))

    y = peaks(t, 3, 2.5, 2, 7) + 0.05 * np.random.default_rng(0).normal(size=80)
    fits = [jaxfr.curve_fit(peaks, t, y, 0, 10, key=key) for key in range(5)]
    assert all(fit.fun < 0.2 for fit in fits) and np.median([fit.confirmations for fit in fits]) < 10
