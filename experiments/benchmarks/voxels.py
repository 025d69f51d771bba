"""The models of voxels: `jaxfr.map` with no settings, beside a loop over SciPy and the tuned Optimistix."""

import functools
from typing import Any

import jax
import numpy as np
from scipy import optimize

import jaxfr
from experiments.benchmarks.many_fits import SCREENINGS, first_good, rung_of, screened_optimistix
from experiments.benchmarks.timing import timed
from experiments.fits import Fits
from experiments.report import table
from experiments.voxels import FAMILIES

DISTINCT, VOXELS = 512, 16_384  # simulated fits, and how many a scan has once they are repeated
LOOPED = 128  # SciPy gets only the first of them


def _ours(solver: Any, fits: Fits) -> list[Any]:
    def solve(observed: jax.Array) -> Any:
        fit = jaxfr.least_squares(fits.residual, fits.lower, fits.upper, args=(observed,), solver=solver)
        return fit.fun, fit.stderr

    scan = np.tile(fits.data, (VOXELS // DISTINCT, 1))
    (values, _), first = timed(jaxfr.map, solve, scan)
    return [np.mean(values[:DISTINCT] <= fits.targets), first, timed(jaxfr.map, solve, scan)[1] / VOXELS]


def _scipy(fits: Fits) -> list[Any]:
    """From the middle of the box, on a log scale where that spans decades, with exact Jacobians."""
    values, slopes = jax.jit(fits.residual), jax.jit(jax.jacfwd(fits.residual))
    spans = (fits.lower > 0) & (fits.upper >= 100 * fits.lower)
    start = np.where(spans, np.sqrt(abs(fits.lower * fits.upper)), (fits.lower + fits.upper) / 2)

    def lowest(y: np.ndarray) -> float:
        residual, box = (lambda x: np.asarray(values(x, y))), (fits.lower, fits.upper)
        return 2 * optimize.least_squares(residual, start, lambda x: slopes(x, y), box, x_scale="jac").cost

    wait = timed(lowest, fits.data[0])[1]
    found, seconds = timed(lambda: np.array(list(map(lowest, fits.data[:LOOPED]))))
    return [np.mean(found <= fits.targets[:LOOPED]), wait + VOXELS * seconds / LOOPED, seconds / LOOPED]


def _family(name: str, fits: Fits) -> list[list[Any]]:
    tuned = first_good(
        rung_of("{} points, {} × {} steps".format(*s), functools.partial(screened_optimistix, fits, *s), fits)
        for s in SCREENINGS
    )
    found = {
        "`Multistart`": _ours(jaxfr.Multistart(), fits),
        "The default": _ours(None, fits),
        f"Optimistix, {tuned.settings}": [
            tuned.solved,
            tuned.compile_seconds + VOXELS * tuned.seconds,
            tuned.seconds,
        ],
        "SciPy, from the middle": _scipy(fits),
    }
    return [
        [name, method, f"{solved:.1%}", first, 1e6 * each] for method, (solved, first, each) in found.items()
    ]


def measure() -> str:
    rows = [row for name, family in FAMILIES.items() for row in _family(name, family(DISTINCT))]
    return table(["Model", "Method", "Solved", "First answer, s", "Warm, µs a fit"], rows)
