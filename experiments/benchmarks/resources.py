"""How time and memory grow, and what chunks and devices buy.

The parts that limit a process or set up CPU devices run this module again, in a process of their own.
"""

import functools
import math
import os
import re
import resource
import subprocess
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxfr
from experiments.benchmarks.timing import compiled, warm_seconds
from experiments.report import table

MEMORY_CAP = 2 * 2**30
SOLVERS = {"PBFRM": jaxfr.PBFRM(generations=2), "Memetic": jaxfr.Memetic()}


def _rastrigin(n: int, key: Any, **options: Any) -> jaxfr.Result:
    problem = jaxfr.problems.get("rastrigin", n, shift=0)
    return jaxfr.minimize(problem.fun, problem.lower, problem.upper, key=key, **options)


def _growth(name: str, sizes: list[int], make: Callable[[int], Any]) -> list[Any]:
    seconds, megabytes = [], []
    for size in sizes:
        program = compiled(make(size), 0)[0]
        usage = program.memory_analysis()
        seconds += warm_seconds(functools.partial(program, 0), repeats=1 if size >= 100_000 else 3)
        megabytes.append((usage.temp_size_in_bytes + usage.output_size_in_bytes) / 1e6)
    return [name, *(", ".join(f"{value:.3g}" for value in row) for row in (seconds, megabytes))]


def growth() -> str:
    def batch(size: int) -> Any:
        return lambda key: jax.vmap(lambda key: _rastrigin(10, key, max_evals=2000))(key + jnp.arange(size))

    def population(size: int) -> Any:
        return functools.partial(_rastrigin, 10, solver=jaxfr.PBFRM(size, stop=jaxfr.Stopping(max_iter=2)))

    rows = [
        _growth("Batch of 10, 100, 1,000", [10, 100, 1000], batch),
        _growth("PBFRM population of 10, 100, 1,000", [10, 100, 1000], population),
        _growth(
            "n = 1,000, 10,000, 100,000",
            [10**3, 10**4, 10**5],
            lambda n: lambda k: _rastrigin(n, k, max_evals=1500),
        ),
    ]
    return table(["Size", "Seconds", "Memory, MB"], rows)


def under_a_memory_cap(chunk_size: str) -> None:
    """A regression on 1.5 million rows: 300 candidates at once need 3.6 GB of residuals."""
    features = np.random.default_rng(0).normal(size=(1_500_000, 4))

    def loss(w: jax.Array, features: jax.Array) -> jax.Array:
        return jnp.mean(jnp.abs(jnp.diff(features @ (w - 0.5))))

    solver = jaxfr.PBFRM(generations=0, stop=jaxfr.Stopping(max_iter=1))
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_CAP, MEMORY_CAP))
    try:
        jaxfr.minimize(loss, [-1] * 4, 1, args=(features,), solver=solver, chunk_size=int(chunk_size) or None)
        print("passes")
    except (jax.errors.JaxRuntimeError, MemoryError, ValueError) as error:
        print("runs out of memory" if "memory" in str(error).lower() else repr(error))


def _pendulum(x: jax.Array) -> jax.Array:
    """A costly objective: 4,000 steps of a simulation."""

    def step(state: Any, _: None) -> Any:
        speed = state[1] - 0.01 * (x[0] * jnp.sin(state[0]) + x[1] * state[1])
        return (state[0] + 0.01 * speed, speed), None

    return (jax.lax.scan(step, (x[2], x[3]), length=4000)[0][0] - 0.1) ** 2


def on_cores(count: str, name: str) -> None:
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(count)])
    jax.config.update("jax_num_cpu_devices", int(count))
    mesh = jax.make_mesh((2,), ("p",)) if count == "2" else None
    options = {"solver": SOLVERS[name], "mesh": mesh, "max_evals": 4000, "engine": "xla"}
    print(warm_seconds(lambda: jaxfr.minimize(_pendulum, [0] * 4, 1, **options), repeats=3)[0])


def exchanged(devices: str) -> None:
    """The bytes that each device receives in an iteration of PBFRM, at n=100 and 10 chromosomes each."""
    jax.config.update("jax_num_cpu_devices", int(devices))
    options = {"mesh": jax.make_mesh((int(devices),), ("p",)), "solver": jaxfr.PBFRM(10 * int(devices))}
    code = jax.jit(functools.partial(_rastrigin, 100, **options)).lower(0).as_text()
    gathers = re.findall(r"all_gather.*-> tensor<([\dx]+)x[a-z]+(\d+)>", code)
    print(sum(math.prod(map(int, shape.split("x"))) * max(int(bits) // 8, 1) for shape, bits in gathers))


def _apart(function: Callable[..., None], *arguments: Any) -> str:
    command = [sys.executable, "-m", __spec__.name, function.__name__, *map(str, arguments)]
    environment = {**os.environ, "JAX_PLATFORMS": "cpu"}
    return subprocess.run(
        command, env=environment, stdout=subprocess.PIPE, text=True, check=True
    ).stdout.strip()


def measure() -> str:
    chunks = [[size or "default", _apart(under_a_memory_cap, size)] for size in (300, 0)]
    times = {name: [float(_apart(on_cores, count, name)) for count in (1, 2)] for name in SOLVERS}
    speed_ups = [[name, one, two, one / two] for name, (one, two) in times.items()]
    return "\n".join(
        [
            growth(),
            table(["`chunk_size`", "Under a cap of 2 GiB"], chunks),
            table(["Solver", "One core, s", "Two devices on two cores, s", "Speed-up"], speed_ups),
            table(["Devices", "Bytes received by each"], [[d, float(_apart(exchanged, d))] for d in (2, 64)]),
        ]
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    globals()[sys.argv[1]](*sys.argv[2:])
