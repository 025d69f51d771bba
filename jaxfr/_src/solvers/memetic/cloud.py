"""A scout that needs no gradient: a Gaussian cloud that learns its own place, size and shape.

It is the matrix-adaptation evolution strategy (Beyer and Sendhoff, 2017), which behaves like
CMA-ES and needs no decomposition. At large n the cloud stays round, so that its cost is linear.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.core.objective import Objective
from jaxfr._src.core.tally import Tally
from jaxfr._src.descent.directions import dot
from jaxfr._src.genetic.ranking import ranks

BATCH = 32
SHAPED_UP_TO = 40
FIRST_SIZE, WIDE = 0.25, 0.08

_WEIGHTS = np.maximum(np.log((BATCH + 1) / 2) - np.log(np.arange(1, BATCH + 1)), 0)
_WEIGHTS /= _WEIGHTS.sum()
_MASS = float(1 / np.sum(_WEIGHTS**2))  # how many points the weighted mean is worth


class Cloud(NamedTuple):
    """In the unit cube. A size of zero means that the next generation begins a new cloud."""

    mean: jax.Array
    size: jax.Array
    shape: jax.Array | None  # (n, n)
    path: jax.Array
    best: jax.Array  # the lowest median of a generation
    idle: jax.Array  # generations since that fell
    local: jax.Array  # whether it began at the leader


def start(x: jax.Array) -> Cloud:
    zero = jnp.zeros((), x.dtype)
    shape = jnp.eye(len(x), dtype=x.dtype) if len(x) <= SHAPED_UP_TO else None
    return Cloud(
        jnp.zeros_like(x), zero, shape, jnp.zeros_like(x), zero + jnp.inf, jnp.int32(0), jnp.zeros((), bool)
    )


def _mirrored(u: jax.Array) -> jax.Array:
    return 1 - jnp.abs(1 - u % 2)


def advance(
    objective: Objective, tally: Tally, cloud: Cloud, leader: jax.Array, u: jax.Array
) -> tuple[Tally, Cloud, jax.Array, jax.Array, jax.Array]:
    """Take one generation, with (BATCH, n) uniform numbers.

    Returns too whether the generation's best point is a lead, that point, and its value.
    """
    n, u = objective.n, u
    # Half the clouds begin wide and anywhere, and half small, round the population's leader.
    box, near_best = objective.box, u[1, 0] < 0.5
    best_place = jnp.where(box.scale > 0, jnp.clip((leader - box.region()[0]) / box.scale, 0, 1), 0)
    first_size = jnp.where(near_best, 0.1 * 0.1 ** u[2, 0], FIRST_SIZE)
    new = start(u[0])._replace(mean=jnp.where(near_best, best_place, u[0]), size=first_size, local=near_best)
    mean, size, shape, path, best, idle, local = jax.tree.map(
        lambda a, b: jnp.where(cloud.size == 0, a, b), new, cloud
    )
    eps = jnp.finfo(u.dtype).eps
    z = 2**0.5 * jax.lax.erf_inv((2 * u - 1) * (1 - eps))
    steps = z if shape is None else dot(z[:, None], shape)
    points = box.at(_mirrored(mean + size * steps))
    tally, values = objective.values(tally, points)
    rank = ranks(values)
    weights = jnp.asarray(_WEIGHTS, u.dtype)[rank][:, None]

    path_rate = (_MASS + 2) / (n + _MASS + 5)
    mean = mean + size * jnp.sum(weights * steps, axis=0)
    path = (1 - path_rate) * path + (_MASS * path_rate * (2 - path_rate)) ** 0.5 * jnp.sum(
        weights * z, axis=0
    )
    if shape is not None:
        one = 2 / ((n + 1.3) ** 2 + _MASS)
        many = min(1 - one, 2 * (_MASS - 2 + 1 / _MASS) / ((n + 2) ** 2 + _MASS))
        pull = one * dot(shape, path)[:, None] * path
        pull += many * jnp.sum((weights * steps)[:, :, None] * z[:, None], axis=0)
        shape = (1 - (one + many) / 2) * shape + pull / 2
    size = jnp.minimum(size * jnp.exp(path_rate / 2 * (jnp.sum(path**2) / n - 1)), 1e3)

    median = jnp.sum(jnp.where(rank == BATCH // 2, values, 0))
    idle = jnp.where(median < best, 0, idle + 1)
    level = median - jnp.min(values) <= 1e-3 * (median - tally.fun)
    over = level | (idle > 30 + n) | ~(size * jnp.max(jnp.abs(steps)) > 16 * eps)
    cloud = Cloud(mean, jnp.where(over, 0, size), shape, path, jnp.minimum(best, median), idle, local)
    # The best of a wide generation is a far better start than a random point, for 32 values.
    has_lead = over | ((size > WIDE) & (shape is not None))
    return tally, cloud, has_lead, points[jnp.argmin(values)], jnp.min(values)
