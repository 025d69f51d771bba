"""The kernel against XLA and the tuned Optimistix, in both precisions, on the device that JAX finds."""

import functools
from typing import Any

import jax
import numpy as np

import jaxfr
from experiments import fits, voxels
from experiments.benchmarks.many_fits import FITS, SCREENINGS, first_good, rung_of, screened_optimistix
from experiments.benchmarks.timing import warm_seconds
from experiments.report import table

MEMBERS = 2**17  # enough threads to fill a large GPU
PAPERS_SIZES = [(10, 10), (10, 200), (50, 200), (100, 300)]  # n, and the population
ITERATIONS = 10


def _batch(name: str, family: fits.Fits, dtype: Any, members: int) -> list[Any]:
    def ours(engine: str, observed: jax.Array) -> jax.Array:
        box = family.lower.astype(dtype), family.upper.astype(dtype)
        options = {"args": (observed,), "solver": jaxfr.Multistart(), "engine": engine}
        return jaxfr.least_squares(family.residual, *box, **options).fun

    ladder = {repr(s): functools.partial(screened_optimistix, family, *s) for s in SCREENINGS}
    peer = ladder[first_good(rung_of(*each, family) for each in ladder.items()).settings]
    kernel, *others = (
        jax.jit(jax.vmap(solve))
        for solve in (functools.partial(ours, "kernel"), functools.partial(ours, "xla"), peer)
    )
    on_host = np.resize(family.data.astype(dtype), (members, family.data.shape[1]))
    on_device = jax.device_put(on_host)
    works = [functools.partial(program, on_device) for program in (kernel, *others)]
    own, *theirs, copied = warm_seconds(*works, lambda: np.asarray(kernel(on_host)), repeats=3)
    solved = np.mean(kernel(on_device)[:FITS] <= family.targets)
    times = 1e6 * own / members, 1e6 * copied / members, *(seconds / own for seconds in theirs)
    return [name, np.dtype(dtype).name, f"{solved:.1%}", *times]


def _pbfrm(n: int, popsize: int, dtype: Any) -> list[Any]:
    problem = jaxfr.problems.get("rastrigin", n, shift=0)
    solver = jaxfr.PBFRM(popsize=popsize, stop=jaxfr.Stopping(max_iter=ITERATIONS))

    def solve(engine: str, key: jax.Array) -> jax.Array:
        return jaxfr.minimize(
            problem.fun, problem.lower, problem.upper, solver=solver, key=key, engine=engine
        ).nit

    works = [functools.partial(jax.jit(functools.partial(solve, engine)), 0) for engine in ("kernel", "xla")]
    kernel, xla = (seconds / int(work()) for seconds, work in zip(warm_seconds(*works), works, strict=True))
    return [n, popsize, np.dtype(dtype).name, 1e3 * kernel, xla / kernel]


def measure(members: int = MEMBERS) -> str:
    batches, iterations = [], []
    families = {name: make(FITS) for name, make in (fits.FAMILIES | voxels.FAMILIES).items()}
    for dtype in (np.float32, np.float64):
        jax.clear_caches()  # JAX keeps its cast of each NumPy array, even for the other precision
        with jax.enable_x64(dtype == np.float64):
            batches += [_batch(name, family, dtype, members) for name, family in families.items()]
            iterations += [_pbfrm(n, popsize, dtype) for n, popsize in PAPERS_SIZES]
    speeds = "Speed ÷ XLA's", "Speed ÷ Optimistix's"
    return "\n".join(
        [
            table(["Family", "Precision", "Solved", "µs a fit", "From the host", *speeds], batches),
            table(["n", "Population", "Precision", "ms an iteration", speeds[0]], iterations),
        ]
    )
