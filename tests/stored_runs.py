"""The runs whose checkpoints are in data/, for each version of the solvers' states."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np

import jaxfr

MULTISTART = jaxfr.Multistart()
# A checkpoint knows its data bit by bit, and NumPy's powers differ between CPUs.
T, Y = np.load(Path(__file__).parent / "data" / "state-scanned-points.npy")


def _ripples(x):
    return jnp.sum((x - 1) ** 2 + 1 - jnp.cos(7 * (x - 1)))


def _valley(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def _tone(t, height, frequency, phase):
    return height * jnp.sin(frequency * t + phase)


# Each is stopped after so many steps.
RUNS = {
    "bred": (14, lambda **given: jaxfr.minimize(_ripples, [-4] * 3, 4, **given)),
    "scanned": (6, lambda **given: jaxfr.curve_fit(_tone, T, Y, [0, 0, 0], [5, 4, 6.3], **given)),
    "multistart": (1, lambda **given: jaxfr.minimize(_ripples, [-4] * 2, 4, solver=MULTISTART, **given)),
    "local": (1, lambda **given: jaxfr.minimize(_valley, -4, 4, x0=[-2, 3], solver=jaxfr.Local(), **given)),
}


def write(name, path):
    steps, run = RUNS[name]
    return run(checkpoint=path, callback=lambda now: now.nit == steps)
