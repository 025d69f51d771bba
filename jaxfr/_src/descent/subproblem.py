"""The step of a constrained descent: the minimum, in the box, of a model of the augmented Lagrangian.

The model is quadratic in the objective and linear in the constraints, and so piecewise quadratic.
Its Hessian holds the penalty's own part exactly, which is why a stiff penalty slows nothing.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.descent.directions import dot, times
from jaxfr._src.descent.hessians import Hessian

NEWTON_STEPS = 6  # at most; each can change the active set, and the next tick goes on from there
SHARES = np.array([1, 0.6, 0.3, 0.1, 0.03, 0.01, 1e-3])  # of a Newton step, tried along its bent path
PAST = 1.001  # so is the share that just passes the first kink, which always gains something


class Penalty(NamedTuple):
    """What the constraints add to the merit: Σ force² / (2·weight)."""

    multipliers: jax.Array
    weights: jax.Array
    lower: jax.Array
    upper: jax.Array

    def force(self, values: jax.Array) -> jax.Array:
        """The multipliers that these values of the constraints call for; zero for an inactive one."""
        over = self.multipliers + self.weights * (values - self.upper)
        under = self.multipliers + self.weights * (values - self.lower)
        return jnp.maximum(over, 0) + jnp.minimum(under, 0)

    def rise(self, before: jax.Array, after: jax.Array) -> jax.Array:
        old, new = self.force(before), self.force(after)
        return times((new - old) * (new + old), 0.5 / self.weights)


def best_step(
    grad: jax.Array,
    hessian: Hessian,
    damping: jax.Array,
    values: jax.Array,
    jacobian: jax.Array,
    penalty: Penalty,
    room: tuple[jax.Array, jax.Array],
) -> tuple[jax.Array, jax.Array]:
    """The step within `room`, by projected Newton iterations, and the fall in merit that it promises."""

    def model(d: jax.Array) -> jax.Array:
        bowl = dot(d, hessian.times(d) + damping * d) / 2
        return dot(grad, d) + bowl + penalty.rise(values, values + times(jacobian, d))

    def newton(carry: Any) -> Any:
        d, height, count, _ = carry
        reached = values + times(jacobian, d)
        force = penalty.force(reached)
        active = (force != 0) | (penalty.lower == penalty.upper)
        slope = grad + hessian.times(d) + damping * d + times(force, jacobian)
        free = ~(((d <= room[0]) & (slope >= 0)) | ((d >= room[1]) & (slope <= 0)))
        rows = jnp.where(active, jnp.sqrt(penalty.weights), 0)[:, None] * jacobian
        step = -hessian.solve(damping, rows, free, slope)

        rate = times(jacobian, step)
        limit = jnp.where(rate > 0, penalty.upper, penalty.lower) - penalty.multipliers / penalty.weights
        kinks = jnp.concatenate(
            [jnp.where(active, 1, (limit - reached) / rate), (jnp.where(step > 0, *room[::-1]) - d) / step]
        )
        first = jnp.min(jnp.where(kinks > 0, kinks, 1))
        shares = jnp.append(SHARES.astype(d.dtype), jnp.minimum(PAST * first, 1))
        tries = jnp.clip(d + shares[:, None] * step, *room)
        heights = jnp.nan_to_num(jax.vmap(model)(tries), nan=jnp.inf)
        best = jnp.argmin(heights)
        lower = heights[best] < height
        # A whole step that met no kink, and with which nothing lets go, has reached the minimum.
        same_rows = jnp.all(
            active == ((penalty.force(reached + rate) != 0) | (penalty.lower == penalty.upper))
        )
        exact = (first >= 1) & same_rows & (jnp.all(free | (room[0] == room[1])) | (count > 0))
        return jnp.where(lower, tries[best], d), jnp.minimum(heights[best], height), count + 1, lower & ~exact

    start = jnp.zeros_like(grad), jnp.zeros((), grad.dtype), np.int32(0), np.True_
    d, height, _, _ = jax.lax.while_loop(lambda carry: carry[3] & (carry[2] < NEWTON_STEPS), newton, start)
    return d, -height
