"""Batches of small global fits. jaxfr has no settings; each peer climbs a ladder until 99% are solved."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from scipy.stats import qmc

import jaxfr
from experiments import peers
from experiments.benchmarks.timing import compiled, timed
from experiments.fits import FAMILIES, Fits
from experiments.report import table

FITS, ENOUGH = 512, 0.99
EVOLVED = 100  # evosax is so slow that it gets only the first of them
TIMED_SECONDS = 1  # a method repeats for this long, and its quickest pass counts
# By cost: the points screened, the descents and their steps; and evosax's population and generations.
SCREENINGS = [(128, 1, 12), (512, 2, 12), (512, 2, 25), (1024, 4, 20), (1024, 8, 20), (2048, 32, 25)]
EVOLUTIONS = [(32, 80), (64, 120), (128, 240)]


class Rung(NamedTuple):
    settings: str
    solved: float  # a share
    seconds: float  # for one fit
    compile_seconds: float
    first_seconds: float  # until all the fits are first answered


def rung_of(settings: str, lowest: Callable[[jax.Array], jax.Array], fits: Fits, count: int = FITS) -> Rung:
    """`lowest` gives the sum of squares that a method reaches on one row of data."""
    program, compile_seconds = compiled(jax.vmap(lowest), fits.data[:count])
    passes: list[float] = []
    while sum(passes) < TIMED_SECONDS:
        values, seconds = timed(program, fits.data[:count])
        passes.append(seconds)
    solved, each = float(np.mean(values <= fits.targets[:count])), min(passes) / count
    return Rung(settings, solved, each, compile_seconds, compile_seconds + FITS * each)


def _with_no_jit(lowest: Callable[[jax.Array], jax.Array], fits: Fits) -> Rung:
    """Our first answer needs no jit, and comes from the host. The lower of the two shares solved counts."""
    jax.clear_caches()
    values, seconds = timed(jax.vmap(lowest), fits.data)
    rung = rung_of("", lowest, fits)
    return rung._replace(
        solved=min(rung.solved, float(np.mean(values <= fits.targets))), first_seconds=seconds
    )


def first_good(ladder: Iterable[Rung]) -> Rung:
    for rung in ladder:
        if rung.solved >= ENOUGH:
            break
    return rung


def screened_optimistix(fits: Fits, points: int, descents: int, steps: int, observed: jax.Array) -> jax.Array:
    """Levenberg-Marquardt from the best few points of a Sobol design; on a log scale, over decades."""
    cube = jnp.asarray(qmc.Sobol(len(fits.lower), rng=0).random(points))

    logs = (fits.lower > 0) & (fits.upper >= 100 * fits.lower)
    low, high = (np.log(end, out=end.copy(), where=logs) for end in (fits.lower, fits.upper))

    def residual(u: jax.Array, _: None = None) -> jax.Array:
        x = low + u * (high - low)
        return fits.residual(
            jnp.where(logs, jnp.exp(jnp.where(logs, x, 0)), x) if logs.any() else x, observed
        )

    def loss(u: jax.Array) -> jax.Array:
        return jnp.sum(residual(u) ** 2)

    def descend(u: jax.Array) -> jax.Array:
        solver = optimistix.LevenbergMarquardt(rtol=1e-6, atol=1e-6)
        return loss(
            jnp.clip(optimistix.least_squares(residual, solver, u, max_steps=steps, throw=False).value, 0, 1)
        )

    # XLA's top_k is quick only in float32.
    best = jax.lax.top_k(-jax.vmap(loss)(cube).astype(np.float32), descents)[1]
    return jnp.nanmin(jax.vmap(descend)(cube[best]))


def _ours(
    call: Callable[..., jaxfr.Result], fun: Any, solver: Any, fits: Fits, observed: jax.Array
) -> jax.Array:
    return call(fun, fits.lower, fits.upper, args=(observed,), solver=solver).fun


def _family(name: str, fits: Fits) -> list[list[Any]]:
    evolve = functools.partial(peers.evosax_de, peers.Scaled(fits.loss, fits.lower, fits.upper))
    rivals = {
        "Optimistix, screened": first_good(
            rung_of(
                "{} points, {} × {} steps".format(*s), functools.partial(screened_optimistix, fits, *s), fits
            )
            for s in SCREENINGS
        ),
        "evosax DE": first_good(
            rung_of("{} × {}".format(*s), functools.partial(evolve, *s, 0), fits, EVOLVED) for s in EVOLUTIONS
        ),
    }
    found = {
        f"`{call.__name__}`": (call, fun)
        for call, fun in [(jaxfr.minimize, fits.loss), (jaxfr.least_squares, fits.residual)]
    }
    rungs = {
        f"{label}, {type(solver).__name__}": _with_no_jit(functools.partial(_ours, *way, solver, fits), fits)
        for solver in (jaxfr.Multistart(), jaxfr.Memetic())
        for label, way in found.items()
    } | rivals
    fastest = min(rung.seconds for rung in rivals.values())
    return [
        [
            name,
            method,
            rung.settings,
            f"{rung.solved:.1%}",
            rung.first_seconds,
            1e3 * rung.seconds,
            fastest / rung.seconds,
            rung.compile_seconds,
        ]
        for method, rung in rungs.items()
    ]


def measure() -> str:
    rows = [row for name, family in FAMILIES.items() for row in _family(name, family(FITS))]
    return table(
        [
            "Family",
            "Method",
            "Settings",
            "Solved",
            "First answer, s",
            "Warm, ms a fit",
            "Speed ÷ quicker peer's",
            "Compile, s",
        ],
        rows,
    )
