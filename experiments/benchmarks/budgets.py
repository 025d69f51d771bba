"""Costly and noisy functions, where only calls count.

Every peer searches the unit cube, on a log scale where a range spans decades, and restarts until its
budget is spent.
"""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import cma
import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxfr
from experiments.costly import Case, fits, minima
from experiments.report import table

HUGE = 1e40  # stands in for a value that is not finite
SAMPLES, NOISY_KEYS, COVERAGE_KEYS = 500, 5, 300
POPULATIONS = (40, 160, 640)  # for CMA-ES, which averages noise away best with a large one

Peer = Callable[[Callable[..., Any], int, np.random.Generator], Any]


class Over(Exception):
    pass


class Meter:
    """A compiled function that counts its calls, and ends the run at the target or the budget."""

    def __init__(self, compiled: Callable[..., Any], target: float, budget: int) -> None:
        self.compiled, self.target, self.budget, self.calls, self.solved = compiled, target, budget, 0, False

    def __call__(self, u: np.ndarray) -> Any:
        output = jax.tree.map(lambda a: np.nan_to_num(a, nan=HUGE).clip(-HUGE, HUGE), self.compiled(u))
        value = output[0] if isinstance(output, tuple) else np.sum(output**2) if output.ndim else output
        self.calls, self.solved = self.calls + 1, value <= self.target
        if self.solved or self.calls == self.budget:
            raise Over
        return output


def local(method: str, **options: Any) -> Peer:
    return lambda f, n, rng: optimize.minimize(
        f, rng.random(n), method=method, bounds=[(0, 1)] * n, **options
    )


def cma_es(f: Callable[..., Any], n: int, rng: np.random.Generator) -> None:
    cma.fmin2(f, rng.random(n), 0.25, {"bounds": [0, 1], "verbose": -9, "seed": int(rng.integers(1, 2**31))})


RACES: dict[str, tuple[tuple[int, int], dict[str, Peer]]] = {  # with the calls for each coordinate
    "With gradients": ((10, 40), {name: local(name, jac=True) for name in ("L-BFGS-B", "SLSQP")}),
    "Values alone": (
        (25, 100),
        {
            "COBYQA": local("COBYQA", options={"initial_tr_radius": 0.2, "final_tr_radius": 1e-3}),
            "L-BFGS-B": local("L-BFGS-B"),
            "DIRECT": lambda f, n, rng: optimize.direct(f, [(0, 1)] * n, maxfun=10**5, vol_tol=0, len_tol=0),
            "CMA-ES": cma_es,
        },
    ),
    "Fits, values alone": (
        (25, 100),
        {
            "least_squares": lambda f, n, rng: optimize.least_squares(
                f, rng.random(n), bounds=(0, 1), ftol=1e-4
            )
        },
    ),
}


def calls_of_jaxfr(race: str, case: Case, compiled: Callable[..., Any], budget: int, key: int) -> float:
    """The calls that it took, with a fit's error bars. Within small budgets, the search is the same."""
    fun = case.fun if race == "With gradients" else lambda x: np.asarray(compiled(np.asarray(x)))
    call = jaxfr.least_squares if race.startswith("Fits") else jaxfr.minimize
    result = call(fun, case.lower, case.upper, max_evals=budget, target=case.target, key=key)
    return int(result.nfev) if result.fun <= case.target else np.inf


def calls_of_peer(peer: Peer, case: Case, compiled: Callable[..., Any], budget: int, key: int) -> float:
    meter, rng = Meter(compiled, case.target, budget), np.random.default_rng(key)
    with contextlib.suppress(Over), warnings.catch_warnings(action="ignore"):
        while True:
            peer(meter, len(case.lower), rng)
    return meter.calls if meter.solved else np.inf


def few_calls(race: str, cases: list[Case], keys: int) -> Iterator[list[Any]]:
    budgets, peers = RACES[race]
    spent: dict[str, list[float]] = {name: [] for name in ("jaxfr", *peers)}
    for index, case in enumerate(cases):
        n, plain = len(case.lower), jax.jit(case.fun)
        cubed = jax.jit(jax.value_and_grad(case.in_cube) if race == "With gradients" else case.in_cube)
        for key in range(index * keys, (index + 1) * keys):
            spent["jaxfr"].append(calls_of_jaxfr(race, case, plain, budgets[-1] * n, key) / n)
            for name, peer in peers.items():
                spent[name].append(calls_of_peer(peer, case, cubed, budgets[-1] * n, key) / n)
    for budget in budgets:
        shares = {name: f"{np.mean(np.array(calls) <= budget):.0%}" for name, calls in spent.items()}
        yield [race, f"{budget}n", shares.pop("jaxfr"), ", ".join(map(" ".join, shares.items()))]


def shaken(centre: np.ndarray, x: jax.Array, key: jax.Array | None = None) -> jax.Array:
    """A bowl that each draw moves."""
    shift = 0 if key is None else jax.random.normal(key, x.shape)
    return jnp.sum(np.arange(1, len(x) + 1) * (x - centre - shift) ** 2)


def by_cma_es(problem: Any, draw: Callable[..., Any], calls: int, population: int, key: int) -> np.ndarray:
    """The mean of its last distribution. Every call has a draw of its own."""
    width, rng = problem.upper - problem.lower, np.random.default_rng(key)
    options = {"popsize": population, "seed": key + 1, "verbose": -9}
    search = cma.CMAEvolutionStrategy(rng.random(len(width)), 0.25, options)
    for _ in range(calls // population):
        units = search.ask()
        search.tell(units, draw(problem.lower + np.array(units) * width, rng.integers(2**31)).tolist())
    return problem.lower + search.mean * width


def noisy(problem: Any) -> list[Any]:
    @jax.jit
    def draw(points: jax.Array, seed: int) -> jax.Array:
        keys = jax.random.split(jax.random.key(seed), len(points))
        return jax.vmap(lambda x, key: problem.fun(x, key=key))(points, keys)

    def solve(key: Any) -> jaxfr.Result:
        box = problem.lower, problem.upper
        return jaxfr.minimize(problem.fun, *box, stochastic=True, samples=SAMPLES, key=key)

    def distance(points: Any) -> float:
        return float(np.median(np.linalg.norm(np.array(points) - problem.argmin, axis=1)))

    results = jax.vmap(solve)(jnp.arange(COVERAGE_KEYS))
    covered = abs(results.fun - jax.vmap(problem.fun)(results.x) - problem.minimum) < results.fun_stderr
    calls = int(np.median(results.nfev))
    theirs = min(
        distance([by_cma_es(problem, draw, calls, population, key) for key in range(NOISY_KEYS)])
        for population in POPULATIONS
    )
    return [problem.name, f"{calls:,}", distance(results.x), theirs, f"{covered.mean():.0%}"]


def noisy_problems(n: int = 5) -> list[Any]:
    """`minimum` is what the noise adds to the mean, at every point."""
    f10 = jaxfr.problems.get("f10", n, shift=0)
    box = f10.lower, f10.upper
    return [
        jaxfr.problems.Problem("f10", f10.fun, *box, n / 2, f10.argmin),
        jaxfr.problems.Problem(
            "a shaken bowl", functools.partial(shaken, f10.argmin), *box, n * (n + 1) / 2, f10.argmin
        ),
    ]


def measure_budgets(keys: int) -> str:
    cases = dict(zip(RACES, (*[list(minima())] * 2, list(fits())), strict=True))
    rows = [row for race in RACES for row in few_calls(race, cases[race], keys)]
    return table(["Function", "Calls", "jaxfr", "Peers"], rows)


def measure_noise() -> str:
    header = ["Problem", "Calls", "jaxfr's distance", "CMA-ES's distance", "Covered by `fun_stderr`"]
    return table(header, map(noisy, noisy_problems()))
