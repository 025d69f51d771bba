"""Models that people fit to every voxel of a scan. Few are sums of linear terms."""

import jax
import jax.numpy as jnp
import numpy as np

from experiments.fits import Fits, simulated


def perfusion(count: int) -> Fits:
    """Intravoxel incoherent motion: a signal, the share of it that flows, and two diffusivities."""
    b = np.array([0, 15, 30, 45, 60, 90, 120, 200, 300, 500, 700, 1000.0])
    parameters = [[0, 300, 900, 1500], [0, 0.05, 0.35, 1], [0, 6e-4, 2e-3, 4e-3], [5e-3, 0.015, 0.08, 0.3]]
    return simulated(
        lambda x: x[0] * ((1 - x[1]) * jnp.exp(-b * x[2]) + x[1] * jnp.exp(-b * x[3])), parameters, 10, count
    )


def inversion_recovery(count: int) -> Fits:
    """A magnitude image has lost its sign, so each point near the null makes a rival minimum."""
    t = np.geomspace(60, 4000, 9)
    parameters = [[0, 400, 1200, 2500], [1, 1.6, 2, 2.2], [50, 300, 2200, 5000]]
    return simulated(lambda x: abs(x[0] * (1 - x[1] * jnp.exp(-t / x[2]))), parameters, 12, count)


def z_spectrum(count: int) -> Fits:
    """Saturation transfer: three Lorentzian pools, with their depths and widths, and one shift."""
    ppm, centres = np.linspace(-8, 8, 49), np.array([0, 3.5, -3.5])

    def curve(x: jax.Array) -> jax.Array:
        return 1 - (x[:3] / (1 + (2 * (ppm[:, None] - centres - x[6]) / x[3:6]) ** 2)).sum(1)

    depths = [[0.2, 0.6, 0.85, 1], [0, 0.02, 0.08, 0.2], [0, 0.04, 0.1, 0.3]]
    widths = [[0.3, 1, 2.5, 6], [0.4, 1, 2, 4], [1, 2, 4, 6]]
    return simulated(curve, [*depths, *widths, [-1, -0.4, 0.4, 1]], 0.004, count)


def uptake(count: int) -> Fits:
    """Tofts' model of a contrast agent, stepped through time: a transfer rate, and two volumes."""
    minutes = np.arange(40) / 8
    blood = 12 * minutes * np.exp(-3 * minutes) + 0.8 * (1 - np.exp(-2 * minutes)) * np.exp(-minutes / 8)

    def curve(x: jax.Array) -> jax.Array:
        kept = jnp.exp(-x[0] / x[1] / 8)

        def step(tissue: jax.Array, supplied: jax.Array) -> tuple[jax.Array, jax.Array]:
            tissue = kept * tissue + (1 - kept) * x[1] * supplied
            return tissue, tissue + x[2] * supplied

        return jax.lax.scan(step, 0 * x[0], blood)[1]

    return simulated(curve, [[0.005, 0.05, 0.6, 3], [0.01, 0.1, 0.6, 1], [0, 0.01, 0.1, 0.5]], 0.01, count)


FAMILIES = {f.__name__.replace("_", " "): f for f in (perfusion, inversion_recovery, z_spectrum, uptake)}
