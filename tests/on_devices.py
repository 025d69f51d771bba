"""Checks that need a process of their own, because they set up JAX's devices."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxfr
from tests.helpers import MULTISTART, SMALL_PBFRM, Watched, bowl, ripples


def solve(fun=ripples, centre=1.0, **options):
    return jaxfr.minimize(fun, np.full(3, -4.0), 4, args=(centre,), **options)


def four_devices():
    jax.config.update("jax_num_cpu_devices", 4)
    explicit, auto = jax.make_mesh((4,), ("p",)), jax.make_mesh((2, 2), ("a", "b"), (AxisType.Auto,) * 2)
    for solver, mesh, budget in [(SMALL_PBFRM, explicit, 3000), (jaxfr.Memetic(lanes=5), auto, 400)]:
        watched = Watched(ripples)
        spread = solve(watched, solver=solver, mesh=mesh, max_evals=budget)
        alone = solve(solver=solver, max_evals=budget, engine="xla")
        assert spread.nfev == len(watched.points) == alone.nfev
        np.testing.assert_allclose(spread.x, alone.x, atol=1e-6)
    slope = jax.grad(lambda centre: solve(centre=centre, solver=SMALL_PBFRM, mesh=explicit).x.sum())(1.0)
    np.testing.assert_allclose(slope, 3)

    # With several devices, a batch runs in lockstep: the form that a GPU gets.
    centres = np.array([-1, 0, 1, 2, 3, 0.5, np.nan, 1.5])
    for mesh, axis in [(explicit, "p"), (auto, ("a", "b"))]:
        sharded = jax.device_put(centres, NamedSharding(mesh, PartitionSpec(axis)))
        batch = jax.jit(jax.vmap(lambda centre: solve(centre=centre, solver=MULTISTART)))(sharded)
        assert len(batch.x.sharding.device_set) == 4 and not batch.x.sharding.is_fully_replicated
        assert np.asarray(batch.success).tolist() == np.isfinite(centres).tolist()
        assert not np.any(np.abs(np.asarray(batch.x) - centres[:, None]) > 1e-6)

    def fit(centre, **options):
        found = jaxfr.least_squares(
            lambda x: x - centre + np.array([-1, 1]), -4, 4, solver=MULTISTART, **options
        )
        return found.x + found.stderr

    with jax.set_mesh(explicit):
        fits = jax.jit(jax.vmap(fit))(jax.device_put(np.arange(4.0), PartitionSpec("p")))
    np.testing.assert_allclose(fits, [1, 2, 3, 4], atol=1e-6)
    ball, outside = jaxfr.Constraint(lambda x, centre: x @ x, upper=3.0), np.arange(2.0, 6)
    design = jax.vmap(lambda c: solve(bowl, c, solver=MULTISTART, constraints=ball).multipliers[0])
    multipliers = jax.jit(design)(jax.device_put(outside, NamedSharding(explicit, PartitionSpec("p"))))
    np.testing.assert_allclose(multipliers, outside - 1, atol=1e-5)
    held = fit(3.0, mesh=explicit, constraints=jaxfr.Constraint(lambda x: x, upper=1.0))
    np.testing.assert_allclose(held, 1, atol=1e-6)


def one_of_two_processes(port, rank, path):
    jax.distributed.initialize(
        f"127.0.0.1:{port}", 2, int(rank), coordinator_bind_address=f"127.0.0.1:{port}"
    )
    mesh = jax.make_mesh((2,), ("p",))
    first, resumed = (solve(mesh=mesh, checkpoint=path, max_evals=budget) for budget in (200, 600))
    unbroken = solve(mesh=mesh, max_evals=600)
    assert first.nfev < resumed.nfev == unbroken.nfev and jnp.array_equal(
        resumed.population, unbroken.population
    )
    print("answer", float(resumed.fun), int(resumed.nfev))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    globals()[sys.argv[1]](*sys.argv[2:])
    print("passed")
