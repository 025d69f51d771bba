"""Shapes, types and mistakes. The core handles them, so the cheapest solver stands for all."""

import collections
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfr
from jaxfr._src.evaluation.model import CACHED_FUNCTIONS
from tests.helpers import QUICK, bowl

Pair = collections.namedtuple("Pair", "a b")


def tree_bowl(x):
    return sum(bowl(leaf, 0.5) for leaf in jax.tree.leaves(x))


@pytest.mark.parametrize(
    ("lower", "upper", "x0", "like"),
    [
        (0, 1, None, np.zeros(())),
        ([0], (1,), None, np.zeros(1)),
        (0, 1, np.full((3, 2), 7), np.zeros((3, 2))),
        ({"w": [0, 0], "b": 0}, 1, None, {"w": np.zeros(2), "b": np.zeros(())}),
        (Pair(0, np.zeros(2, int)), Pair(1, 1), None, Pair(np.zeros(()), np.zeros(2))),
    ],
)
def test_the_structure_comes_back(lower, upper, x0, like):
    result = jaxfr.minimize(tree_bowl, lower, upper, x0=x0, solver=QUICK)
    assert jax.tree.map(np.shape, result.x) == jax.tree.map(np.shape, like)
    for leaf in jax.tree.leaves(result.x):
        np.testing.assert_allclose(leaf, 0.5, atol=1e-3)


def test_args_as_in_scipy_and_a_value_of_shape_one():
    assert jaxfr.minimize(bowl, 0, 1, args=np.array([0.2, 0.4]), solver=QUICK).x == pytest.approx(
        0.3, abs=1e-3
    )

    def fun(x, name, transform, count):
        return transform(x - {"half": 0.5}[name]) * jnp.ones(count)

    assert jaxfr.minimize(fun, 0, 1, args=("half", jnp.square, 1), solver=QUICK).x == pytest.approx(
        0.5, abs=1e-3
    )


def test_aux_belongs_to_the_best_point():
    result = jaxfr.minimize(lambda x: (bowl(x, 0.2), {"twice": 2 * x}), [0, 0], 1, has_aux=True, solver=QUICK)
    np.testing.assert_array_equal(result.aux["twice"], 2 * result.x)


BIG = np.finfo(float).max


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((tree_bowl, [0, 2], [1, 1]), {}, r"lower is above upper at x\[1\]"),
        ((tree_bowl, {"w": [0, np.nan]}, 1), {}, r"NaN at x\['w'\]\[1\]"),
        ((tree_bowl, [0, 0], [1, 1, 1]), {}, "do not broadcast"),
        ((tree_bowl, {"a": 0}, {"b": 1}), {}, "structure"),
        ((tree_bowl, 0, np.inf), {}, "Pass x0"),
        ((tree_bowl, -BIG, BIG), {}, "overflows"),
        ((tree_bowl, [(0, 1), (0, 1)]), {}, r"zip\(\*bounds\)"),
        ((tree_bowl, 0, 1), {"x0": np.nan}, "x0 is not finite"),
        ((tree_bowl, 0, 1), {"max_evals": -1}, "max_evals"),
        ((tree_bowl, 0, 1), {"key": 0.5}, "key must be"),
        ((tree_bowl, 0, 1), {"solver": jaxfr.PBFRM}, "with brackets"),
        ((tree_bowl, 0, 1), {"chunk_size": 0}, "chunk_size"),
        ((tree_bowl, 0, 1), {"has_aux": True}, "a pair"),
        ((tree_bowl, np.zeros(10**6), 1), {"solver": jaxfr.PBFRM(popsize=10**6)}, "chunk_size"),
        ((lambda x: x, [0, 0], 1), {}, r"shape \(2,\)"),
        ((lambda x: x * 1j, 0, 1), {}, "complex"),
        ((lambda x: (x, x), 0, 1), {}, "has_aux"),
        ((lambda x: np.sin([x, x]), 0, 1), {}, r"shape \(2,\)"),
        ((lambda x: None if x > 0 else x, 0, 1), {}, "real scalar"),
    ],
)
def test_a_bad_call_names_its_cause(arguments, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxfr.minimize(*arguments, **options)


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        (jaxfr.PBFRM, "popsize", 0),
        (jaxfr.PBFRM, "init", "sobol"),
        (jaxfr.GeneticLineSearch, "mutation_rate", 1.5),
        (jaxfr.HXNUMGA, "crossover_rate", -0.1),
        (jaxfr.Stopping, "max_iter", -1),
        (jaxfr.Memetic, "patience", -1),
        (jaxfr.Memetic, "lanes", 0.5),
        (jaxfr.Memetic, "direction", "newton"),
    ],
)
def test_a_bad_setting_fails_at_construction(kind, name, value):
    with pytest.raises(ValueError, match=name):
        kind(**{name: value})


def test_new_numbers_never_recompile(compilations):
    def solve(i):
        solver = jaxfr.PBFRM(popsize=2, line_search=jaxfr.GeneticLineSearch(mutation_rate=i / 100))
        options = {"key": i, "target": None if i % 2 else 1e-6, "max_evals": 5000 + i}
        return jaxfr.minimize(
            bowl, [-1 - i, 0], 1.0 + i, args=(np.full(2, i / 50),), solver=solver, **options
        )

    solve(0)
    assert compilations
    compilations.clear()
    for i in range(1, 50):
        solve(i)
    assert not compilations


def test_new_lambdas_do_not_pile_up():
    alive = weakref.WeakSet()
    for fun in (lambda x, i=i: x * i for i in range(4 * CACHED_FUNCTIONS)):
        alive.add(fun)
        jaxfr.Objective.of(fun, 0, 1)
    gc.collect()
    assert len(alive) <= CACHED_FUNCTIONS


def test_an_empty_batch_gives_empty_results():
    batch = jax.eval_shape(
        jax.vmap(lambda c: jaxfr.minimize(bowl, 0, 1, args=(c,), solver=QUICK)), np.zeros(0)
    )
    assert batch.x.shape == batch.status.shape == (0,)


def test_inside_scan_with_traced_bounds():
    def shrink(upper, _):
        x = jaxfr.minimize(bowl, 0.0, upper, args=(5.0,), solver=QUICK).x
        return x / 2, x

    assert jax.lax.scan(shrink, jnp.array(1.0), length=3)[1].tolist() == [1, 0.5, 0.25]
