"""Sets of problems with known minima. All need float64."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxfr
from experiments import nist
from jaxfr import problems
from jaxfr.problems import Problem

TOLERANCE = 1e-4


class Task(NamedTuple):
    suite: str
    problem: Problem
    target: float
    cap: int  # a run that costs more has not solved it

    def attempt(self, key: int, solver: jaxfr.Solver | None = None, engine: str = "xla") -> tuple[bool, int]:
        """Whether one jaxfr run solves it, and what that run costs."""
        problem, limits = self.problem, {"target": self.target, "max_evals": self.cap, "engine": engine}
        result = jaxfr.minimize(problem.fun, problem.lower, problem.upper, solver=solver, key=key, **limits)
        value, nfev, njev = jax.device_get((result.fun, result.nfev, result.njev))
        cost = int(nfev + 2 * njev)
        return bool(value <= self.target and cost <= self.cap), cost


def tasks(names: list[str], nist_folder: Path | None, seed: int = 0) -> Iterator[Task]:
    for name in names:
        if name == "nist":
            for fit in nist.regressions(nist_folder):
                problem = Problem(fit.name, fit.squares, fit.lower, fit.upper, fit.minimum)
                yield Task(name, problem, fit.minimum * nist.SOLVED, 100_000)
        else:
            make = {suite.__name__: suite for suite in (rotated, shifted, rugged, blocks, bbob)}[name]
            cap = 300_000 if name in ("rugged", "blocks") else 100_000
            yield from (Task(name, problem, problem.minimum + TOLERANCE, cap) for problem in make(seed))


def rotated(seed: int) -> Iterator[Problem]:
    """The paper's problems at n=100, turned and shifted, less those that this spoils or leaves alike."""
    for name in problems.NAMES:
        if name not in ("sinusoidal", "sphere", "offset_sphere", "paviani"):
            yield problems.get(name, 100, shift=seed, rotate=seed)


def shifted(seed: int) -> Iterator[Problem]:
    """The paper's multimodal problems, at the largest sizes up to 1,000 that it reports."""
    for number, dim in {1: 100, 2: 1000, 4: 5, 5: 100, 6: 500, 13: 1000}.items():
        yield problems.get(number, dim, shift=seed)


def _cube(name: str, fun: Callable[..., Any], n: int, low: float, high: float, minimum: float) -> Problem:
    return Problem(name, fun, np.full(n, float(low)), np.full(n, float(high)), minimum)


def lennard_jones(x: jax.Array) -> jax.Array:
    atoms = x.reshape(-1, 3)
    first, second = np.tril_indices(len(atoms), -1)
    attraction = 1 / jnp.sum(jnp.square(atoms[first] - atoms[second]), axis=-1) ** 3
    return 4 * jnp.sum(attraction * (attraction - 1))


def _tone(x: Any) -> jax.Array:
    """Three nested oscillators, each with an amplitude and a frequency."""
    angle, sound = np.linspace(0, 2 * math.pi, 101), jnp.zeros(101)
    for i in (4, 2, 0):
        sound = x[i] * jnp.sin(x[i + 1] * angle + sound)
    return sound


def _michalewicz(x: jax.Array) -> jax.Array:
    return -jnp.sin(x) @ jnp.sin(jnp.arange(1, len(x) + 1) / math.pi * x**2) ** 20


def rugged(seed: int) -> Iterator[Problem]:
    """No bowl lies under these ripples. The cluster energies are from Wales and Doye (1997)."""
    for atoms, energy in {13: -44.326801, 19: -72.659782, 26: -108.315616, 38: -173.928427}.items():
        reach = 0.3 + 0.6 * np.cbrt(atoms)
        yield _cube(f"LJ{atoms}", lennard_jones, 3 * atoms, -reach, reach, energy)
    recording = _tone([1.0, 5.0, -1.5, 4.8, 2.0, 4.9])
    yield _cube("FM synthesis", lambda x: jnp.sum(jnp.square(_tone(x) - recording)), 6, -6.4, 6.35, 0)
    yield _cube("Schwefel", lambda x: -x @ jnp.sin(jnp.abs(x) ** 0.5), 30, -500, 500, -30 * 418.9828872724338)
    yield _cube("Michalewicz", _michalewicz, 10, 0, math.pi, -9.66015)


def _wells(generator: np.random.Generator, parts: int, size: int, count: int = 20) -> Problem:
    """Each part has `count` wells at random places, of which the first is the deepest."""
    centres = generator.uniform(0, 10, (parts, count, size))
    floors = np.where(np.arange(count) == 0, 0, generator.uniform(0.2, 0.7, (parts, count)))

    def fun(x: jax.Array) -> jax.Array:
        squares = jnp.sum(jnp.square(x.reshape(parts, 1, size) - centres), axis=-1)
        return jnp.sum(jnp.min(floors + squares / 10, axis=1))

    return _cube(f"wells {parts}×{size}", fun, parts * size, 0, 10, 0)


def blocks(seed: int) -> Iterator[Problem]:
    """Sums of independent parts, whose few coordinates must each move together."""
    generator = np.random.default_rng(seed)
    for parts, size in [(5, 3), (10, 2), (10, 3), (20, 2), (6, 4)]:
        yield _wells(generator, parts, size)


def bbob(seed: int) -> Iterator[Problem]:
    """evosax's 24 functions at n=10, with forward-mode gradients, which are less often NaN."""
    from evosax.problems import BBOBProblem
    from evosax.problems.bbob.bbob_fns import bbob_fns

    def forward_mode(source: Any) -> Callable[..., Any]:
        def plain(x: jax.Array) -> jax.Array:
            return source.meta_problem.eval(jax.random.key(0), x[None], source._state, source._params)[0][0]

        fun = jax.custom_jvp(plain)
        fun.defjvp(lambda x, dx: (plain(x[0]), jax.jacfwd(plain)(x[0]) @ dx[0]))
        return fun

    for name in bbob_fns:
        source = BBOBProblem(name, 10, seed=seed)
        yield _cube(name, forward_mode(source), 10, -5, 5, float(source.f_opt))
