"""One step of the paper's descents: a conjugate direction, then a search along its whole ray."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxfr._src.arrays.portable import largest
from jaxfr._src.descent.conjugate import Beta, conjugate_direction
from jaxfr._src.evaluation.keys import split, uniform
from jaxfr._src.evaluation.objective import Objective
from jaxfr._src.evaluation.tally import Tally
from jaxfr._src.paper.stopping import Stopping


class Chromosome(NamedTuple):
    """A point, and the step that led to it."""

    x: jax.Array
    value: jax.Array
    grad: jax.Array  # projected; zero makes the next step one of steepest descent
    direction: jax.Array
    converged: jax.Array
    bad_grad: jax.Array

    @staticmethod
    def at(x: jax.Array) -> "Chromosome":
        no, zero = jnp.zeros((), bool), jnp.zeros_like(x)
        return Chromosome(x, jnp.full((), jnp.inf, x.dtype), zero, zero, no, no)


def across(direction: jax.Array, scale: jax.Array) -> jax.Array:
    """`direction`, scaled so that at λ = 1 its fastest coordinate has crossed the box."""
    direction = direction / largest(direction)
    return direction / largest(jnp.where(scale > 0, direction / scale, 0))


def ray_step(
    objective: Objective,
    tally: Tally,
    last: Chromosome,
    key: jax.Array,
    beta: Beta,
    line_search: Any,
    stop: Stopping,
) -> tuple[Tally, Chromosome]:
    """Move to the best clip(x + λd) found, or stay if none is better."""
    box, x, bad_before = objective.box, last.x, tally.bad_grads
    search_key, escape_key = split(key, 2)
    tally, (value,), (grad,) = objective.values_and_grads(tally, x[None])
    grad = -box.project(x, -grad)
    direction = box.project(x, conjugate_direction(beta, grad, last.grad, last.direction))
    # Where f is not finite there is no gradient to follow, and any ray may lead out.
    escape = box.at(uniform(escape_key, x.shape, x.dtype)) - x
    ray = across(jnp.where(jnp.isfinite(value), direction, escape), box.scale)

    def evaluate(tally: Tally, steps: jax.Array) -> tuple[Tally, jax.Array]:
        return objective.values(tally, x + steps[:, None] * ray)

    tally, step_length, found = line_search.search(evaluate, tally, jnp.ones((), x.dtype), search_key)
    better = found < value
    new_x = jnp.where(better, box.clip(x + step_length * ray), x)
    converged = stop._met(value, found, grad, new_x - x)
    grad = jnp.where(better, grad, 0)  # a failed search restarts the conjugate direction
    return tally, Chromosome(
        new_x, jnp.minimum(found, value), grad, direction, converged, tally.bad_grads > bad_before
    )
