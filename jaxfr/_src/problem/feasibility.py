"""Ranking points under constraints: feasible ones first, by value, and then the rest, by violation.

The rank is one number, the score, so that every solver follows it without knowing of constraints.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.arrays.portable import Array, finite_or, namespace
from jaxfr._src.problem.box import Box
from jaxfr._src.problem.parts import Limits, Parts
from jaxfr._src.trees import PyTree

TOLERANCE_POWER = 0.6  # of eps: 4e-10 in float64 and 7e-5 in float32, which a descent reaches with ease
ROUNDINGS = 4  # a constraint may also be out by what this many roundings of x do to it
PRICE = 2  # times the ratio of fun's slope to a constraint's: more than breaking that constraint can gain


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


def _allowances(box: Box, x: jax.Array, jacobian: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """For each constraint: its default tolerance, the part that is rounding, and about its multiplier.

    The tolerance is relative for one that changes by less than 1 across the box.
    """
    eps, slopes = jnp.finfo(x.dtype).eps, jnp.nan_to_num(jnp.abs(jacobian), posinf=0)
    size, rounding = (jnp.dot(slopes, way, precision="highest") for way in (box.scale, jnp.abs(x)))
    rounding = ROUNDINGS * eps * rounding[1:]
    price = finite_or(PRICE * size[0] / size[1:], 0)
    return eps**TOLERANCE_POWER * jnp.minimum(size[1:], 1) + rounding, rounding, price


def rank(value: jax.Array, parts: Parts, *slopes: Any) -> tuple[jax.Array, Standing]:
    """A point's score. `slopes` are the box, x and the Jacobian, without which there is no default tolerance.

    A point pays for what it uses of that tolerance, or one that is off the minimum could win by using it up.
    """
    limits, info = parts.limits, jnp.finfo(value.dtype)
    beyond, unset = excess(limits), jnp.isnan(limits.tolerance)
    default, rounding, price = _allowances(*slopes) if slopes else (0.0, 0.0, 0.0)
    feasible = jnp.all(beyond <= jnp.where(unset, default, limits.tolerance))
    paid = jnp.where(unset & (beyond > rounding), price * (beyond - rounding), 0).sum()
    violation, least = jnp.max(beyond), least_infeasible(value.dtype)
    # A logarithm keeps every violation in range. Points with no finite value rank after all the others.
    span = float(np.log(info.max) - np.log(info.tiny))
    order = jnp.log(jnp.maximum(violation, info.tiny)) + jnp.where(jnp.isfinite(value), span, 2 * span)
    by_value = jnp.where(jnp.isfinite(value), jnp.minimum(value + paid, least / 2), jnp.inf)
    score = jnp.where(feasible, by_value, least * order.astype(value.dtype))
    return score, Standing(parts.aux, jnp.concatenate([value[None], limits.values]), violation)
