"""Direction rules for a descent that takes one trial point at a time.

Each turns what it remembers of past steps into a step whose natural length is 1. A step `s` changed
the gradient by `y`; `y` is kept divided by its largest entry, so that no product overflows.
"""

import dataclasses
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from jaxfr._src.core.trees import select
from jaxfr._src.descent.conjugate import Beta, conjugate_direction

PAIRS = 8  # the steps that L-BFGS remembers


class Secant(NamedTuple):
    s: jax.Array
    y: jax.Array  # divided by `size`
    size: jax.Array
    sy: jax.Array
    gamma: jax.Array  # s·y / y·y: the inverse curvature along this step
    usable: jax.Array  # whether the step was taken, and met positive curvature
    first: jax.Array  # whether nothing is known yet, so that the memory is stale


class Rule(Protocol):
    def blank(self, x: jax.Array) -> Any: ...

    def step(self, memory: Any, secant: Secant, grad: jax.Array) -> tuple[Any, jax.Array]:
        """The new memory and the next step."""
        ...


def dot(a: jax.Array, b: jax.Array) -> jax.Array:
    """Products are written as sums: they fuse on a CPU, and keep full precision on a GPU."""
    return jnp.sum(a * b, axis=-1)


class BFGS:
    """A dense inverse Hessian, for small n."""

    def blank(self, x: jax.Array) -> jax.Array:
        return jnp.zeros((len(x), len(x)), x.dtype)

    def step(self, memory: jax.Array, secant: Secant, grad: jax.Array) -> tuple[jax.Array, jax.Array]:
        s, y, size, sy, gamma, usable, first = secant
        inverse = jnp.where(first, gamma * jnp.eye(len(s), dtype=s.dtype), memory)
        hy = dot(inverse, y)
        yhy = dot(y, hy)
        # BFGS is slow to correct an inverse that is too small, so such a one is first scaled up.
        growth = jnp.clip(sy / size / yhy, 1, 1e3)
        v = (0.5 * (growth * yhy / sy + 1 / size) * s - growth * hy) / sy
        inverse = jnp.where(usable, growth * inverse + s[:, None] * v + v[:, None] * s, memory)
        return inverse, -dot(inverse, grad)


class LimitedBFGS:
    """The last few steps, newest first, and the two-loop recursion: linear in n."""

    def blank(self, x: jax.Array) -> Any:
        vectors, numbers = jnp.zeros((PAIRS, len(x)), x.dtype), jnp.zeros(PAIRS, x.dtype)
        return (vectors, vectors, numbers, numbers), jnp.zeros((), x.dtype)

    def step(self, memory: Any, secant: Secant, grad: jax.Array) -> tuple[Any, jax.Array]:
        s, y, size, sy, gamma, usable, first = secant
        steps, changes, weights, inverse_sizes = memory[0]
        old = steps, changes, jnp.where(first, 0, weights), inverse_sizes
        pairs = jax.tree.map(
            lambda new, old: jnp.concatenate([new[None], old[:-1]]), (s, y, 1 / sy, 1 / size), old
        )
        pairs, gamma = memory = select(usable, (pairs, gamma), memory)

        def newest_first(q: jax.Array, pair: Any) -> tuple[jax.Array, jax.Array]:
            s, y, weight, _ = pair
            alpha = weight * dot(s, q)
            return q - alpha * y, alpha

        def oldest_first(r: jax.Array, row: Any) -> tuple[jax.Array, None]:
            (s, y, weight, inverse_size), alpha = row
            return r + (alpha * inverse_size - weight * dot(y, r)) * s, None

        q, alphas = jax.lax.scan(newest_first, grad, pairs)
        return memory, -jax.lax.scan(oldest_first, gamma * q, (pairs, alphas), reverse=True)[0]


@dataclasses.dataclass(frozen=True)
class Conjugate:
    """Conjugate gradients, with the step length that the last step's curvature predicts."""

    beta: Beta

    def blank(self, x: jax.Array) -> Any:
        return jnp.zeros_like(x), jnp.zeros_like(x), jnp.zeros((), x.dtype)

    def step(self, memory: Any, secant: Secant, grad: jax.Array) -> tuple[Any, jax.Array]:
        last_grad, last_direction, gamma = memory
        direction = conjugate_direction(
            self.beta, grad, jnp.where(secant.first, 0, last_grad), last_direction
        )
        # Powell's restart: without exact searches, gradients that stay alike mean conjugacy is lost.
        size = jnp.max(jnp.abs(grad))
        square = dot(grad / size, grad / size)
        direction = jnp.where(jnp.abs(dot(grad / size, last_grad / size)) < 0.5 * square, direction, -grad)
        gamma = jnp.where(secant.usable, dot(secant.s, secant.s) / secant.sy / secant.size, gamma)
        length = gamma * -dot(grad / size, direction / size) / dot(direction / size, direction / size)
        return (grad, direction, gamma), length * direction
