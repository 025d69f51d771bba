"""Hard fits with no guess: jaxfr beside lmfit's global methods, and the specialist's periodogram."""

import contextlib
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
LEAST_COST = 40_000  # a peer's budget is what jaxfr spent on the same draw, or this if that is more
MOST_STEPS = 200  # of one descent, so that one that crawls does not take the whole budget
OVERSAMPLING = 5  # points of the periodogram for each independent frequency


def _ours(fit: HardFit, seed: int) -> jaxfr.Result:
    return jaxfr.least_squares(fit.residual, fit.lower, fit.upper, key=seed)


def _search_scale(fit: HardFit) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which ranges span decades, and the bounds with those on a log scale."""
    logs = (fit.lower > 0) & (fit.upper >= 100 * fit.lower)
    return logs, *(np.log(end, out=end.copy(), where=logs) for end in (fit.lower, fit.upper))


def _restarted(fit: HardFit, seed: int, budget: int) -> float:
    """lmfit's Levenberg-Marquardt with exact Jacobians, from random starts until the budget is spent."""
    residual, slopes = jax.jit(fit.residual), jax.jit(jax.jacfwd(fit.residual))
    (logs, low, high), random, cost, best = _search_scale(fit), np.random.default_rng(seed), 0, np.inf

    def counted(function: Any, price: int, parameters: lmfit.Parameters) -> np.ndarray:
        nonlocal cost
        cost += price
        return np.array(function(np.array(parameters)))

    while cost < budget:
        parameters, u = lmfit.Parameters(), random.uniform(low, high)
        for i, start in enumerate(np.exp(u, out=u, where=logs)):
            parameters.add(f"x{i}", start, min=fit.lower[i], max=fit.upper[i])
        errors, jacobian = functools.partial(counted, residual, 1), functools.partial(counted, slopes, 2)
        with warnings.catch_warnings(), contextlib.suppress(ValueError):
            warnings.simplefilter("ignore")
            found = lmfit.minimize(errors, parameters, Dfun=jacobian, max_nfev=MOST_STEPS, calc_covar=False)
            best = min(best, found.chisqr)
    return best


def _polished(fit: HardFit, residual: Any, slopes: Any, start: np.ndarray) -> Any:
    start = np.clip(start, fit.lower, fit.upper)
    return optimize.least_squares(residual, start, slopes, (fit.lower, fit.upper), x_scale="jac")


def _lmfit(method: str, fit: HardFit, seed: int, budget: int) -> float:
    """Ranges that span decades are searched on a log scale, and the best point is polished."""
    residual, (logs, low, high) = jax.jit(fit.residual), _search_scale(fit)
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
        lmfit.minimize(errors, parameters, method, max_nfev=budget, calc_covar=False, seed=seed)
    return 2 * _polished(fit, residual, jax.jit(jax.jacfwd(fit.residual)), best[1]).cost


def _lomb_scargle(fit: HardFit, seed: int, budget: int) -> float:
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


PEERS: dict[str, Callable[[HardFit, int, int], float]] = {
    "lmfit, restarted": _restarted,
    "lmfit, differential evolution": functools.partial(_lmfit, "differential_evolution"),
    "lmfit, dual annealing": functools.partial(_lmfit, "dual_annealing"),
    "Lomb-Scargle and SciPy": _lomb_scargle,
}


def _cold(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    jax.clear_caches()
    return timed(work, *arguments)


def _row(name: str, fits: list[HardFit]) -> list[Any]:
    def cell(runs: list[tuple[float, float]]) -> str:
        solved = sum(bool(value <= fit.target) for (value, _), fit in zip(runs, fits, strict=True))
        return f"{solved}/{len(fits)}, {np.median([seconds for _, seconds in runs]):.1f} s"

    ours = [_cold(_ours, fit, seed) for seed, fit in enumerate(fits)]
    costs = [int(result.nfev + 2 * result.njev) for result, _ in ours]
    theirs = [
        cell([_cold(peer, fit, seed, max(costs[seed], LEAST_COST)) for seed, fit in enumerate(fits)])
        if peer is not _lomb_scargle or fits[0].periods
        else "–"
        for peer in PEERS.values()
    ]
    mine = cell([(result.fun, seconds) for result, seconds in ours])
    return [name, len(fits[0].lower), float(np.median(costs)), mine, *theirs]


def measure() -> str:
    rows = [
        _row(name, [kind(np.random.default_rng(seed)) for seed in range(DRAWS)])
        for name, kind in KINDS.items()
    ]
    return table(["Fit", "Parameters", "Our cost", "jaxfr", *PEERS], rows)
