"""A scout that runs the paper's genetic line search along a whole line through the box."""

import jax
import jax.numpy as jnp

from jaxfr._src.core.objective import Objective
from jaxfr._src.core.tally import Tally
from jaxfr._src.genetic.line_search import GeneticLineSearch

SEARCH = GeneticLineSearch(individuals=16, generations=2)


def advance(
    objective: Objective, tally: Tally, x: jax.Array, axis: jax.Array, key: jax.Array
) -> tuple[Tally, jax.Array, jax.Array]:
    """The best point found on the line through x along coordinate `axis`, and its value."""
    moved = jnp.arange(objective.n, dtype=axis.dtype) == axis

    def on_line(fraction: jax.Array) -> jax.Array:
        return jnp.where(moved, objective.box.at(fraction[..., None]), x)

    def evaluate(tally: Tally, fractions: jax.Array) -> tuple[Tally, jax.Array]:
        return objective.values(tally, on_line(fractions))

    tally, fraction, value = SEARCH.search(evaluate, tally, jnp.ones((), x.dtype), key)
    return tally, on_line(fraction), value
