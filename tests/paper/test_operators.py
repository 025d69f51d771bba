import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxfr
from jaxfr import operators
from jaxfr._src.paper.ranking import ranks, with_rank

KEY, N = jax.random.key(3), 20_000


def is_uniform(sample):
    return stats.kstest(np.asarray(sample), "uniform").pvalue > 1e-3


@pytest.mark.parametrize("size", [7, 37, 60, 300])
def test_ranks_agree_with_a_stable_sort(size):
    values = np.random.default_rng(0).integers(0, 5, size).astype(float)
    np.testing.assert_array_equal(ranks(jnp.asarray(values)), stats.rankdata(values, "ordinal") - 1)
    wanted, order = jnp.array([size - 1, 0, 3, 3]), np.argsort(values, kind="stable")
    np.testing.assert_array_equal(with_rank(jnp.asarray(values), wanted), order[wanted])


def test_exponential_ranking_draws_by_powers_of_the_base():
    values = jnp.array([3.0, -1.0, jnp.inf, 0.5, 2.0])
    weights = 0.7 ** np.array([3, 0, 4, 1, 2])
    counts = np.bincount(operators.exponential_ranking(KEY, values, N, 0.7))
    assert stats.chisquare(counts, N * weights / weights.sum()).pvalue > 1e-3


def test_arithmetic_crossover_mixes_with_one_uniform_weight():
    first, second = operators.arithmetic_crossover(KEY, jnp.full(N, 5.0), jnp.full(N, 1.0), 0.9)
    np.testing.assert_allclose(first + second, 6)
    crossed = first != 5
    assert stats.binomtest(int(crossed.sum()), N, 0.9).pvalue > 1e-3
    assert is_uniform((first[crossed] - 1) / 4)


def test_nonuniform_mutation_moves_a_shrinking_share_of_the_way_to_either_end():
    moves = operators.nonuniform_mutation(KEY, jnp.full(N, 2.0), 0.0, 10.0, 0.15, 0.25) - 2
    up, down = moves[moves > 0], moves[moves < 0]
    assert (
        stats.chisquare([len(up), len(down), (moves == 0).sum()], N * np.array([0.075, 0.075, 0.85])).pvalue
        > 1e-3
    )
    assert is_uniform(up / (8 * 0.25)) and is_uniform(-down / (2 * 0.25))


def test_heuristic_crossover_goes_beyond_the_better_parent():
    children = operators.heuristic_crossover(KEY, jnp.ones((N, 2)), jnp.tile(jnp.array([0.0, 3.0]), (N, 1)))
    assert is_uniform(children[:, 0] - 1)
    np.testing.assert_allclose(children[:, 1] - 1, -2 * (children[:, 0] - 1), atol=1e-14)


def test_betas():
    new, old = jnp.array([3.0, 4.0]), jnp.array([1.0, 2.0])
    assert operators.fletcher_reeves(new, old, -old) == pytest.approx(25 / 5)
    assert operators.polak_ribiere(new, old, -old) == pytest.approx(14 / 5)
    assert operators.polak_ribiere(old, new, -new) == 0


def test_the_line_search_crosses_a_ridge():
    def phi(t):
        return jnp.minimum((t - 0.5) ** 2, (t - 8) ** 2 - 1)

    steps, values = jax.vmap(lambda key: jaxfr.GeneticLineSearch()(phi, 10.0, key))(jnp.arange(50))
    np.testing.assert_allclose(steps, 8, atol=0.05)
    np.testing.assert_allclose(values, phi(steps))


def test_the_line_search_keeps_its_best_whatever_the_selection():
    def worst_only(key, values, count, base):
        return jnp.full(count, jnp.argmax(values))

    def evaluate(best, steps):
        return jnp.minimum(best, jnp.sin(9 * steps).min()), jnp.sin(9 * steps)

    best, _, value = jaxfr.GeneticLineSearch(selection=worst_only).search(
        evaluate, jnp.inf, jnp.ones(()), KEY
    )
    assert value == best


@pytest.mark.parametrize(
    "swap",
    [
        {"mutation": lambda key, genes, *rest: jnp.full_like(genes, 0.625)},
        {"crossover": lambda key, p, q, rate: (jnp.full_like(p, 0.625), q)},
    ],
)
def test_an_operator_can_be_swapped(swap):
    assert jaxfr.GeneticLineSearch(**swap)(lambda t: jnp.abs(t - 0.625), 1.0) == (0.625, 0)
