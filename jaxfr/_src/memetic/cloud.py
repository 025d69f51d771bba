"""An evolution strategy, for ground where gradients mislead: plateaus, fine roughness and NaN.

It is matrix adaptation (Beyer and Sendhoff, 2017), which behaves like CMA-ES and needs no
decomposition. The learning rates are theirs. At large n it keeps no matrix, so that its cost is linear.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.descent.directions import times
from jaxfr._src.engine.objective import Objective
from jaxfr._src.engine.tally import Tally
from jaxfr._src.paper.ranking import ranks
from jaxfr._src.search.design import uniforms
from jaxfr._src.search.minima import Points
from jaxfr._src.trees import select

OFFSPRING = 32  # about three times CMA-ES's default, which smooths over ripples
SHAPED_UP_TO = 40  # coordinates: beyond, learning a shape takes longer than a run lasts
WIDE = 0.25  # of the range: the first size of a cloud that begins anywhere
NEAR = 0.1  # one that begins at the leader has a size between this and its square
LEVEL = 1e-3  # it has converged when its values spread over this share of their gap to the best
IDLE = 30  # or when its median has not fallen for this many generations, and n more

_WEIGHTS = np.maximum(np.log((OFFSPRING + 1) / 2) - np.log(np.arange(1, OFFSPRING + 1)), 0)
_WEIGHTS /= _WEIGHTS.sum()
_MASS = float(1 / np.sum(_WEIGHTS**2))  # how many points the weighted mean is worth


class Cloud(NamedTuple):
    """A Gaussian in the unit cube. A size of zero means that the next generation begins a new one."""

    mean: jax.Array
    size: jax.Array
    shape: jax.Array | None  # (n, n)
    path: jax.Array
    best: jax.Array  # the lowest median of a generation
    idle: jax.Array  # generations since that fell
    local: jax.Array  # whether it began at the leader

    @staticmethod
    def blank(x: jax.Array) -> "Cloud":
        zero, origin = jnp.zeros((), x.dtype), jnp.zeros_like(x)
        shape = jnp.eye(len(x), dtype=x.dtype) if len(x) <= SHAPED_UP_TO else None
        return Cloud(origin, zero, shape, origin, zero + jnp.inf, jnp.int32(0), zero > 0)


def generation(
    objective: Objective, tally: Tally, cloud: Cloud, leader: jax.Array, key: jax.Array
) -> tuple[Tally, Cloud, Points]:
    """Sample the cloud, and move it towards its better points. Returns too the best of them."""
    box, n, eps = objective.box, objective.n, jnp.finfo(objective.dtype).eps
    u = uniforms(key, OFFSPRING + 1, objective)
    local = u[0, -1] < 0.5
    mean, size = select(local, (box.share(leader), NEAR ** (1 + u[0, -2])), (u[0, :n], jnp.asarray(WIDE)))
    new = Cloud.blank(leader)._replace(mean=mean, size=size, local=local)
    mean, size, shape, path, best, idle, local = select(cloud.size == 0, new, cloud)

    z = jax.lax.optimization_barrier(2**0.5 * jax.lax.erf_inv(2 * jnp.maximum(u[1:, :n], 2**-24) - 1))
    steps = z if shape is None else times(z, shape.T)
    points = box.at(1 - jnp.abs(1 - (mean + size * steps) % 2))  # mirrored into the cube
    tally, values = objective.values(tally, points)
    rank = ranks(values)
    weights = jnp.asarray(_WEIGHTS, u.dtype)[rank][:, None]

    rate = (_MASS + 2) / (n + _MASS + 5)
    mean = mean + size * jnp.sum(weights * steps, axis=0)
    path = (1 - rate) * path + (_MASS * rate * (2 - rate)) ** 0.5 * jnp.sum(weights * z, axis=0)
    if shape is not None:
        one = 2 / ((n + 1.3) ** 2 + _MASS)
        many = min(1 - one, 2 * (_MASS - 2 + 1 / _MASS) / ((n + 2) ** 2 + _MASS))
        pull = one * times(shape, path)[:, None] * path
        pull += many * times((weights * steps).T, z)
        shape = (1 - (one + many) / 2) * shape + pull / 2
    size = jnp.minimum(size * jnp.exp(rate / 2 * (jnp.sum(path**2) / n - 1)), 1 / LEVEL)

    median, lowest = jnp.sum(jnp.where(rank == OFFSPRING // 2, values, 0)), jnp.min(values)
    idle = jnp.where(median < best, 0, idle + 1)
    level = median - lowest <= LEVEL * (median - tally.fun)
    over = level | (idle > IDLE + n) | ~(size * jnp.max(jnp.abs(steps)) > 16 * eps)
    cloud = Cloud(mean, jnp.where(over, 0, size), shape, path, jnp.minimum(best, median), idle, local)
    return tally, cloud, Points(points[jnp.argmin(values)], lowest)
