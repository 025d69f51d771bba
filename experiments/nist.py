"""Nine of NIST's Statistical Reference Datasets for nonlinear regression, from their .dat files."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

SOLVED = 1 + 1e-6  # times the certified sum of squares


def _enso(b: jax.Array, t: np.ndarray) -> jax.Array:
    phases = 2 * math.pi * t / jnp.stack([12.0, b[3], b[6]])[:, None]
    return b[0] + b[1::3] @ jnp.cos(phases) + b[2::3] @ jnp.sin(phases)


def _gauss3(b: jax.Array, t: np.ndarray) -> jax.Array:
    bumps = jnp.exp(-jnp.square((t - b[3::3, None]) / b[4::3, None]))
    return b[0] * jnp.exp(-t * b[1]) + b[2::3] @ bumps


_REGRESSIONS: dict[str, Callable[..., jax.Array]] = {
    "BoxBOD": lambda b, t: -b[0] * jnp.expm1(-t * b[1]),
    "Eckerle4": lambda b, t: jnp.exp(-jnp.square((t - b[2]) / b[1]) / 2) * b[0] / b[1],
    "ENSO": _enso,
    "Gauss3": _gauss3,
    "Lanczos3": lambda b, t: b[::2] @ jnp.exp(-b[1::2, None] * t),
    "MGH09": lambda b, t: b[0] * t * (t + b[1]) / (t * (t + b[2]) + b[3]),
    "MGH10": lambda b, t: jnp.exp(b[1] / (b[2] + t)) * b[0],
    "Rat43": lambda b, t: b[0] * (1 + jnp.exp(b[1] - t * b[2])) ** (-1 / b[3]),
    "Thurber": lambda b, t: jnp.polyval(b[3::-1], t) / (1 + t * jnp.polyval(b[:3:-1], t)),
}


class Regression(NamedTuple):
    """A parameter's box reaches a decade beyond the file's two starts and its certified value."""

    name: str
    model: Callable[..., jax.Array]
    t: np.ndarray
    observed: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    far_start: np.ndarray
    minimum: float
    stderr: np.ndarray

    def residual(self, b: Any) -> jax.Array:
        return self.model(b, self.t) - self.observed

    def squares(self, b: Any) -> jax.Array:
        return jnp.sum(jnp.square(self.residual(b)))


def regressions(folder: Path | None) -> Iterator[Regression]:
    if folder is None:
        print("Skipping the NIST problems: pass --nist with the folder of their .dat files.")
        return
    for name, model in _REGRESSIONS.items():
        lines = [line.split() for line in (folder / f"{name}.dat").read_text().splitlines()]
        known = np.array([words[2:] for words in lines[:60] if len(words) == 6 and words[1] == "="], float)
        (minimum,) = (float(words[-1]) for words in lines if words[:2] == ["Residual", "Sum"])
        observed, t = np.array([words for words in lines[60:] if words], float).T
        sizes = abs(known[:, :3])
        ends = np.copysign([sizes.min(1) / 10, sizes.max(1) * 10], known[:, 2])
        yield Regression(
            name, model, t, observed, ends.min(0), ends.max(0), known[:, 0], minimum, known[:, 3]
        )
