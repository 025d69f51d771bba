"""Fresh starts, which owe nothing to what has been found: random ones, and the winners of heats.

A heat is an even design, shifted at random and screened by value alone. Its points depend only on
the key and the box, so members of a batch that share those also share the model's values there.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.engine.objective import Objective
from jaxfr._src.engine.tally import Tally
from jaxfr._src.problem.box import Box

LOG_SHARE = 0.5  # of starts are log-uniform where a range spans decades, since either scale may be meant
LOG_SHARE_FROM_ZERO = 0.1  # a range that ends at zero is less often meant so
SMALLEST_FROM_ZERO = 1e-6  # and has no smallest size, so this share of its width stands in
FIRST_REACH = 4**4  # on an open side, starts lie up to this many times max(|x0|, 1) from the guess,
REACH_GROWTH, MOST_GROWTHS = 4, 10  # and this much further on each of the first restarts
EXTRAS = 2  # a start takes two uniform numbers beyond its coordinates: for its scale and its reach


def uniforms(key: jax.Array, rows: int, objective: Objective, extras: int = EXTRAS) -> jax.Array:
    """Shape (rows, n + extras). One flat float32 draw compiles three times as fast as any other."""
    flat = jax.random.uniform(key, (rows * (objective.n + extras),), jnp.float32)
    return jax.lax.optimization_barrier(flat).reshape(rows, -1).astype(objective.dtype)


def reach(objective: Objective, restarts: jax.Array) -> jax.Array | float:
    """A box with no guess has no open side, so its designs need not depend on the search's progress."""
    if objective.box.guess is None:
        return FIRST_REACH
    return FIRST_REACH * REACH_GROWTH ** jnp.minimum(restarts, MOST_GROWTHS).astype(objective.dtype)


def place(box: Box, u: jax.Array, reach: jax.Array | float = FIRST_REACH) -> jax.Array:
    """The points of the box for rows of n + EXTRAS uniform numbers."""
    fraction, scale, growth = u[..., :-EXTRAS], u[..., -2:-1], reach ** u[..., -1:]
    lower, upper = box.region(growth)
    near, far = jnp.where(lower >= 0, lower, upper), jnp.where(lower >= 0, upper, lower)
    by_log = jnp.where(near == 0, scale < LOG_SHARE_FROM_ZERO, (scale < LOG_SHARE) & (box.log_range != 0))
    log_ratio = jnp.log(jnp.where(near == 0, SMALLEST_FROM_ZERO, near / far))
    x = jnp.where(by_log, far * jnp.exp(fraction * log_ratio), box.between(lower, upper, fraction))
    return box.rounded(box.clip(x))


def screen(
    objective: Objective, tally: Tally, shifts: jax.Array, size: int, reach: jax.Array | float = FIRST_REACH
) -> tuple[Tally, jax.Array]:
    """Run a heat of `size` points, a prime number, for each row of `shifts`. Returns the winners."""
    u = _lattice(size, shifts.shape[1]).astype(shifts.dtype) + shifts[:, None]
    points = jax.lax.optimization_barrier(place(objective.box, u - jnp.floor(u), reach))
    tally, values = objective.values(tally, points.reshape(-1, objective.n))
    return tally, points[np.arange(len(points)), jnp.argmin(values.reshape(-1, size), axis=1)]


@functools.lru_cache(32)
def _lattice(size: int, dimensions: int) -> np.ndarray:
    """The Korobov lattice in the unit cube whose nearest points are furthest apart.

    It covers as evenly as a Sobol design, without the second that importing `scipy.stats` takes.
    """
    multiples = np.arange(size)[:, None]

    def points(base: int) -> np.ndarray:
        return multiples * np.array([pow(base, power, size) for power in range(dimensions)]) % size / size

    def spacing(lattice: np.ndarray) -> float:
        return np.sum(np.minimum(lattice, 1 - lattice)[1:] ** 2, axis=1).min()

    return max(map(points, range(2, size // 2)), key=spacing)
