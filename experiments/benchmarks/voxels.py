"""The models of voxels: `jaxfr.map` with no settings, beside a loop over SciPy and the tuned Optimistix."""

import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from dipy.core.gradients import gradient_table
from dipy.data import get_fnames
from dipy.io.gradients import read_bvals_bvecs
from dipy.io.image import load_nifti_data
from dipy.reconst.dti import TensorModel
from scipy import optimize

import jaxfr
from experiments.benchmarks.many_fits import SCREENINGS, first_good, rung_of, screened_optimistix
from experiments.benchmarks.timing import timed
from experiments.fits import Fits
from experiments.report import table
from experiments.voxels import FAMILIES

DISTINCT, VOXELS = 512, 16_384  # simulated fits, and how many a scan has once they are repeated
TILES = 30  # copies of dipy's thousand voxels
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


def _tensors() -> list[list[Any]]:
    """dipy's `small_64D`. Its own fit starts from a linear one, and ours from no guess."""
    image, *gradients = get_fnames(name="small_64D")
    cube, (b, directions) = np.tile(load_nifti_data(image), (TILES, 1, 1, 1)), read_bvals_bvecs(*gradients)
    (rows, columns), g = np.triu_indices(3), np.nan_to_num(directions)
    weights = b[:, None] / 1000 * g[:, rows] * g[:, columns] * np.where(rows == columns, 1, 2)

    def attenuation(weights: Any, signal: Any, *tensor: Any) -> jax.Array:
        return signal * jnp.exp(-weights @ jnp.stack(tensor))

    def lowest(signals: jax.Array) -> jax.Array:
        box = [0, *[-2] * len(rows)], [3000, *[5] * len(rows)]
        return jaxfr.curve_fit(attenuation, weights, signals, *box, solver=jaxfr.Multistart()).fun

    def by_dipy() -> np.ndarray:
        model = TensorModel(gradient_table(b, bvecs=g), fit_method="NLLS", return_S0_hat=True)
        fit = model.fit(cube)
        curves = fit.S0_hat[..., None] * np.exp(-1000 * fit.quadratic_form[..., rows, columns] @ weights.T)
        return ((curves - cube) ** 2).sum(-1)

    def with_cpu_seconds(work: Any) -> tuple[np.ndarray, float]:
        began = time.process_time()
        return work(), time.process_time() - began

    ours = functools.partial(jaxfr.map, lowest, cube, over=3)
    methods = {"dipy": by_dipy, "`map`, the first time": ours, "`map`, again": ours}
    found = {name: with_cpu_seconds(work) for name, work in methods.items()}
    least, theirs = np.minimum(found["dipy"][0], found["`map`, again"][0]), found["dipy"][1]
    return [
        [name, f"{np.mean(sums <= least * (1 + 1e-6)):.1%}", seconds, seconds / theirs]
        for name, (sums, seconds) in found.items()
    ]


def measure() -> str:
    rows = [row for name, family in FAMILIES.items() for row in _family(name, family(DISTINCT))]
    return "\n".join(
        [
            table(["Model", "Method", "Solved", "First answer, s", "Warm, µs a fit"], rows),
            table(["Method", "At the lower sum", "CPU seconds", "Of dipy's"], _tensors()),
        ]
    )
