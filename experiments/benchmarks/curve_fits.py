"""One fit at a time, on NIST's data: jaxfr with no guess, against SciPy and lmfit with one."""

import contextlib
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import lmfit
import numpy as np
from scipy import optimize

import jaxfr
from experiments.benchmarks.timing import compiled, timed, warm_seconds
from experiments.nist import SOLVED, Regression, regressions
from experiments.report import table

KEYS, STARTS = 5, 20
MOST_STEPS, TIGHT = 2000, 1e-12  # for a peer, so that neither its limit nor its tolerance is what fails it
Peer = Callable[[Regression, Any, Any, np.ndarray], np.ndarray]


def _scipy(problem: Regression, residual: Any, slopes: Any, start: np.ndarray) -> np.ndarray:
    options = {"x_scale": "jac", "max_nfev": MOST_STEPS, "ftol": TIGHT, "xtol": TIGHT, "gtol": None}
    return optimize.curve_fit(
        lambda _, *b: np.asarray(residual(np.array(b))),
        problem.t,
        0 * problem.observed,
        start,
        bounds=(problem.lower, problem.upper),
        jac=lambda _, *b: np.asarray(slopes(np.array(b))),
        **options,
    )[0]


def _lmfit(problem: Regression, residual: Any, slopes: Any, start: np.ndarray) -> np.ndarray:
    parameters = lmfit.Parameters()
    for i, (value, low, high) in enumerate(zip(start, problem.lower, problem.upper, strict=True)):
        parameters.add(f"b{i}", value, min=low, max=high)
    found = lmfit.minimize(
        lambda p: np.array(residual(np.array(p))),
        parameters,
        Dfun=lambda p: np.array(slopes(np.array(p))),
        max_nfev=MOST_STEPS,
        ftol=TIGHT,
        xtol=TIGHT,
    )
    return np.array(found.params)


def _peer_cells(peer: Peer, problem: Regression, residual: Any, slopes: Any) -> list[Any]:
    def solves(start: np.ndarray) -> bool:
        with contextlib.suppress(RuntimeError, ValueError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return bool(
                np.sum(residual(peer(problem, residual, slopes, start)) ** 2) <= SOLVED * problem.minimum
            )
        return False

    logs = np.random.default_rng(0).uniform(size=(STARTS, len(problem.lower)))
    runs = [timed(solves, start) for start in problem.lower * (problem.upper / problem.lower) ** logs]
    far, seconds = timed(solves, problem.far_start)
    return [f"{1e3 * seconds:.0f} ms" if far else "fails", f"{sum(solved for solved, _ in runs)}/{STARTS}"]


def _row(problem: Regression) -> list[Any]:
    def solve(key: int, **options: Any) -> jaxfr.Result:
        return jaxfr.least_squares(problem.residual, problem.lower, problem.upper, key=key, **options)

    first = timed(solve, KEYS)[1]
    runs = [timed(solve, key) for key in range(KEYS)]
    solved = [result for result, _ in runs if result.fun <= SOLVED * problem.minimum]
    # Symmetric models can give their parameters in another order.
    errors = [np.abs(np.sort(result.stderr) / np.sort(problem.stderr) - 1).max() for result in solved]
    ours = [
        f"{len(solved)}/{KEYS}",
        int(-np.log10(max(errors, default=1))),
        1e3 * float(np.median([s for _, s in runs])),
        first,
    ]
    functions = jax.jit(problem.residual), jax.jit(jax.jacfwd(problem.residual))
    return [
        problem.name,
        *ours,
        *(cell for peer in (_scipy, _lmfit) for cell in _peer_cells(peer, problem, *functions)),
    ]


def growth() -> str:
    def fit(t: jax.Array, y: jax.Array) -> jax.Array:
        def decay(t: jax.Array, height: jax.Array, rate: jax.Array, floor: jax.Array) -> jax.Array:
            return floor + height * jax.numpy.exp(-rate * t)

        return jaxfr.curve_fit(decay, t, y, [0, 0, -5], [20, 10, 5], solver=jaxfr.Multistart()).stderr

    rows = []
    for size in (10**4, 10**5, 10**6):
        t = np.linspace(0, 4, size)
        data = t, np.random.default_rng(0).normal(0.5 + 3 * np.exp(-t), 0.1)
        program = compiled(fit, *data)[0]
        (seconds,) = warm_seconds(lambda program=program, data=data: program(*data), repeats=1)
        rows.append([f"{size:,}", seconds, program.memory_analysis().temp_size_in_bytes / 1e6])
    return table(["Residuals", "Seconds", "Memory, MB"], rows)


def measure(nist: Path | None) -> str:
    header = ["Data", "jaxfr solves", "Digits of stderr", "Warm, ms", "First call, s"]
    header += [f"{peer}, {start}" for peer in ("SciPy", "lmfit") for start in ("far start", "random starts")]
    return "\n".join([table(header, map(_row, regressions(nist))), growth()])
