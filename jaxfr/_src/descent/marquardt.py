"""The Levenberg-Marquardt direction rule, for sums of squares."""

import jax
import jax.numpy as jnp

from jaxfr._src.descent.conjugate import largest
from jaxfr._src.descent.directions import Trial, dot, times
from jaxfr._src.descent.linear import solve_positive
from jaxfr._src.trees import select

FIRST_DAMPING = 0.3  # heavy enough that the first steps stay in the basin of their start
EASING = 0.1  # the damping falls by at most this after a step that went as predicted
STIFFENING = 4  # and rises by this after a refusal


class LevenbergMarquardt:
    """Solves (JᵀWJ + damping·D)·step = −gradient, with Nielsen's (1999) rule for the damping."""

    def blank(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jnp.zeros((len(x), len(x)), x.dtype), jnp.full((), FIRST_DAMPING, x.dtype)

    def step(
        self, memory: tuple[jax.Array, jax.Array], trial: Trial, grad: jax.Array
    ) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
        curvature, damping = memory
        ratio = trial.rise / (trial.slope + dot(trial.s, times(curvature, trial.s)) / 2)
        factor = jnp.where(trial.taken, jnp.clip(1 - (2 * ratio - 1) ** 3, EASING, 2), STIFFENING)
        damping = jnp.where(trial.first, FIRST_DAMPING, damping * jnp.nan_to_num(factor, nan=1.0))
        damping = jnp.maximum(damping, jnp.finfo(grad.dtype).eps ** 2)
        curvature = select(trial.taken, jnp.nan_to_num(trial.curvature, posinf=0, neginf=0), curvature)

        # D lies between Marquardt's diagonal, which lets a parameter that barely matters fly off to
        # a bound, and Levenberg's identity, which all but freezes it.
        diagonal = jnp.diag(curvature)
        size = largest(diagonal)
        share = diagonal / size
        ridge = damping * jnp.sqrt(share) + 4 * jnp.finfo(grad.dtype).eps * share
        free = trial.free & (share > 0)
        matrix = jnp.where(free[:, None] & free, curvature / size, 0) + jnp.diag(jnp.where(free, ridge, 1))
        return (curvature, damping), -solve_positive(matrix, jnp.where(free, grad / size, 0))
