"""The four stopping tests of Algorithm 1, and a test for a stall."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxfr._src.arrays.portable import norm
from jaxfr._src.settings import Settings, traced
from jaxfr._src.solver import Status


class Progress(NamedTuple):
    nit: jax.Array
    idle: jax.Array  # iterations since the best value last fell

    @staticmethod
    def start() -> "Progress":
        return Progress(jnp.zeros((), jnp.int32), jnp.zeros((), jnp.int32))


@dataclasses.dataclass(frozen=True)
class Stopping(Settings):
    """When a descent of the paper's kind ends. Any one test is enough; gradients are projected.

    The three absolute tolerances default to zero, so that the scale of fun does not matter.

    Attributes:
      ftol: a move changed f by at most this share of |f|.
      max_gtol: the largest |∂f/∂xᵢ| is at most this.
      gtol: ‖∇f‖ is at most this.
      xtol: a move was at most this long.
      stall: this many iterations in a row lowered the best value by at most `ftol`·|f|.
      max_iter: the limit on iterations. Reaching it is not success.
    """

    ftol: float = traced(1e-12)
    max_gtol: float = traced(0.0)
    gtol: float = traced(0.0)
    xtol: float = traced(0.0)
    stall: float = traced(30.0)
    max_iter: float = traced(1000.0)

    def __post_init__(self) -> None:
        for name in ("ftol", "max_gtol", "gtol", "xtol"):
            self._check_rate(name)
        self._check_rate("stall", low=1)
        self._check_rate("max_iter", low=1)

    def _met(self, before: jax.Array, after: jax.Array, grad: jax.Array, move: jax.Array) -> jax.Array:
        """The four tests. A random search that found nothing says nothing about f or the move."""
        small_move = ~self._progress(before, after) | (norm(move) <= self.xtol)
        flat = (jnp.max(jnp.abs(grad)) <= self.max_gtol) | (norm(grad) <= self.gtol)
        return jnp.isfinite(before) & (flat | ((after < before) & small_move))

    def _progress(self, before: jax.Array, after: jax.Array) -> jax.Array:
        return before - after > self.ftol * jnp.abs(after)

    def _judge(
        self, progress: Progress, before: jax.Array, after: jax.Array, met: jax.Array, bad_grad: jax.Array
    ) -> tuple[Progress, jax.Array]:
        """The status after an iteration that took the best value from `before` to `after`.

        A gradient that is not finite can stall a descent, but never makes it converge.
        """
        progress = Progress(progress.nit + 1, jnp.where(self._progress(before, after), 0, progress.idle + 1))
        stalled = progress.idle.astype(after.dtype) >= self.stall
        spent = progress.nit.astype(after.dtype) >= self.max_iter
        status = jnp.where(spent, Status.MAX_ITER.value, Status.RUNNING.value)
        status = jnp.where(stalled & bad_grad, Status.BAD_GRADIENT.value, status)
        status = jnp.where((met | stalled) & ~bad_grad, Status.CONVERGED.value, status)
        return progress, status.astype(jnp.int32)
