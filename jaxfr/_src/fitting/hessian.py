"""The second derivatives of a negative log-likelihood and of its constraints, at one point."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.arrays.portable import Array
from jaxfr._src.evaluation.differences import ROUGH, ROUNDINGS, first_step
from jaxfr._src.evaluation.model import Data, Model
from jaxfr._src.problem.box import Box

# A difference's step is the rounding of the value to this power, in standard errors. A quarter would be the
# most accurate; a longer step can tell a strong correlation from an exact one.
STEP_POWER = 1 / 6
LONGEST_STEP = 0.01  # of the range, for a parameter that has no curvature
RETREAT = 0.1  # a step shrinks to this share if it meets a value that is not finite
PASSES = (
    3  # in which the steps are adjusted: one whose effect is lost in rounding shows only that it is short
)


class Quadratic(NamedTuple):
    """The value and then each constraint, to second order."""

    gradients: Array  # (1 + m, n)
    hessians: Array  # (1 + m, n, n)
    rounding: Array  # (n,): of each row of the value's Hessian, against its diagonal
    rough: Any = False  # whether differences gave another curvature with another step


Mode = Callable[..., Any]  # jax.jacrev or jax.jacfwd


def exact_mode(model: Model, data: Data) -> Mode | None:
    """The mode of the first derivative in which JAX can also give the second, if there is one."""
    x = jax.ShapeDtypeStruct((model.layout.size,), model.layout.dtype)
    key = jax.eval_shape(jax.random.key, 0) if model.stochastic else None
    for mode in () if model.on_host else (jax.jacrev, jax.jacfwd):
        if model.twice(mode, x, data, key):
            return mode
    return None


def evals_by_differences(n: int) -> int:
    return PASSES * (2 * n + 1) + 2 * n * (n + 1)


def quadratic_at(
    mode: Mode | None, model: Model, box: Box, data: Data, noise: Any, x: jax.Array
) -> Quadratic:
    def outputs(x: jax.Array, data: Data) -> jax.Array:
        value, parts = model.guarded.with_parts(x, data, noise)
        return jnp.append(value, parts.limits.values) if parts.constraints else value[None]

    if mode is None:
        x, data = jax.lax.stop_gradient((x, data))
        return Quadratic(*_by_differences(functools.partial(outputs, data=data), box, x))
    hessians, gradients = jax.jacfwd(lambda x: (mode(outputs)(x, data),) * 2, has_aux=True)(x)
    return Quadratic(gradients, hessians, jnp.zeros_like(x))


def _by_differences(outputs: Callable[[Array], Array], box: Box, x: jax.Array) -> tuple[Array, ...]:
    """Stencils along the axes find each standard error roughly, and so the steps for the whole Hessian."""
    n, free = len(x), (box.scale > 0) & box.continuous

    def around(steps: Array, moves: np.ndarray) -> Array:
        """The outputs at these multiples of the steps, from a centre that keeps them off the bounds."""
        centre = jnp.clip(x, box.lower + 3 * steps, box.upper - 3 * steps)
        return jax.lax.map(outputs, box.clip(centre + moves.astype(x.dtype) * steps))

    eye, longest = np.eye(n), jnp.where(free, LONGEST_STEP * box.scale, 0)

    def adjusted(steps: Array, _: None) -> tuple[Array, Any]:
        values = around(steps, np.concatenate([np.zeros((1, n)), eye, -eye]))[:, 0]
        rounding = np.finfo(x.dtype).eps * jnp.maximum(abs(values[0]), 1)
        bends = jnp.maximum(abs(values[1 : n + 1] + values[n + 1 :] - 2 * values[0]), rounding)
        wanted = jnp.where(jnp.isfinite(bends), rounding**STEP_POWER / jnp.sqrt(bends), RETREAT)
        return jnp.minimum(steps * wanted, longest), (rounding, bends / steps**2)

    steps, (roundings, curvatures) = jax.lax.scan(
        adjusted, jnp.minimum(first_step(box, x), longest), length=PASSES
    )
    steps = (x + steps) - x  # so that the dtype holds them exactly

    i, j = np.triu_indices(n)
    corners = np.concatenate([a * eye[i] + b * eye[j] for a in (1, -1) for b in (1, -1)])
    both, first, second, neither = jnp.split(around(steps, corners).T, 4, axis=1)
    pair = np.zeros((n, n), int)
    pair[i, j] = pair[j, i] = np.arange(len(i))
    twice = 2 * jnp.where(steps > 0, steps, 1)
    hessians = ((both - first) - (second - neither))[:, pair] / twice[:, None] / twice
    rounding = roundings[-1] / jnp.fmax(abs(hessians[0].diagonal()) * steps**2, roundings[-1])
    rough = (steps > 0) & (
        abs(curvatures[-1] / hessians[0].diagonal() - 1) > 2 * ROUGH + ROUNDINGS * rounding
    )
    gradients = (both - neither)[:, pair.diagonal()] / (2 * twice)
    return gradients, hessians, jnp.where(steps > 0, rounding, 0), rough.any()
