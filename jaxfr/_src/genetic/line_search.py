"""Algorithm 2: a genetic algorithm finds the step length λ."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jaxfr._src.core.keys import typed_key
from jaxfr._src.core.settings import Settings, traced
from jaxfr._src.genetic.operators import arithmetic_crossover, exponential_ranking, nonuniform_mutation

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
    >>> round(float(step_length), 2)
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
        first_key, key = jax.random.split(key)
        offspring = reach * jax.random.uniform(first_key, (self.individuals,), reach.dtype)
        unborn = jnp.full_like(offspring, jnp.inf)

        # The first draw enters as the offspring of nobody, so that φ has one call site.
        def generation(loop: Any, round_: Any) -> tuple[Any, None]:
            (carry, parents, parent_values, offspring), (t, keys) = loop, round_
            carry, values = evaluate(carry, offspring)
            values = jnp.where(jnp.isfinite(values), values, jnp.inf).astype(reach.dtype)
            pool, pool_values = (
                jnp.concatenate([parents, offspring]),
                jnp.concatenate([parent_values, values]),
            )
            chosen = self._survivors(keys[0], pool_values)
            parents = jnp.where(t == 0, offspring, pool[chosen])
            parent_values = jnp.where(t == 0, values, pool_values[chosen])
            return (carry, parents, parent_values, self._breed(keys[1:], parents, reach, t)), None

        rounds = (
            jnp.arange(self.generations + 1, dtype=reach.dtype),
            jax.random.split(key, (self.generations + 1, 3)),
        )
        (carry, steps, values, _), _ = jax.lax.scan(generation, (carry, offspring, unborn, offspring), rounds)
        best = jnp.argmin(values)
        return carry, steps[best], values[best]

    def _survivors(self, key: jax.Array, values: jax.Array) -> jax.Array:
        """Selection from parents and children together. The best always survives."""
        chosen = self.selection(key, values, self.individuals - 1, self.ranking_base)
        return jnp.concatenate([jnp.argmin(values)[None].astype(chosen.dtype), chosen])

    def _breed(self, keys: jax.Array, parents: jax.Array, reach: jax.Array, t: jax.Array) -> jax.Array:
        """Selection leaves the parents in random order, so the two halves make random pairs."""
        half = self.individuals // 2
        children = self.crossover(keys[0], parents[:half], parents[half : 2 * half], self.crossover_rate)
        offspring = jnp.concatenate([*children, parents[2 * half :]])
        shrink = (1 - t / max(self.generations, 1)) ** self.mutation_decay
        offspring = self.mutation(keys[1], offspring, 0.0, reach, self.mutation_rate, shrink)
        return jnp.clip(offspring, 0, reach).astype(reach.dtype)
