"""Hard fits with no guess: jaxfr beside lmfit's global methods, and the specialist's periodogram."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import lmfit
import numpy as np
from scipy import optimize, signal

import jaxfr
from experiments.benchmarks.timing import timed
from experiments.hard_fits import KINDS, HardFit
from experiments.report import table

DRAWS = 3
PEERS_EVALS = 40_000  # at most, for lmfit's search
OVERSAMPLING = 5  # points of the periodogram for each independent frequency


def _ours(fit: HardFit, seed: int) -> float:
    return float(jaxfr.least_squares(fit.residual, fit.lower, fit.upper, key=seed).fun)


def _polished(fit: HardFit, residual: Any, slopes: Any, start: np.ndarray) -> Any:
    start = np.clip(start, fit.lower, fit.upper)
    return optimize.least_squares(residual, start, slopes, (fit.lower, fit.upper), x_scale="jac")


def _lmfit(method: str, fit: HardFit, seed: int) -> float:
    """Ranges that span decades are searched on a log scale, and the best point is polished."""
    residual, logs = jax.jit(fit.residual), (fit.lower > 0) & (fit.upper >= 100 * fit.lower)
    low, high = (np.log(end, out=end.copy(), where=logs) for end in (fit.lower, fit.upper))
    parameters, best = lmfit.Parameters(), [np.inf, fit.lower]
    for i, start in enumerate(np.random.default_rng(seed).uniform(low, high)):
        parameters.add(f"x{i}", start, min=low[i], max=high[i])

    def errors(parameters: lmfit.Parameters) -> np.ndarray:
        u = np.array(parameters)
        x = np.exp(u, out=u, where=logs)
        found = np.array(residual(x))
        if found @ found < best[0]:
            best[:] = found @ found, x
        return found

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        lmfit.minimize(errors, parameters, method, max_nfev=PEERS_EVALS, calc_covar=False, seed=seed)
    return 2 * _polished(fit, residual, jax.jit(jax.jacfwd(fit.residual)), best[1]).cost


def _lomb_scargle(fit: HardFit, seed: int) -> float:
    """Prewhitening: take the highest peak of what is left, refit all that have been found, and repeat."""
    residual, slopes, span = jax.jit(fit.residual), jax.jit(jax.jacfwd(fit.residual)), np.ptp(fit.t)
    rates = 2 * np.pi * np.arange(1 / fit.upper[2], 1 / fit.lower[2], 1 / (OVERSAMPLING * span))
    x = np.array([fit.y.mean(), *[0, fit.upper[2], 0] * fit.periods])
    for found in range(1, 3 * fit.periods, 3):
        left = -np.asarray(residual(x))
        rate = rates[signal.lombscargle(fit.t, left, rates, floating_mean=True).argmax()]
        sine, cosine, _ = np.linalg.lstsq(
            np.stack([np.sin(rate * fit.t), np.cos(rate * fit.t), fit.t**0], 1), left
        )[0]
        x[found : found + 3] = (
            np.hypot(sine, cosine),
            2 * np.pi / rate,
            np.arctan2(cosine, sine) % (2 * np.pi),
        )
        x[: found + 3] = _polished(fit, residual, slopes, x).x[: found + 3]
    return 2 * _polished(fit, residual, slopes, x).cost


METHODS: dict[str, Callable[[HardFit, int], float]] = {
    "jaxfr": _ours,
    "lmfit, differential evolution": functools.partial(_lmfit, "differential_evolution"),
    "lmfit, dual annealing": functools.partial(_lmfit, "dual_annealing"),
    "Lomb-Scargle and SciPy": _lomb_scargle,
}


def _cell(method: Callable[[HardFit, int], float], fits: list[HardFit]) -> str:
    if method is _lomb_scargle and not fits[0].periods:
        return "–"
    solved, seconds = [], []
    for seed, fit in enumerate(fits):
        jax.clear_caches()
        value, spent = timed(method, fit, seed)
        solved.append(value <= fit.target)
        seconds.append(spent)
    return f"{sum(solved)}/{len(fits)}, {np.median(seconds):.1f} s"


def measure() -> str:
    rows = []
    for name, kind in KINDS.items():
        fits = [kind(np.random.default_rng(seed)) for seed in range(DRAWS)]
        rows.append([name, len(fits[0].lower), *(_cell(method, fits) for method in METHODS.values())])
    return table(["Fit", "Parameters", *METHODS], rows)
