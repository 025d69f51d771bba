"""What jaxfr adds to the work that it cannot avoid, as ratios."""

import itertools
import tempfile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxfr
from experiments.benchmarks.timing import timed, warm_seconds
from experiments.fits import ringdowns
from experiments.report import table

Line = list[Any]  # what is measured, its seconds, what it is set against, and those seconds


def first_call(name: str) -> Line:
    problem = jaxfr.problems.get(name, 7)
    host, xla = (
        timed(lambda engine=engine: jaxfr.minimize(problem.fun, problem.lower, problem.upper, engine=engine))[
            1
        ]
        for engine in ("auto", "xla")
    )
    return [f"A first call on `{name}`, n=7", host, 'the same with `engine="xla"`', xla]


def pbfrm(n: int, iterations: int = 10) -> Line:
    problem = jaxfr.problems.get("rastrigin", n)
    solver = jaxfr.PBFRM(stop=jaxfr.Stopping(ftol=0, max_iter=iterations))
    solve = jax.jit(
        lambda key: jaxfr.minimize(problem.fun, problem.lower, problem.upper, solver=solver, key=key)
    )
    points = jax.device_put(np.random.default_rng(0).uniform(-5, 5, (300, n)))
    shifts = jnp.linspace(0, 0.1, int(solve(0).nfev) // 300)
    bare = jax.jit(lambda points: jax.lax.map(lambda shift: jax.vmap(problem.fun)(points + shift), shifts))
    ours, floor = warm_seconds(lambda: solve(0), lambda: bare(points))
    return [f"PBFRM on Rastrigin, n={n}", ours, "as many bare evaluations, 300 at a time", floor]


def repeated_call(engine: str) -> Line:
    fits = ringdowns(50)
    fun, mine, theirs = fits.residual, itertools.cycle(fits.data), itertools.cycle(fits.data)

    def solve(data: Any, engine: str = "xla") -> Any:
        return jaxfr.least_squares(fun, fits.lower, fits.upper, args=(data,), engine=engine)

    jitted = jax.jit(solve)
    plain, floor = warm_seconds(lambda: solve(next(mine), engine), lambda: jitted(next(theirs)), repeats=200)
    return [f"A repeated fit of new data, under `{engine}`", plain, "the same call, jitted", floor]


def watching() -> Line:
    problem = jaxfr.problems.get("rastrigin", 100, shift=0)

    def solve(max_evals: int, **options: Any) -> Any:
        solver = jaxfr.Memetic(patience=np.inf)
        return jaxfr.minimize(
            problem.fun, problem.lower, problem.upper, solver=solver, max_evals=max_evals, **options
        )

    budget = int(3 * 100_000 / warm_seconds(lambda: solve(100_000), repeats=1)[0])
    with tempfile.TemporaryDirectory() as folder:
        times = [
            [
                timed(lambda i=i: solve(budget, progress=True, checkpoint=Path(folder, f"{i}.npz")))[1],
                timed(solve, budget)[1],
            ]
            for i in range(3)
        ]
    watched, plain = np.median(times, axis=0).tolist()
    return ["A run with progress and a checkpoint", watched, "the plain run", plain]


def measure() -> str:
    lines = [*map(first_call, ("sphere", "rastrigin")), *map(repeated_call, ("host", "xla"))]
    lines += [pbfrm(10), pbfrm(100), watching()]
    return table(
        ["Work", "Seconds", "Against", "Seconds", "Ratio"], [[*line, line[1] / line[3]] for line in lines]
    )
