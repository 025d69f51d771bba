"""Simulated fits with thousands of basins, and the wide ranges of someone who does not know the answer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

from experiments.fits import SLACK


class HardFit(NamedTuple):
    curve: Callable[[jax.Array], jax.Array]
    t: np.ndarray
    y: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    target: float
    periods: int  # if it is a floor and then this many of (height, period, phase), as a periodogram assumes

    def residual(self, x: jax.Array) -> jax.Array:
        return self.curve(x) - self.y


def _simulated(curve: Any, t: np.ndarray, rows: list[Any], noise: np.ndarray, periods: int = 0) -> HardFit:
    """Each row has a parameter's lower bound, true value and upper bound."""
    lower, true, upper = np.array(rows, float).T
    fit = HardFit(curve, t, np.asarray(curve(true)) + noise, lower, upper, np.nan, periods)
    end = optimize.least_squares(
        jax.jit(fit.residual), true, jax.jit(jax.jacfwd(fit.residual)), (lower, upper)
    )
    return fit._replace(target=2 * SLACK * end.cost)


def _periodic(random: np.random.Generator, t: np.ndarray, heights: list[float], shortest: float) -> HardFit:
    def curve(x: jax.Array) -> jax.Array:
        return x[0] + sum(
            h * jnp.sin(2 * np.pi * t / period + phase) for h, period, phase in x[1:].reshape(-1, 3)
        )

    rows, span = [[-10, 1, 10]], np.ptp(t)
    for height, period in zip(heights, np.geomspace(span / 8, 3 * shortest, len(heights)), strict=True):
        rows += [
            [0, height, 20],
            [shortest, period * random.uniform(0.7, 1.4), span],
            [0, random.uniform(1, 5), 2 * np.pi],
        ]
    return _simulated(curve, t, rows, random.normal(size=len(t)), len(heights))


def two_orbits(random: np.random.Generator) -> HardFit:
    """Circular orbits, seen on 150 nights in five years."""
    return _periodic(random, np.sort(random.uniform(0, 1800, 150)), [7, 1.2], 1.5)


def pulsating_star(random: np.random.Generator) -> HardFit:
    """Four modes, seen only at night, so that each has its daily aliases."""
    t = np.sort(random.integers(0, 60, 400) + random.uniform(0, 0.4, 400))
    return _periodic(random, t, [5, 3, 1.5, 0.7], 0.05)


def weak_lines(random: np.random.Generator) -> HardFit:
    """Six narrow Lorentzian lines, over a factor of fifty in height, on a decaying background."""
    t = np.linspace(0, 300, 900)

    def curve(x: jax.Array) -> jax.Array:
        height, place, width = x[2:].reshape(-1, 3).T
        return x[0] * jnp.exp(-t / x[1]) + (height / (1 + ((t[:, None] - place) / width) ** 2)).sum(1)

    rows = [[0, 40, 200], [10, 120, 1000]]
    for height, place in zip(
        np.geomspace(250, 5, 6), random.permutation(np.linspace(25, 275, 6)), strict=True
    ):
        rows += [
            [0, height, 500],
            [0, place + random.uniform(-15, 15), 300],
            [0.3, random.uniform(0.5, 1), 5],
        ]
    return _simulated(curve, t, rows, random.normal(size=len(t)))


def star_field(random: np.random.Generator) -> HardFit:
    """Four stars on 32 × 32 pixels. Each has two coordinates to find at once."""
    pixels = np.indices((32, 32), float).reshape(2, -1, 1)

    def curve(x: jax.Array) -> jax.Array:
        height, row, column, width = x[1:].reshape(-1, 4).T
        return x[0] + jnp.exp(-((pixels[0] - row) ** 2 + (pixels[1] - column) ** 2) / (2 * width**2)) @ height

    rows = [[0, 5, 20]]
    for height in (80, 35, 15, 6):
        rows += [
            [0, height, 200],
            *([0, at, 31] for at in random.uniform(3, 28, 2)),
            [0.5, random.uniform(0.9, 1.4), 3],
        ]
    return _simulated(curve, pixels, rows, random.normal(size=32 * 32))


def chirp(random: np.random.Generator) -> HardFit:
    """A rising tone, whose frequency and rate of change must be found together."""
    t = np.linspace(0, 10, 400)
    rows = [[0, 2, 6], [0, random.uniform(5, 20), 30], [0, random.uniform(0.5, 2), 3], [0, 2, 2 * np.pi]]
    return _simulated(
        lambda x: x[0] * jnp.sin(x[1] * t + x[2] * t**2 + x[3]), t, rows, random.normal(size=len(t))
    )


KINDS = {
    kind.__name__.replace("_", " "): kind
    for kind in (two_orbits, pulsating_star, weak_lines, star_field, chirp)
}
