"""A scout that runs the paper's genetic line search along one coordinate."""

import jax
import jax.numpy as jnp

from jaxfr._src.core.objective import Objective
from jaxfr._src.core.tally import Tally
from jaxfr._src.genetic.line_search import GeneticLineSearch
from jaxfr._src.tune import T

SEARCH = GeneticLineSearch(individuals=16, generations=2)


def advance(
    objective: Objective, tally: Tally, x: jax.Array, axis: jax.Array, key: jax.Array
) -> tuple[Tally, jax.Array, jax.Array]:
    """The best point found on the line through x along coordinate `axis`, and its value.

    Half the searches span the whole range. The rest look closer, at a random scale.
    """
    box, moved = objective.box, jnp.arange(objective.n, dtype=axis.dtype) == axis
    u = jax.random.uniform(key, (), x.dtype)
    lower, upper = box.region()
    reach = box.scale * 0.3 * 1e-2 ** (u / T.zoom)
    lower = jnp.where(u < T.zoom, box.clip(x - reach), lower)
    upper = jnp.where(u < T.zoom, box.clip(x + reach), upper)

    def on_line(fraction: jax.Array) -> jax.Array:
        return jnp.where(moved, box.clip(lower + fraction[..., None] * (upper - lower)), x)

    def evaluate(tally: Tally, fractions: jax.Array) -> tuple[Tally, jax.Array]:
        return objective.values(tally, on_line(fractions))

    tally, fraction, value = SEARCH.search(evaluate, tally, jnp.ones((), x.dtype), key)
    return tally, on_line(fraction), value
