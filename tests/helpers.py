"""Objectives and solvers that several test files share, so that they share compilations too."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxfr

ROOT = Path(__file__).parents[1]
SMALL_PBFRM = jaxfr.PBFRM(popsize=5, generations=8)
QUICK = jaxfr.FletcherReeves()  # the cheapest to compile, for what does not depend on the solver
MULTISTART = jaxfr.Multistart()
SOLVERS = [
    jaxfr.Memetic(),
    MULTISTART,
    jaxfr.Local(),
    SMALL_PBFRM,
    jaxfr.FletcherReeves(),
    jaxfr.SteepestDescent(),
    jaxfr.HXNUMGA(popsize=20, generations=300),
]


def name_of(solver):
    return type(solver).__name__


def guess_for(solver, x0):
    """The options that give one to the solver that needs it."""
    return {"x0": x0} if isinstance(solver, jaxfr.Local) else {}


def bowl(x, centre):
    return jnp.sum((x - centre) ** 2)


def ripples(x, centre):
    return jnp.sum((x - centre) ** 2 + 1 - jnp.cos(7 * (x - centre)))


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


class Watched:
    """An objective that records every point at which it really runs."""

    def __init__(self, fun):
        self.fun, self.batches = fun, []

    def __call__(self, x, *args):
        def record(points):
            self.batches.append(np.array(points).reshape(-1, x.size))
            return np.zeros(points.shape[:-1], np.float32)

        zero = jax.ShapeDtypeStruct((), np.float32)
        return self.fun(x, *args) + jax.pure_callback(
            record, zero, jax.lax.stop_gradient(x), vmap_method="expand_dims"
        )

    @property
    def points(self):
        return np.concatenate(self.batches)


def assert_same(a, b):
    assert jax.tree.structure(a) == jax.tree.structure(b)
    jax.tree.map(np.testing.assert_array_equal, a, b)


def start_python(*arguments, **environment):
    environment = {**os.environ, "PYTHONPATH": str(ROOT), **environment}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, *map(str, arguments)], env=environment, cwd=ROOT, **pipes)


def output_of(process, seconds=300):
    try:
        out, err = process.communicate(timeout=seconds)
    finally:
        process.kill()
    assert process.returncode == 0, out + err
    return out


def outputs_of_two_processes(module, path):
    """Run the module's `one_of_two_processes` in both ranks, which meet on a free local port."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    processes = [start_python("-m", module, "one_of_two_processes", port, rank, path) for rank in range(2)]
    try:
        return [output_of(process, 200) for process in processes]
    finally:
        for process in processes:
            process.kill()
