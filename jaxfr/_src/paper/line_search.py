"""Algorithm 2: a genetic algorithm finds the step length λ."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.evaluation.keys import split, typed_key, uniform
from jaxfr._src.paper.operators import (
    FROM_UNIFORMS,
    arithmetic_crossover,
    exponential_ranking,
    nonuniform_mutation,
)
from jaxfr._src.settings import Settings, traced

Carry = TypeVar("Carry")


@dataclasses.dataclass(frozen=True)
class GeneticLineSearch(Settings):
    """The paper's real-coded genetic search for the λ in [0, reach] that minimises φ(λ).

    It looks along the whole ray, so a step can cross ridges.

    Attributes:
      individuals: the size of the λ population.
      generations: rounds of crossover, mutation and selection.
      crossover_rate, mutation_rate: their probabilities.
      mutation_decay: b in the mutation's (1 − t/generations)^b.
      ranking_base: selection gives rank r the weight `ranking_base`**r.
      selection, crossover, mutation: functions like those of `jaxfr.operators`.

    >>> import jaxfr
    >>> step_length, value = jaxfr.GeneticLineSearch()(lambda t: (t - 2) ** 2, reach=5.0, key=0)
    >>> round(float(step_length), 1)
    2.0
    """

    individuals: int = 30
    generations: int = 20
    crossover_rate: float = traced(0.9)
    mutation_rate: float = traced(0.15)
    mutation_decay: float = traced(0.5)
    ranking_base: float = traced(0.9)
    selection: Callable[..., jax.Array] = exponential_ranking
    crossover: Callable[..., tuple[jax.Array, jax.Array]] = arithmetic_crossover
    mutation: Callable[..., jax.Array] = nonuniform_mutation

    def __post_init__(self) -> None:
        self._check_size("individuals", least=2)
        self._check_size("generations", least=0)
        for name in ("crossover_rate", "mutation_rate", "ranking_base"):
            self._check_rate(name, high=1)
        self._check_rate("mutation_decay")
        self._check_callable("selection", "crossover", "mutation")

    @property
    def evals(self) -> int:
        """How many values of φ one search takes."""
        return self.individuals * (self.generations + 1)

    def __call__(
        self, phi: Callable[[jax.Array], jax.Array], reach: jax.Array | float, key: Any = 0
    ) -> tuple[jax.Array, jax.Array]:
        """The best λ found for a scalar function `phi`, and its value."""

        def evaluate(carry: None, steps: jax.Array) -> tuple[None, jax.Array]:
            return carry, jax.vmap(phi)(steps)

        return self.search(evaluate, None, jnp.asarray(reach, jnp.result_type(reach, float)), typed_key(key))[
            1:
        ]

    def search(
        self,
        evaluate: Callable[[Carry, jax.Array], tuple[Carry, jax.Array]],
        carry: Carry,
        reach: jax.Array,
        key: jax.Array,
    ) -> tuple[Carry, jax.Array, jax.Array]:
        """The search, with `evaluate(carry, steps) -> (carry, values)`. Returns (carry, λ, φ(λ))."""
        first, (select, cross, mutate), draws = self._draws(key, reach.dtype)
        offspring = reach * first
        unborn = jnp.full_like(offspring, jnp.inf)

        # The first draw enters as the offspring of nobody, so that φ has one call site.
        def generation(loop: Any, round_: Any) -> tuple[Any, None]:
            (carry, parents, parent_values, offspring), (t, draws) = loop, round_
            carry, values = evaluate(carry, offspring)
            values = jnp.where(jnp.isfinite(values), values, jnp.inf).astype(reach.dtype)
            pool, pool_values = (
                jnp.concatenate([parents, offspring]),
                jnp.concatenate([parent_values, values]),
            )
            # Selection is from parents and children together, and the best always survives.
            chosen = select(draws[0], pool_values, self.individuals - 1, self.ranking_base)
            chosen = jnp.concatenate([jnp.argmin(pool_values)[None].astype(chosen.dtype), chosen])
            parents = jnp.where(t == 0, offspring, pool[chosen])
            parent_values = jnp.where(t == 0, values, pool_values[chosen])

            # Selection leaves the parents in random order, so the two halves make random pairs.
            half, shrink = self.individuals // 2, (1 - t / max(self.generations, 1)) ** self.mutation_decay
            children = cross(draws[1], parents[:half], parents[half : 2 * half], self.crossover_rate)
            offspring = jnp.concatenate([*children, parents[2 * half :]])
            offspring = mutate(draws[2], offspring, 0.0, reach, self.mutation_rate, shrink)
            return (carry, parents, parent_values, jnp.clip(offspring, 0, reach).astype(reach.dtype)), None

        rounds = jnp.arange(self.generations + 1, dtype=reach.dtype), draws
        (carry, steps, values, _), _ = jax.lax.scan(generation, (carry, offspring, unborn, offspring), rounds)
        best = jnp.argmin(values)
        return carry, steps[best], values[best]

    def _draws(self, key: jax.Array, dtype: Any) -> tuple[jax.Array, list[Any], list[jax.Array]]:
        """The first generation's uniform numbers, the three operators, and what each takes in every round.

        On a CPU a small draw costs more than the operator that asks for it. So the paper's operators
        take their numbers from one block, and only a user's own get keys.
        """
        rounds, sizes = self.generations + 1, (self.individuals - 1, self.individuals // 2, self.individuals)
        block_key, own_key = split(key, 2)
        block = uniform(block_key, (self.individuals + rounds * sum(sizes),), jnp.float32).astype(dtype)
        first, rest = jnp.split(block, [self.individuals])
        uniforms = jnp.split(rest.reshape(rounds, -1), np.cumsum(sizes[:2]), axis=1)
        given = self.selection, self.crossover, self.mutation
        chosen = [
            (bulk, u) if operator is papers else (operator, jax.vmap(typed_key)(keys))
            for operator, (papers, bulk), u, keys in zip(
                given, FROM_UNIFORMS, uniforms, split(own_key, 3, rounds), strict=True
            )
        ]
        return first, [operator for operator, _ in chosen], [draw for _, draw in chosen]
