"""Many fits with profile intervals beside iminuit and lmfit, and local fits beside Optimistix."""

import functools
from collections.abc import Callable
from typing import Any

import iminuit
import jax
import jax.numpy as jnp
import lineax
import lmfit
import numpy as np
import optimistix

import jaxfr
from experiments.benchmarks import coverage
from experiments.benchmarks.timing import timed, warm_seconds
from experiments.report import table

FITS, CONFIDENCE = 1000, 0.9
LMFIT_FITS = 50  # its intervals are so slow that it gets only the first of them
T, TRUE, SIGMA = np.linspace(0, 4, 40), np.array([3.0, 1.2, 0.5]), 0.15
LOWER, UPPER, GUESS = np.array([0, 0.01, -5]), np.array([20.0, 10, 5]), np.array([2.0, 1.0, 0.0])
OFF = 0.3  # a local fit's guess is within this share of the truth
SLACK, ENOUGH = 1e-6, 0.99  # a fit is solved this near the least χ², and a method must solve this share
TOLERANCE, STEPS = 1e-4, (6, 9, 12, 18, 30, 256)  # Optimistix gets the fewest steps that are enough


def decay(t: Any, height: Any, rate: Any, floor: Any, xp: Any = jnp) -> Any:
    return height * xp.exp(-rate * t) + floor


def _by_jaxfr(y: jax.Array, **options: Any) -> jax.Array:
    known = {"sigma": SIGMA, "absolute_sigma": True, "confidence": CONFIDENCE}
    return jnp.stack(jaxfr.curve_fit(decay, T, y, LOWER, UPPER, **known, **options).interval)


def _by_iminuit(y: np.ndarray) -> np.ndarray:
    """With no limits, a bare cost and the quickest strategy, all of which save it time."""

    def cost(x: np.ndarray) -> float:
        errors = decay(T, x[0], x[1], x[2], np) - y
        return errors @ errors / SIGMA**2

    minuit = iminuit.Minuit(cost, GUESS)
    minuit.strategy = 0
    errors = minuit.migrad().minos(cl=CONFIDENCE).merrors.values()
    return np.array(minuit.values) + np.array([(error.lower, error.upper) for error in errors]).T


def _by_lmfit(y: np.ndarray) -> np.ndarray:
    """Its intervals always estimate the noise, so they differ a little from the others'."""
    guess = lmfit.create_params(**dict(zip(("height", "rate", "floor"), GUESS, strict=True)))
    minimizer = lmfit.Minimizer(lambda p: (decay(T, **p.valuesdict(), xp=np) - y) / SIGMA, guess)
    found = lmfit.conf_interval(minimizer, minimizer.leastsq(), sigmas=[CONFIDENCE])
    return np.array([(ends[0][1], ends[-1][1]) for ends in found.values()]).T


def _cold(work: Callable[[], Any]) -> tuple[Any, float]:
    """No method gains by what another has compiled."""
    jax.clear_caches()
    return timed(work)


def _intervals() -> str:
    data = decay(T, *TRUE, np) + np.random.default_rng(0).normal(0, SIGMA, (FITS, len(T)))

    def mapped(**options: Any) -> Callable[[], np.ndarray]:
        return functools.partial(jaxfr.map, functools.partial(_by_jaxfr, **options), data)

    methods = {
        "iminuit, from a guess": lambda: np.array([_by_iminuit(y) for y in data]),
        "lmfit, from a guess": lambda: np.array([_by_lmfit(y) for y in data[:LMFIT_FITS]]),
        "`Local()`, from that guess": mapped(x0=GUESS, solver=jaxfr.Local()),
        'The same, with `engine="xla"`': mapped(x0=GUESS, solver=jaxfr.Local(), engine="xla"),
        "`Multistart()`, with no guess": mapped(solver=jaxfr.Multistart()),
    }
    ends, first = zip(*map(_cold, methods.values()), strict=True)
    each = [a / len(b) for a, b in zip(warm_seconds(*methods.values(), repeats=3), ends, strict=True)]
    widths = ends[0][:, 1:] - ends[0][:, :1]
    rows = [
        [
            name,
            cold * FITS / len(found),
            f"{np.mean((found[:, 0] <= TRUE) & (found[:, 1] >= TRUE)):.1%}",
            f"{np.max(abs(found - ends[0][: len(found)]) / (widths[: len(found)] / 2)):.2%}",
            1e3 * seconds,
            min(each[:2]) / seconds,
        ]
        for name, found, seconds, cold in zip(methods, ends, each, first, strict=True)
    ]
    header = ["Cover the truth", "Furthest from MINOS", "Again, ms a fit", "Speed ÷ quicker peer's"]
    return table(["Method", f"First {FITS:,} fits, s", *header], rows)


def peak(t: Any, height: Any, place: Any, width: Any, floor: Any, slope: Any) -> Any:
    return height * jnp.exp(-0.5 * ((t - place) / width) ** 2) + floor + slope * t


def _local_fits(model: Callable[..., Any], true: np.ndarray) -> list[list[Any]]:
    random = np.random.default_rng(0)
    data = jnp.asarray(random.normal(model(T, *true), SIGMA, (FITS, len(T))))
    guesses = jnp.asarray(true * random.uniform(1 - OFF, 1 + OFF, (FITS, len(true))))

    def residual(x: jax.Array, y: jax.Array) -> jax.Array:
        return model(T, *x) - y

    def ours(y: jax.Array, guess: jax.Array) -> jax.Array:
        return jaxfr.least_squares(residual, -np.inf, np.inf, args=(y,), x0=guess, solver=jaxfr.Local()).fun

    def theirs(linear: Any, steps: int, y: jax.Array, guess: jax.Array) -> jax.Array:
        solver = optimistix.LevenbergMarquardt(rtol=TOLERANCE, atol=TOLERANCE, linear_solver=linear)
        found = optimistix.least_squares(residual, solver, guess, y, max_steps=steps, throw=False)
        return jnp.sum(residual(found.value, y) ** 2)

    def batch(solve: Callable[..., jax.Array]) -> Callable[[], jax.Array]:
        return functools.partial(jax.jit(jax.vmap(solve)), data, guesses)

    methods = {"`Local()`": batch(ours)}
    targets = (1 + SLACK) * np.fmin(
        methods["`Local()`"](), batch(functools.partial(theirs, lineax.QR(), STEPS[-1]))()
    )
    for name, linear in {"QR": lineax.QR(), "Cholesky": lineax.Normal(lineax.Cholesky())}.items():
        for steps in STEPS:
            work = batch(functools.partial(theirs, linear, steps))
            if np.mean(work() <= targets) >= ENOUGH:
                break
        methods[f"Optimistix, {name}, {steps} steps"] = work
    seconds = warm_seconds(*methods.values(), repeats=15)
    return [
        [
            model.__name__,
            name,
            f"{np.mean(work() <= targets):.1%}",
            1e6 * each / FITS,
            min(seconds[1:]) / each,
        ]
        for (name, work), each in zip(methods.items(), seconds, strict=True)
    ]


def measure() -> str:
    rows = _local_fits(decay, TRUE) + _local_fits(peak, np.array([3.0, 2.0, 0.4, 0.5, 0.2]))
    local = table(["Model", "Method", "Solved", "µs a fit", "Speed ÷ quicker peer's"], rows)
    return "\n".join([coverage.measure(), _intervals(), local])
