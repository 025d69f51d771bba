"""Families of small fits, many of each. They stand for work on every pixel, or every sensor."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

SLACK = 1.001  # a fit is solved within this factor of what a descent from the true parameters reaches


class Fits(NamedTuple):
    curve: Callable[[jax.Array], jax.Array]
    lower: np.ndarray
    upper: np.ndarray
    data: np.ndarray
    targets: np.ndarray

    def residual(self, x: jax.Array, observed: jax.Array) -> jax.Array:
        return self.curve(x) - observed

    def loss(self, x: jax.Array, observed: jax.Array) -> jax.Array:
        return jnp.sum(jnp.square(self.residual(x, observed)))


def simulated(curve: Callable[..., Any], parameters: list[list[float]], noise: float, count: int) -> Fits:
    """A row of `parameters` has the lower bound, the range of the true values, and the upper bound."""
    random, (lower, least, most, upper) = np.random.default_rng(1), np.array(parameters, float).T
    true = random.uniform(least, most, (count, len(lower)))
    data = random.normal(jax.vmap(curve)(true), noise)
    values, slopes = jax.jit(curve), jax.jit(jax.jacfwd(curve))
    ends = (
        optimize.least_squares(
            lambda x, y: np.asarray(values(x)) - y, x, lambda x, y: slopes(x), (lower, upper), args=(y,)
        )
        for x, y in zip(true, data, strict=True)
    )
    return Fits(curve, lower, upper, data, np.array([2 * SLACK * end.cost for end in ends]))


def ringdowns(count: int) -> Fits:
    """Damped oscillations: amplitude, decay, frequency and phase, from 64 samples."""
    t = np.sort(4 * np.random.default_rng(0).random(64))
    parameters = [[0.1, 1, 4, 5], [0, 0.1, 1, 2], [1, 3, 38, 40], [0, 0.5, 5.8, 2 * math.pi]]
    return simulated(lambda x: x[0] * jnp.exp(-x[1] * t) * jnp.sin(x[2] * t + x[3]), parameters, 0.1, count)


def spots(count: int) -> Fits:
    """Gaussian spots on 7 × 7 pixels: height, row, column, width and background."""
    pixels = np.indices((7, 7), float).reshape(2, -1)

    def curve(x: jax.Array) -> jax.Array:
        return x[4] + x[0] * jnp.exp(-0.5 * ((pixels[0] - x[1]) ** 2 + (pixels[1] - x[2]) ** 2) / x[3] ** 2)

    return simulated(
        curve, [[1, 50, 150, 300], [0, 1, 5, 6], [0, 1, 5, 6], [0.4, 0.9, 1.5, 3], [0, 5, 20, 50]], 2, count
    )


def line_pairs(count: int) -> Fits:
    """Two Gaussian lines, which may overlap, in 96 channels: the height, place and width of each."""
    channel = np.arange(96.0)

    def curve(x: jax.Array) -> jax.Array:
        return sum(
            height * jnp.exp(-0.5 * ((channel - at) / width) ** 2) for height, at, width in x.reshape(2, 3)
        )

    return simulated(curve, [[0, 2, 8, 12], [0, 10, 86, 95], [1, 2, 5, 12]] * 2, 0.1, count)


def two_decays(count: int) -> Fits:
    """Two lifetimes and their heights, which trade off along a long and narrow valley."""
    t = np.linspace(0, 10, 80)
    parameters = [[0, 1, 3, 10], [0.05, 0.3, 0.8, 20], [0, 1, 3, 10], [0.05, 1.5, 4, 20]]
    return simulated(lambda x: x[0] * jnp.exp(-t / x[1]) + x[2] * jnp.exp(-t / x[3]), parameters, 0.01, count)


def dose_responses(count: int) -> Fits:
    """Hill's curve: a floor, a height, a slope, and a half-way dose whose range spans eight decades."""
    dose = np.geomspace(1e-9, 1e-3, 24)
    parameters = [[-20, 0, 10, 50], [0, 60, 100, 200], [0.2, 0.7, 2, 5], [1e-10, 1e-8, 1e-5, 1e-2]]
    return simulated(lambda x: x[0] + x[1] / (1 + (x[3] / dose) ** x[2]), parameters, 2, count)


FAMILIES = {
    family.__name__.replace("_", " "): family
    for family in (ringdowns, spots, line_pairs, two_decays, dose_responses)
}
