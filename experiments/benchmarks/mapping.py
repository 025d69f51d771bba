"""`jaxfr.map` on fits of a Gaussian spot: what cores buy, what its comforts cost, and how it grows.

Each part runs this module again in a process of its own, to limit its cores or to measure its memory.
"""

import contextlib
import functools
import io
import json
import os
import resource
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxfr
from experiments.benchmarks.timing import timed, warm_seconds
from experiments.report import table

SIDE = 7  # pixels
NOISE = 2.0  # beside heights of 50 to 150
PIXELS = np.indices((SIDE, SIDE), float).reshape(2, -1)
# The height, the centre's row and column, the width and the background.
LOWER, UPPER = np.array([0, 0, 0, 0.5, 0]), np.array([300, SIDE - 1, SIDE - 1, 3, 50])
TRUE_LOWER, TRUE_UPPER = np.array([50, 2, 2, 0.9, 5]), np.array([150, 4, 4, 1.5, 20])
WRITTEN_AT_ONCE = 10_000  # spots, so that the stack is never in memory


def spot(pixels: Any, height: Any, row: Any, column: Any, width: Any, background: Any) -> jax.Array:
    squared_distance = (pixels[0] - row) ** 2 + (pixels[1] - column) ** 2
    return background + height * jnp.exp(-squared_distance / (2 * width**2))


def fit(image: jax.Array) -> tuple[jax.Array, jax.Array]:
    result = jaxfr.curve_fit(spot, PIXELS, image, LOWER, UPPER, solver=jaxfr.Multistart())
    return result.x, result.stderr


class Stack:
    """Rows read from a file. The pages of a memmap would count as the process's memory."""

    dtype = np.dtype(float)

    def __init__(self, path: str, count: int) -> None:
        self.path, self.shape = path, (count, SIDE**2)

    def __getitem__(self, rows: slice) -> np.ndarray:
        start, stop, _ = rows.indices(self.shape[0])
        offset = start * SIDE**2 * self.dtype.itemsize
        return np.fromfile(self.path, self.dtype, (stop - start) * SIDE**2, offset=offset).reshape(
            -1, SIDE**2
        )


def _truth(count: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(TRUE_LOWER, TRUE_UPPER, (count, len(LOWER)))


def _write_spots(path: Path, count: int) -> None:
    truth, noise = _truth(count), np.random.default_rng(1)
    with open(path, "wb") as file:
        for start in range(0, count, WRITTEN_AT_ONCE):
            clean = np.asarray(spot(PIXELS, *truth[start : start + WRITTEN_AT_ONCE].T[..., None]), float)
            noise.normal(clean, NOISE).tofile(file)


def _map_with_comforts(images: Any) -> Any:
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        return jaxfr.map(fit, images, progress=True, checkpoint=Path(folder, "spots.map"))


def on_cores(path: str, count: int, cores: int) -> list[float]:
    """The seconds of map and of jit(vmap), both compiled. Map's include the tracing of each call."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    images, plain = Stack(path, count)[:], jax.jit(jax.vmap(fit))
    works = [lambda: _map_with_comforts(images), *([lambda: plain(images)] if cores == 1 else [])]
    return warm_seconds(*works, repeats=1)


def from_a_file(path: str, count: int, warm_up: int) -> list[float]:
    """Seconds, peak and results' megabytes, and the share of true values within one error bar."""
    _map_with_comforts(Stack(path, warm_up))
    (x, stderr), seconds = timed(_map_with_comforts, Stack(path, count))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
    covered = float(np.mean(np.abs(x - _truth(count)) <= stderr))
    return [seconds, peak, (x.nbytes + stderr.nbytes) / 1e6, covered]


def _apart(function: Callable[..., list[float]], *arguments: Any) -> list[float]:
    command = [sys.executable, "-m", __spec__.name, function.__name__, json.dumps(arguments)]
    environment = {**os.environ, "JAX_PLATFORMS": "cpu"}
    return json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout)


def measure(compared: int = 50_000, counts: tuple[int, ...] = (100_000, 1_000_000), turns: int = 5) -> str:
    """One core and two take turns, so that drift in the machine's speed hits both alike."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "spots")
        _write_spots(path, max(compared, *counts))
        apart = functools.partial(_apart, on_cores, str(path), compared)
        one, plain, two = np.median([apart(1) + apart(2) for _ in range(turns)], axis=0).tolist()
        growth = [[f"{n:,}", *_apart(from_a_file, str(path), n, compared)] for n in counts]
    times = [
        ["`jit(vmap(fit))` on one core", plain, 1.0, one / plain],
        ["`map` on one core", one, one / plain, 1.0],
        ["`map` on two cores", two, two / plain, one / two],
    ]
    return "\n".join(
        [
            table(
                [f"{compared:,} spots", "Seconds", "Of `vmap`'s time", "Speed-up on one-core `map`"], times
            ),
            table(["Spots", "Seconds", "Peak memory, MB", "Results, MB", "Within one error bar"], growth),
        ]
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
