"""A thousand small global fits. Each method climbs a ladder of settings until 99% are solved."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxfr
from experiments import peers
from experiments.benchmarks.timing import compiled, timed, warm_seconds
from experiments.report import table
from experiments.suites import Ringdowns

FITS, SLOW_FITS = 1000, 100  # the peers, which are slower, get the first 100 (jaxopt: 25)


class Rung(NamedTuple):
    settings: str
    solved: float  # a share
    work: Callable[[], Any]  # does `count` fits
    count: int
    seconds: float  # that the work took
    compile_seconds: float = np.nan


def _batched(settings: str, fit: Callable[..., Any], fits: Ringdowns, count: int) -> Rung:
    inputs = np.arange(count), fits.data[:count]
    program, compile_seconds = compiled(jax.vmap(fit), *inputs)
    values, seconds = timed(program, *inputs)
    solved = np.count_nonzero(values <= fits.targets[:count]) / count
    return Rung(settings, solved, lambda: program(*inputs), count, seconds, compile_seconds)


def _in_python(peer: Callable[..., None], scaled: peers.Scaled, fits: Ringdowns) -> Rung:
    """No fit is told its target. So the budget is the least that would solve 99%, found with them."""

    def run(i: int, target: float, cap: float) -> peers.Meter:
        meter = peers.Meter(scaled, target, cap, seconds=5, args=(jax.device_put(fits.data[i]),))
        meter.run(peer, i)
        return meter

    meters = [run(i, fits.targets[i], np.inf) for i in range(SLOW_FITS)]
    cap = np.quantile([meter.cost for meter in meters], 0.99, method="inverted_cdf")
    solved = sum(meter.solved and meter.cost <= cap for meter in meters) / len(meters)

    def work() -> None:
        for i in range(10):
            run(i, -np.inf, cap)

    return Rung(f"cost {cap:,}", solved, work, 10, timed(work)[1])


def _first_good(ladder: Iterator[Rung]) -> Rung:
    for rung in ladder:
        if rung.solved >= 0.99:
            break
    return rung


def measure() -> str:
    fits = Ringdowns(FITS)
    scaled = peers.Scaled(fits.loss, fits.lower, fits.upper)

    def ours(max_evals: int | None, key: jax.Array, data: jax.Array) -> jax.Array:
        return jaxfr.minimize(
            fits.loss, fits.lower, fits.upper, args=(data,), key=key, max_evals=max_evals
        ).fun

    def descents(starts: int, key: jax.Array, data: jax.Array) -> jax.Array:
        return peers.jaxopt_starts(scaled, starts, 60, key, data)[0]

    evolutions = [(24, 60), (32, 60), (24, 80), (32, 80), (48, 80), (64, 80), (64, 120)]
    ladders = {
        "jaxfr": (
            _batched(f"max_evals={m}", functools.partial(ours, m), fits, FITS) for m in range(350, 1300, 25)
        ),
        "jaxfr, defaults": iter([_batched("", functools.partial(ours, None), fits, FITS)]),
        "evosax DE": (
            _batched(
                f"{size} × {rounds}",
                functools.partial(peers.evosax_de, scaled, size, rounds),
                fits,
                SLOW_FITS,
            )
            for size, rounds in evolutions
        ),
        "jaxopt L-BFGS-B": (
            _batched(f"{starts} starts", functools.partial(descents, starts), fits, SLOW_FITS // 4)
            for starts in (24, 48)
        ),
    }
    found = {name: _first_good(ladder) for name, ladder in ladders.items()}
    for name in ("multistart L-BFGS-B", "dual annealing", "SciPy DE", "pycma IPOP"):
        found[name] = _in_python(peers.PEERS[name], scaled, fits)
    each = {name: rung.seconds / rung.count for name, rung in found.items()}
    rivals = [name for name, rung in found.items() if "jaxfr" not in name and rung.solved >= 0.98]
    # The machine's speed drifts, so the times that make the headline are taken again, in turns.
    finalists = ["jaxfr", "jaxfr, defaults", *sorted(rivals, key=each.__getitem__)[:2]]
    again = warm_seconds(*(found[name].work for name in finalists), repeats=7)
    each |= {name: seconds / found[name].count for name, seconds in zip(finalists, again, strict=True)}
    fastest = min(each[name] for name in rivals)
    rows = [
        [
            name,
            rung.settings,
            f"{rung.solved:.1%}",
            1e3 * each[name],
            fastest / each[name],
            rung.compile_seconds,
        ]
        for name, rung in found.items()
    ]
    return table(["Method", "Settings", "Solved", "ms a fit", "Speed ÷ fastest peer's", "Compile, s"], rows)
