"""How often each kind of error bar covers the truth, and how often the message doubts the plain one.

It needs no peers, so it also runs alone: python -m experiments.benchmarks.coverage.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import signal

import jaxfr
from experiments.report import table

FITS, SLOPE, T = 1000, 0.5, np.linspace(0, 4, 300)
TWO_SIDED = 1.96  # standard errors, for 95%


def _line(t: Any, slope: Any, offset: Any) -> Any:
    return slope * t + offset


def _growth(t: Any, slope: Any, offset: Any) -> Any:
    return jnp.exp(slope * t + offset)


def _fit(y: jax.Array, model: Any = _line, **options: Any) -> jaxfr.Result:
    return jaxfr.curve_fit(model, T, y, -9, 9, x0=[0.0, 0.0], solver=jaxfr.Local(), **options)


def _cases() -> dict[str, tuple[np.ndarray, dict[str, Any]]]:
    random = np.random.default_rng(0)
    line, white = SLOPE * T, random.normal(size=(FITS, 2 * len(T)))
    noise, counts = white[:, : len(T)], {"model": _growth, "loss": "poisson"}

    def correlated(serial: float) -> np.ndarray:
        return line + signal.lfilter([np.sqrt(1 - serial**2)], [1, -serial], white)[:, len(T) :]

    return {
        "Independent, of known size": (line + noise, {"absolute_sigma": True}),
        "Growing towards both ends": (line + noise * (T - 2) ** 2, {}),
        "Lag-1 correlation of 0.8": (correlated(0.8), {}),
        "Lag-1 correlation of 0.9": (correlated(0.9), {}),
        "Poisson counts": (random.poisson(np.exp(line), noise.shape), counts),
        "Counts that come in twenties": (20 * random.poisson(np.exp(line), noise.shape), counts),
    }


def measure() -> str:
    rows = []
    for name, (data, options) in _cases().items():
        fits = [
            jax.vmap(functools.partial(_fit, cov_type=kind, **options))(data)
            for kind in (None, "sandwich", "hac")
        ]
        covered = [np.mean(abs(fit.x[:, 0] - SLOPE) < TWO_SIDED * fit.stderr[:, 0]) for fit in fits]
        doubted = np.mean([" too " in fit.message for fit in jax.device_get(fits[0])])
        rows.append([name, *(f"{share:.1%}" for share in (*covered, doubted))])
    return table(["Noise", "`None`", '`"sandwich"`', '`"hac"`', "The message doubts `None`"], rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(measure())
