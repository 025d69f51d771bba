"""Conjugate directions: d′ = −g′ + β·d."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

Beta = Callable[[jax.Array, jax.Array, jax.Array], jax.Array]


def fletcher_reeves(grad: jax.Array, last_grad: jax.Array, last_direction: jax.Array) -> jax.Array:
    """β = ‖g′‖² / ‖g‖²."""
    return jnp.sum(grad**2) / jnp.sum(last_grad**2)


def polak_ribiere(grad: jax.Array, last_grad: jax.Array, last_direction: jax.Array) -> jax.Array:
    """β = max(0, g′·(g′ − g) / ‖g‖²)."""
    return jnp.maximum(jnp.sum(grad * (grad - last_grad)) / jnp.sum(last_grad**2), 0)


def no_beta(grad: jax.Array, last_grad: jax.Array, last_direction: jax.Array) -> jax.Array:
    """β = 0: steepest descent."""
    return jnp.zeros((), grad.dtype)


def largest(vector: jax.Array) -> jax.Array:
    """The largest absolute entry, or 1 if all are zero: what to divide by before squaring."""
    size = jnp.max(jnp.abs(vector))
    return jnp.where(size > 0, size, 1)


def norm(vector: jax.Array) -> jax.Array:
    """The Euclidean norm, without overflow or underflow."""
    size = largest(vector)
    return size * jnp.sqrt(jnp.sum((vector / size) ** 2))


def conjugate_direction(
    beta: Beta, grad: jax.Array, last_grad: jax.Array, last_direction: jax.Array
) -> jax.Array:
    """−g′ + β·d, or −g′ where that is not finite or does not lead downhill.

    `beta` sees its three vectors divided by one number, so that its squares cannot overflow.
    """
    size = largest(last_grad)
    direction = -grad + beta(grad / size, last_grad / size, last_direction / size) * last_direction
    downhill = jnp.sum(grad / largest(grad) * direction / largest(direction)) < 0
    return jnp.where(downhill, direction, -grad)
