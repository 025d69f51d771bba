"""Ranking points under constraints: feasible ones first, by value, and then the rest, by violation.

The rank is one number, the score, so that every solver follows it without knowing of constraints.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.engine.arrays import Array, namespace
from jaxfr._src.problem.box import Box
from jaxfr._src.problem.parts import Limits, Parts
from jaxfr._src.trees import PyTree

TOLERANCE_POWER = 0.6  # of eps: 4e-10 in float64 and 7e-5 in float32, which a descent reaches with ease
ROUNDINGS = 4  # a constraint may also be out by what this many roundings of x do to it


class Standing(NamedTuple):
    """What is kept of the best point beside its score."""

    aux: PyTree
    outputs: jax.Array  # the value, and then those of the constraints
    violation: jax.Array


def least_infeasible(dtype: Any) -> Any:
    """Scores from here up are of infeasible points. Sums and multiples of them stay finite."""
    return np.finfo(dtype).max / 2**24


def feasible_only(scores: Array) -> Array:
    """The values of the feasible points, and inf for the rest."""
    return namespace(scores).where(scores < least_infeasible(scores.dtype), scores, np.inf)


def excess(limits: Limits) -> Array:
    """How far each constraint is beyond its limits; inf if it is not finite."""
    xp = namespace(limits.values)
    beyond = xp.maximum(xp.maximum(limits.lower - limits.values, limits.values - limits.upper), 0)
    return xp.where(xp.isfinite(limits.values), beyond, np.inf)


def tolerance(box: Box, x: jax.Array, jacobian: jax.Array) -> jax.Array:
    """The default for each constraint. It is relative for one that changes by less than 1 across the box."""
    eps, slopes = jnp.finfo(x.dtype).eps, jnp.nan_to_num(jnp.abs(jacobian), posinf=0)
    size, rounding = (jnp.dot(slopes, way, precision="highest") for way in (box.scale, jnp.abs(x)))
    return eps**TOLERANCE_POWER * jnp.minimum(size, 1) + ROUNDINGS * eps * rounding


def rank(value: jax.Array, parts: Parts, default: jax.Array | float = 0.0) -> tuple[jax.Array, Standing]:
    """A point's score. Where no Jacobian is at hand to give a `default` tolerance, there is none."""
    limits, info = parts.limits, jnp.finfo(value.dtype)
    beyond = excess(limits)
    feasible = jnp.all(beyond <= jnp.where(jnp.isnan(limits.tolerance), default, limits.tolerance))
    violation, least = jnp.max(beyond), least_infeasible(value.dtype)
    # A logarithm keeps every violation in range. Points with no finite value rank after all the others.
    span = float(np.log(info.max) - np.log(info.tiny))
    order = jnp.log(jnp.maximum(violation, info.tiny)) + jnp.where(jnp.isfinite(value), span, 2 * span)
    by_value = jnp.where(jnp.isfinite(value), jnp.minimum(value, least / 2), jnp.inf)
    score = jnp.where(feasible, by_value, least * order.astype(value.dtype))
    return score, Standing(parts.aux, jnp.concatenate([value[None], limits.values]), violation)
