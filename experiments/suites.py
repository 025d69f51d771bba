"""Sets of problems with known minima. All need float64."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxfr
from jaxfr import problems
from jaxfr.problems import Problem

TOLERANCE = 1e-4


class Task(NamedTuple):
    suite: str
    problem: Problem
    target: float
    cap: int  # a run that costs more has not solved it

    def attempt(self, key: int, solver: jaxfr.Solver | None = None) -> tuple[bool, int]:
        """Whether one jaxfr run solves it, and what that run costs."""
        problem, limits = self.problem, {"target": self.target, "max_evals": self.cap}
        result = jaxfr.minimize(problem.fun, problem.lower, problem.upper, solver=solver, key=key, **limits)
        value, nfev, njev = jax.device_get((result.fun, result.nfev, result.njev))
        cost = int(nfev + 2 * njev)
        return bool(value <= self.target and cost <= self.cap), cost


def tasks(names: list[str], nist_folder: Path | None, seed: int = 0) -> Iterator[Task]:
    for name in names:
        if name == "nist":
            for problem in nist(nist_folder):
                yield Task(name, problem, problem.minimum * (1 + 1e-6), 100_000)
        else:
            make = {"rotated": rotated, "shifted": shifted, "rugged": rugged, "bbob": bbob}[name]
            cap = 300_000 if name == "rugged" else 100_000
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


def _enso(b: jax.Array, t: np.ndarray) -> jax.Array:
    phases = 2 * math.pi * t / jnp.stack([12.0, b[3], b[6]])[:, None]
    return b[0] + b[1::3] @ jnp.cos(phases) + b[2::3] @ jnp.sin(phases)


def _gauss3(b: jax.Array, t: np.ndarray) -> jax.Array:
    bumps = jnp.exp(-jnp.square((t - b[3::3, None]) / b[4::3, None]))
    return b[0] * jnp.exp(-t * b[1]) + b[2::3] @ bumps


_REGRESSIONS: dict[str, Callable[..., jax.Array]] = {
    "BoxBOD": lambda b, t: -b[0] * jnp.expm1(-t * b[1]),
    "Eckerle4": lambda b, t: jnp.exp(-jnp.square((t - b[2]) / b[1]) / 2) * b[0] / b[1],
    "ENSO": _enso,
    "Gauss3": _gauss3,
    "Lanczos3": lambda b, t: b[::2] @ jnp.exp(-b[1::2, None] * t),
    "MGH09": lambda b, t: b[0] * t * (t + b[1]) / (t * (t + b[2]) + b[3]),
    "MGH10": lambda b, t: jnp.exp(b[1] / (b[2] + t)) * b[0],
    "Rat43": lambda b, t: b[0] * (1 + jnp.exp(b[1] - t * b[2])) ** (-1 / b[3]),
    "Thurber": lambda b, t: jnp.polyval(b[3::-1], t) / (1 + t * jnp.polyval(b[:3:-1], t)),
}


def nist(folder: Path | None) -> Iterator[Problem]:
    """Nine of NIST's Statistical Reference Datasets for nonlinear regression, from their .dat files.

    A parameter's box reaches a decade beyond the file's two starts and its certified value.
    """
    if folder is None:
        print("Skipping the NIST problems: pass --nist with the folder of their .dat files.")
        return
    for name, model in _REGRESSIONS.items():
        lines = [line.split() for line in (folder / f"{name}.dat").read_text().splitlines()]
        known = np.array([words[2:5] for words in lines[:60] if len(words) == 6 and words[1] == "="], float)
        (minimum,) = (float(words[-1]) for words in lines if words[:2] == ["Residual", "Sum"])
        observed, t = np.array([words for words in lines[60:] if words], float).T
        small, large = (
            np.copysign(size, known[:, 2]) for size in (abs(known).min(1) / 10, abs(known).max(1) * 10)
        )

        def squares(b: jax.Array, model: Any = model, t: Any = t, observed: Any = observed) -> jax.Array:
            return jnp.sum(jnp.square(model(b, t) - observed))

        yield Problem(name, squares, np.minimum(small, large), np.maximum(small, large), minimum)


@dataclasses.dataclass
class Ringdowns:
    """Damped oscillations with noise. A fit is solved when it is as good as the true parameters."""

    count: int
    lower = np.array([0.1, 0.0, 1.0, 0.0])  # amplitude, decay, frequency, phase
    upper = np.array([5.0, 2.0, 40.0, 2 * math.pi])

    def __post_init__(self) -> None:
        random = np.random.default_rng(1)
        self.times = np.sort(4 * random.random(64))
        true = random.uniform([1, 0.1, 3, 0.5], [4, 1, 38, 5.8], (self.count, 4))
        self.data = np.asarray(jax.vmap(self.curve)(true)) + random.normal(0, 0.1, (self.count, 64))
        self.targets = np.asarray(jax.vmap(self.loss)(true, self.data))

    def curve(self, x: jax.Array) -> jax.Array:
        return x[0] * jnp.exp(-x[1] * self.times) * jnp.sin(x[2] * self.times + x[3])

    def loss(self, x: jax.Array, observed: jax.Array) -> jax.Array:
        return jnp.sum(jnp.square(self.curve(x) - observed))
