"""The parts of the search, each on its own and in both namespaces."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxfr
from jaxfr._src.arrays import portable as arrays
from jaxfr._src.descent.choice import descent_for
from jaxfr._src.descent.directions import BFGS, PAIRS, LimitedBFGS, Secant, Trial
from jaxfr._src.descent.hessians import bfgs_update, identity
from jaxfr._src.descent.lanes import Lanes
from jaxfr._src.engines.host_evaluator import HostEvaluator
from jaxfr._src.evaluation import keys
from jaxfr._src.evaluation.objective import Objective
from jaxfr._src.memetic import probes
from jaxfr._src.memetic.population import challenge
from jaxfr._src.search import design
from jaxfr._src.search.evidence import Evidence, weigh
from jaxfr._src.search.minima import Points, merge
from tests.helpers import bowl, rosenbrock

INF = np.inf


@pytest.fixture(params=["host", "xla"])
def run(request):
    """`run(function, *arguments)` under one engine."""

    def on_host(function, *arguments):
        def in_numpy(leaf):
            if not isinstance(leaf, Objective):
                return np.asarray(leaf)
            box = jax.tree.map(np.asarray, leaf.box).closed()
            return dataclasses.replace(leaf, box=box, evaluator=leaf.evaluator.as_kind(HostEvaluator))

        with np.errstate(all="ignore"):
            return function(
                *jax.tree.map(in_numpy, arguments, is_leaf=lambda leaf: isinstance(leaf, Objective))
            )

    return on_host if request.param == "host" else lambda function, *arguments: jax.jit(function)(*arguments)


def line(*pairs):
    x, value = np.array(pairs, float).T
    return Points(x[:, None], value)


ON_A_LINE = jaxfr.Objective.of(bowl, [0], 10, args=(0.0,))


def test_random_numbers_are_uniform_unrelated_and_the_same_under_both_engines(run):
    def draw(words):
        return [keys.uniform(keys.folded(words, step), (5000,), np.float32) for step in (1, 2)]

    u = np.array([run(draw, keys.key_words(seed)) for seed in range(4)]).reshape(8, -1)
    np.testing.assert_array_equal(u[:2], draw(keys.key_words(0)))
    assert u.min() >= 0 and u.max() < 1 and stats.kstest(u.ravel(), "uniform").pvalue > 0.01
    correlations = np.corrcoef(np.concatenate([u[:, 1:], u[:, :-1]])) - np.eye(16)
    assert np.abs(correlations).max() < 4 / 5000**0.5


@pytest.mark.parametrize("n", [3, 20])
def test_a_singular_system_spoils_no_other(run, n):
    factor, b = np.random.default_rng(0).normal(size=(2, 2, n, n))
    matrices = factor @ factor.mT * np.array([1, 0])[:, None, None]
    found = run(arrays.solve_positive, matrices, b)
    np.testing.assert_allclose(matrices[0] @ found[0], b[0], atol=1e-8)
    assert not np.isfinite(found[1]).all()


def test_a_long_product_is_the_sum_of_its_pieces(run):
    a = np.random.default_rng(0).normal(size=(2, 40, 1000))
    np.testing.assert_allclose(run(arrays.gram, a, a), a @ a.mT, atol=1e-10)
    np.testing.assert_allclose(run(arrays.gram, a, a[:, :3]), a @ a[:, :3].mT, atol=1e-10)


def test_a_design_covers_its_leading_coordinates_more_evenly_than_chance():
    random = np.random.default_rng(0)
    points = design.led_by(np.array([0, 1, 0, 1], bool), design.lattices(random.random((1, 6)), 64))[0]
    by_chance = [stats.qmc.discrepancy(random.random((64, 2))) for _ in range(9)]
    assert stats.qmc.discrepancy(points[:, [1, 3]]) < np.median(by_chance) / 5


def test_limited_bfgs_is_bfgs_over_its_last_usable_pairs(run):
    random, rule, n = np.random.default_rng(0), LimitedBFGS(), 12
    memory, pairs, advance = rule.blank(np.zeros((1, n))), [], rule.step
    for count in range(3 * PAIRS):
        s, grad = random.normal(size=(2, n))
        y, usable, first = np.arange(1, n + 1) * s, count % 5 != 3, count in (0, 15)
        trial = Trial(Secant.of(s[None], y[None]), *np.array([[True], [usable], [first]]))
        memory, step = run(advance, memory, trial, grad[None])
        pairs = ([] if first else pairs) + [(s, y)] * usable
        inverse = np.eye(n) * np.dot(*pairs[-1]) / np.sum(pairs[-1][1] ** 2)
        for s, y in pairs[-PAIRS:]:
            turn = np.eye(n) - np.outer(s, y) / (s @ y)
            inverse = turn @ inverse @ turn.T + np.outer(s, s) / (s @ y)
        np.testing.assert_allclose(step[0], -inverse @ grad, atol=1e-12)


@pytest.mark.parametrize("n", [4, 80])
def test_bfgs_updates_meet_the_secant_condition(run, n):
    s = np.random.default_rng(0).normal(size=(2, n))
    y, yes = np.linspace(1, 2, n) * s, np.ones(2, bool)

    def update(s, y, yes):
        hessian = bfgs_update(bfgs_update(identity(s, 1), s[::-1], y[::-1], yes), s, y, yes)
        step = BFGS().step(BFGS().blank(s), Trial(Secant.of(s, y), yes, yes, yes), y)[1]
        return hessian.times(s[:, None])[:, 0], hessian.solve(0 * s[:, 0], 0 * s[:, None], s == s, y), -step

    np.testing.assert_allclose(run(update, s, y, yes), [y, s, s], atol=1e-10)


@pytest.mark.parametrize(
    ("constraints", "argmin"), [([], [1, 1]), ([jaxfr.Constraint(jnp.sum, upper=0.0)], [0.01, -0.01])]
)
def test_each_lane_descends_on_its_own(run, constraints, argmin):
    def descend(objective, x):
        descent = descent_for(objective, "quasi-newton")
        first = objective.new_tally(), descent.start(objective.box, x, np.zeros(len(x), bool), None)
        return arrays.while_loop(
            objective.xp,
            lambda now: ~now[1].done.all() & (now[1].ticks[0] < 500),
            lambda now: descent.tick(objective, *now, lambda tally, values: 0 * values),
            first,
        )

    objective = jaxfr.Objective.of(rosenbrock, [-0.5, -2], 2, constraints=constraints)
    tally, lanes = run(descend, objective, np.array([[-0.4, 1.0], [2.0, -2.0]]))
    np.testing.assert_allclose(lanes.x, [argmin] * 2, atol=1e-3)
    assert tally.nfev == tally.njev == lanes.ticks.sum()


def test_merge_lists_each_minimum_once_and_doubts_a_twin(run):
    def merged(objective, minima, new, isolated):
        return merge(objective.box, minima, new, isolated, 0.5, 0.0)

    listed, new = line((1, 1), (2, 2), (0, INF), (0, INF)), line((1.0001, 0.5), (5, 2), (7, 3), (8, INF))
    found, doubtful, twin = run(merged, ON_A_LINE, listed, new, np.zeros(4, bool))
    assert found.value.tolist() == [0.5, 2, 3, INF] and found.x[:3, 0].tolist() == [1.0001, 2, 7]
    assert doubtful.tolist() == [False, True, False, False] and twin[1] == 2
    assert run(merged, ON_A_LINE, listed, new, np.ones(4, bool))[0].value.tolist() == [0.5, 2, 2, 3]


def test_only_fresh_returns_to_the_best_place_are_hits(run):
    def weighed(objective, evidence, before, minima, ends, fresh):
        lanes = Lanes.at(ends.x, None, None)._replace(
            value=ends.value, done=ends.value < 9, first_value=ends.value + 9
        )
        return weigh(evidence, objective, before, minima, lanes, fresh, 0.0)

    known, fresh = line((1, 1), (3, 1.5)), np.array([1, 0, 1, 1, 1], bool)
    start = Evidence.none(np, float)._replace(record=np.array(1.0), hits=np.int32(2))
    ends = line(
        (1, 1), (1, 1), (6, 1), (3, 1.5), (1, 9)
    )  # a hit, a bred one, a plateau, a rival, one not done
    evidence, improved = run(weighed, ON_A_LINE, start, known, known, ends, fresh)
    assert (evidence.hits, evidence.tries, improved) == (3, 3, False)
    lower = line((8, 0.1), (1, 1), (1, 1), (1, 1), (1, 1))
    evidence, improved = run(weighed, ON_A_LINE, start, known, line((8, 0.1), (1, 1)), lower, fresh)
    assert (evidence.hits, evidence.tries, improved) == (1, 0, True)


def test_a_child_challenges_its_double_or_else_its_parent(run):
    population, children = line((1, 1), (3, 3), (5, 5)), line((1.0001, 0.9), (7, 2), (9, 6))
    found, novel = run(
        lambda objective, *rest: challenge(objective.box, *rest),
        ON_A_LINE,
        population,
        children,
        np.array([2, 1, 2]),
    )
    assert found.x[:, 0].tolist() == [1.0001, 7, 5] and novel.tolist() == [False, True, False]


def test_the_probes_find_each_coordinate_s_best_ripple(run):
    centre = np.array([-2.2, 0.4, 3.1])
    objective = jaxfr.Objective.of(
        lambda x: jnp.sum((x - centre) ** 2 - 5 * jnp.cos(4 * (x - centre))), [-5] * 3, 5
    )

    def probe(objective, u):
        tally, values = objective.values(objective.new_tally(), 0 * u[None, :3])
        return probes.scan(objective, tally, Points(tally.x, values[0]), u)[1], probes.sweep(
            objective, tally, u
        )[1]

    np.testing.assert_allclose(run(probe, objective, np.linspace(0.1, 0.5, 10)), [centre] * 2, atol=0.1)
