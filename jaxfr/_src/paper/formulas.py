"""The thirteen formulas, in the paper's order. Each takes a vector."""

import math

import jax
import jax.numpy as jnp
from jax.numpy import cos, exp, log, pi, sin


def _index(x: jax.Array) -> jax.Array:
    return jnp.arange(1, len(x) + 1, dtype=x.dtype)


def ackley(x: jax.Array) -> jax.Array:
    square = jnp.mean(x**2)
    away = square > 0  # the root has no derivative at the minimum, so it must not see a zero
    radius = away * jnp.sqrt(jnp.where(away, square, 1))
    return -20 * jnp.expm1(-0.2 * radius) - math.e * jnp.expm1(jnp.mean(cos(2 * pi * x)) - 1)


def cosine_mixture(x: jax.Array) -> jax.Array:
    return jnp.sum(x**2 - 0.1 * cos(5 * pi * x))


def exponential(x: jax.Array) -> jax.Array:
    return -exp(-jnp.sum(x**2) / 2)


def levy_montalvo_2(x: jax.Array) -> jax.Array:
    ripple = sin(3 * pi * x) ** 2
    weights = 1 + jnp.append(ripple[1:], sin(2 * pi * x[-1]) ** 2)
    return (ripple[0] + jnp.sum(weights * (x - 1) ** 2)) / 10


def rastrigin(x: jax.Array) -> jax.Array:
    return jnp.sum(x**2 + 10 * (1 - cos(2 * pi * x)))


def sinusoidal(x: jax.Array) -> jax.Array:
    angle = x - pi / 6
    return -2.5 * jnp.prod(sin(angle)) - jnp.prod(sin(5 * angle))


def zakharov(x: jax.Array) -> jax.Array:
    square = (jnp.sum(_index(x) * x) / 2) ** 2
    return jnp.sum(x**2) + square + square**2


def sphere(x: jax.Array) -> jax.Array:
    return jnp.sum(x**2)


def ellipsoid(x: jax.Array) -> jax.Array:
    return jnp.sum(_index(x) * x**2)


def noisy_quartic(x: jax.Array, key: jax.Array | None = None) -> jax.Array:
    """Without a key, the noise-free part."""
    noise = 0 if key is None else jax.random.uniform(key, x.shape, x.dtype)
    return jnp.sum(x**4 + noise)


def offset_sphere(x: jax.Array) -> jax.Array:
    return jnp.sum((x - 1) ** 2)


def paviani(x: jax.Array) -> jax.Array:
    return jnp.sum(log(x - 2) ** 2 + log(10 - x) ** 2) - exp(jnp.sum(log(x)) / 5)


def levy_montalvo_1(x: jax.Array) -> jax.Array:
    offset = (x + 1) / 4  # y − 1
    ripple = 10 * sin(pi * offset) ** 2
    return pi / len(x) * (ripple[0] + jnp.sum(offset**2 * (1 + jnp.append(ripple[1:], 0))))
