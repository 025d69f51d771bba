"""Runs of `jaxfr.map` that need a process of their own: to be killed, or to set up JAX's devices."""

import os
import resource
import signal
import sys
import threading
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfr
from jaxfr._src.mapping import sizes
from tests.helpers import assert_same, bowl

SEEDS = np.linspace(0.1, 0.9, 4001)


def chaos(seed, steps=20_000):
    """The logistic map, in which any change of rounding changes the answer."""
    return jax.lax.fori_loop(0, steps, lambda _, x: 3.9 * x * (1 - x) + 1e-9 * jnp.sin(x), seed)


def to_be_killed(path, cores):
    sizes.usable_cores = lambda: int(cores)
    np.save(f"{path}.npy", jaxfr.map(chaos, SEEDS, checkpoint=path))


def interrupted(path):
    """The second member would take years."""

    def interrupt():
        while not (os.path.exists(path) and len(Path(path).read_bytes().partition(b"\n")[2])):
            time.sleep(0.01)
        os.kill(os.getpid(), signal.SIGINT)

    signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=interrupt, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        jaxfr.map(chaos, SEEDS[:2], np.array([1, 10**16]), checkpoint=path)


def on_a_full_disk(path):
    jaxfr.map(jnp.negative, SEEDS)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, limits[1]))
    with pytest.raises(OSError, match=r"Cannot write .* intact"):
        jaxfr.map(jnp.negative, SEEDS, checkpoint=path)
    resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def four_devices(path):
    jax.config.update("jax_num_cpu_devices", 4)
    mesh, centres = jax.make_mesh((2, 2), ("a", "b")), np.linspace(-3, 3, 11)

    def descend(centre):
        return jaxfr.minimize(bowl, [-4], 4, args=(centre,), solver=jaxfr.FletcherReeves()).x[0]

    np.testing.assert_allclose(jaxfr.map(descend, centres, mesh=mesh, block_size=2), centres, atol=1e-4)
    assert set(jaxfr.map(lambda _: jax.lax.axis_index("blocks"), centres, mesh=mesh)) == {0, 1, 2, 3}
    table, keys = jnp.arange(3.0), jax.random.split(jax.random.key(0), 12)

    def draw(key):
        return jax.random.uniform(key) + table

    expected = jaxfr.map(draw, keys, checkpoint=path)
    os.truncate(path, os.path.getsize(path) - 100)
    sharded = jax.device_put(keys, jax.NamedSharding(mesh, jax.P("a")))
    with jax.set_mesh(mesh):
        assert_same(jaxfr.map(draw, sharded, mesh=mesh, checkpoint=path), expected)
        assert_same(jaxfr.map(draw, sharded), expected)


def one_of_two_processes(port, rank, path):
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
    mesh, seen, broken = jax.make_mesh((2,), ("p",)), [], {70}
    sizes.usable_cores = lambda: 1 + int(rank)

    def negate(x):
        if broken & set(x.tolist()):
            raise ValueError("a broken member")
        seen.extend(x.tolist())
        return -x

    def solve(x):
        return jax.pure_callback(negate, x, x, vmap_method="expand_dims") / 7

    members = np.arange(101)
    with pytest.raises(Exception, match=r"a broken member|failed in process"):
        jaxfr.map(solve, members, mesh=mesh, checkpoint=path, block_size=2)
    broken.clear(), seen.clear()
    np.testing.assert_allclose(
        jaxfr.map(solve, members, mesh=mesh, checkpoint=path), -members / 7, rtol=1e-15
    )
    print("ran", *set(seen))
    with pytest.raises(ValueError, match="disagree"):
        jaxfr.map(jnp.negative, members[int(rank) :], mesh=mesh)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    globals()[sys.argv[1]](*sys.argv[2:])
