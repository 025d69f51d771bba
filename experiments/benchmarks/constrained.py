"""Constrained designs: the time to the known minimum, and one design under a thousand loads."""

import contextlib
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxfr
from experiments.benchmarks.timing import compiled, timed
from experiments.designs import CLOSE, DESIGNS, FEASIBLE, Design, truss_limits, truss_weight
from experiments.report import geometric_mean, table

KEYS, SECONDS = 3, 4.0  # runs for each method, and a peer's time for one
MOST_EVALS = 400_000  # for one run of jaxfr
VARIANTS, LOOPED = 1000, 100  # the slower methods get the first hundred


class _Over(Exception):
    pass


class _Outputs:
    """The cost and the limits from one jitted call, and their Jacobian from another. Each once a point."""

    def __init__(self, cost: Any, limits: Any) -> None:
        def both(x: jax.Array, *args: Any) -> jax.Array:
            return jnp.append(cost(x, *args), limits(x, *args))

        self._functions = jax.jit(both), jax.jit(jax.jacfwd(both))
        self.many = jax.jit(jax.vmap(both, 1, 1))
        self._last: list[Any] = [(None, None)] * 2

    def __call__(self, order: int, x: np.ndarray, *args: Any) -> np.ndarray:
        name = x.tobytes(), *map(id, args)
        if self._last[order][0] != name:
            self._last[order] = name, np.array(self._functions[order](x, *args))
        return self._last[order][1]


def _slsqp(
    outputs: _Outputs, start: np.ndarray, lower: np.ndarray, upper: np.ndarray, *args: Any
) -> np.ndarray:
    """It works on the unit cube and a cost of about 1, without which it often stalls."""
    width, size = upper - lower, abs(outputs(0, start, *args)[0]) or 1.0

    def at(order: int, u: np.ndarray) -> np.ndarray:
        return outputs(order, lower + u * width, *args) * (width if order else 1)

    found = optimize.minimize(
        lambda u: at(0, u)[0] / size,
        (start - lower) / np.where(width > 0, width, 1),
        jac=lambda u: at(1, u)[0] / size,
        method="SLSQP",
        bounds=optimize.Bounds(0, 1),
        constraints={"type": "ineq", "fun": lambda u: -at(0, u)[1:], "jac": lambda u: -at(1, u)[1:]},
        options={"ftol": 1e-9, "maxiter": 200},
    )
    return lower + found.x * width


def _multistart(
    design: Design, outputs: _Outputs, random: np.random.Generator, check: Callable[..., None]
) -> None:
    """Integers are relaxed, rounded up or down at random by their fraction, and then held."""
    x = _slsqp(outputs, random.uniform(design.lower, design.upper), design.lower, design.upper)
    if design.integer.any():
        x = np.where(design.integer, np.floor(x + random.random(len(x))), x).clip(design.lower, design.upper)
        x = _slsqp(outputs, x, *(np.where(design.integer, x, side) for side in (design.lower, design.upper)))
    check(x)


def _evolution(
    design: Design, outputs: _Outputs, random: np.random.Generator, check: Callable[..., None]
) -> None:
    def rows(xs: np.ndarray) -> np.ndarray:
        """The feasible members vary in number, so they are padded to a shape that is already compiled."""
        padded = np.resize(xs.T, (15 * len(xs), len(xs))).T
        return np.asarray(outputs.many(padded))[:, : xs.shape[1]] if xs.ndim == 2 else outputs(0, xs)

    optimize.differential_evolution(
        lambda xs: rows(xs)[0],
        optimize.Bounds(design.lower, design.upper),
        constraints=optimize.NonlinearConstraint(lambda xs: rows(xs)[1:], -np.inf, 0),
        integrality=design.integer,
        rng=random,
        callback=lambda intermediate_result: check(intermediate_result.x),
        tol=1e-8,
        polish=False,
        vectorized=True,
        updating="deferred",
    )


def _peer_seconds(
    peer: Callable[..., None], design: Design, outputs: _Outputs, seed: int, limit: float
) -> float:
    """It restarts until it reaches the target; inf if the time runs out first."""
    began, random, solved = time.perf_counter(), np.random.default_rng(seed), []

    def check(x: np.ndarray) -> None:
        found = outputs(0, x)
        solved.append(found[0] <= design.target and found[1:].max() <= FEASIBLE)
        if solved[-1] or time.perf_counter() > began + limit:
            raise _Over

    with contextlib.suppress(_Over), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        while True:
            peer(design, outputs, random, check)
    return time.perf_counter() - began if solved[-1] else np.inf


def _race(design: Design) -> list[Any]:
    def solve(key: int, target: float) -> jaxfr.Result:
        options = {"constraints": jaxfr.Constraint(design.limits, upper=0), "integrality": design.integer}
        options["max_evals"] = MOST_EVALS
        return jaxfr.minimize(design.cost, design.lower, design.upper, key=key, target=target, **options)

    program, compile_seconds = compiled(solve, 0, 0.0)
    alone = [program(key, -np.inf) for key in range(KEYS)]
    runs = [timed(program, key, design.target) for key in range(KEYS)]
    ours = [seconds if result.status == jaxfr.Status.TARGET else np.inf for result, seconds in runs]
    outputs, theirs = _Outputs(design.cost, design.limits), []
    for peer in (_multistart, _evolution):
        _peer_seconds(peer, design, outputs, KEYS, 0)  # to compile
        theirs.append([_peer_seconds(peer, design, outputs, key, SECONDS) for key in range(KEYS)])
    solved = sum(bool(result.success and result.fun <= design.target) for result in alone)
    evaluations = float(np.median([result.nfev for result in alone]))
    return [
        design.name,
        f"{solved}/{KEYS}",
        evaluations,
        *(1e3 * np.median([ours, *theirs], axis=1)).tolist(),
        compile_seconds,
    ]


def variants() -> str:
    """A member is solved if no method finds it a lighter feasible truss."""
    random, lower, upper = np.random.default_rng(0), np.full(10, 0.1), np.full(10, 35.0)
    loads, outputs = list(random.uniform(40, 100, (VARIANTS, 2))), _Outputs(truss_weight, truss_limits)
    weights, seconds = {}, {}

    def ours(solver: jaxfr.Solver, load: jax.Array) -> jax.Array:
        limits = jaxfr.Constraint(truss_limits, upper=0)
        result = jaxfr.minimize(truss_weight, lower, upper, args=(load,), constraints=limits, solver=solver)
        return jnp.where(result.success, result.fun, jnp.inf)

    def theirs(starts: int, load: np.ndarray) -> float:
        ends = [
            outputs(0, _slsqp(outputs, x, lower, upper, load), load)
            for x in random.uniform(lower, upper, (starts, 10))
        ]
        return min((end[0] for end in ends if end[1:].max() <= FEASIBLE), default=np.inf)

    for solver in (jaxfr.Memetic(), jaxfr.Multistart()):
        batch = np.array(loads[: LOOPED if isinstance(solver, jaxfr.Memetic) else VARIANTS])
        program = compiled(jax.vmap(lambda load, solver=solver: ours(solver, load)), batch)[0]
        weights[type(solver).__name__], seconds[type(solver).__name__] = timed(program, batch)
    theirs(1, loads[0])
    for starts in (1, 4):
        name = f"SLSQP from {starts} random start" + "s" * (starts > 1)
        weights[name], seconds[name] = timed(
            lambda n: np.array([theirs(n, load) for load in loads[:LOOPED]]), starts
        )
    best = np.min(
        [np.pad(w, (0, VARIANTS - len(w)), constant_values=np.inf) for w in weights.values()], axis=0
    )
    rows = [
        [name, f"{np.mean(w <= (1 + CLOSE) * best[: len(w)]):.1%}", 1e3 * seconds[name] / len(w)]
        for name, w in weights.items()
    ]
    return table(["Method", "Solved", "ms a truss"], rows)


def measure() -> str:
    rows = []
    for design in DESIGNS:
        rows.append(_race(design))
        print(rows[-1], flush=True)
    means = []
    for name, column in (("SLSQP", 4), ("DE", 5)):
        ratios = [row[column] / row[3] for row in rows if np.isfinite([row[column], row[3]]).all()]
        means.append(
            f"{name}'s time ÷ jaxfr's, on {len(ratios)} that both solve: {geometric_mean(ratios):.2g}.\n"
        )
    header = [
        "Design",
        "Solved alone",
        "Its evaluations",
        "jaxfr, ms",
        "Multistart SLSQP, ms",
        "SciPy DE, ms",
        "Compile, s",
    ]
    return "\n".join([table(header, rows), *means, variants()])
