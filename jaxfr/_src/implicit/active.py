"""The constraints that hold a solution in place, their multipliers, and the Lagrangian that they make."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.arrays.portable import Array, dot, finite_or, namespace, vecmat, while_loop
from jaxfr._src.evaluation.differences import first_step
from jaxfr._src.evaluation.jacobians import forwards, in_reverse
from jaxfr._src.evaluation.model import Data, Model
from jaxfr._src.evaluation.pointwise import Linear
from jaxfr._src.problem.box import Box
from jaxfr._src.trees import PyTree


class Active(NamedTuple):
    rows: jax.Array  # (m,): which constraints are active
    multipliers: jax.Array  # (m,): positive at an upper limit, and negative at a lower one
    at_upper: jax.Array
    touching: jax.Array  # the inequalities that lie at a limit, whether or not they push
    jacobian: jax.Array  # (m, n), with zeros for the inactive
    evals: Array = None  # that their Jacobian took


def unit_rows(jacobian: Array) -> tuple[Array, Array]:
    """Rows of length 1, and their old lengths; 1 for a row of zeros."""
    xp = namespace(jacobian)
    lengths = xp.linalg.norm(jacobian, axis=1)
    lengths = xp.where(lengths > 0, lengths, 1)
    return jacobian / lengths[:, None], lengths


def pseudo_inverse(rows: Array) -> Array:
    """Constraints that are the same but for rounding count as one."""
    return namespace(rows).linalg.pinv(finite_or(rows, 0), rtol=np.finfo(rows.dtype).eps ** 0.7)


def active_set(box: Box, x: Array, linear: Linear) -> Active:
    """The multipliers that best cancel the gradient of the free coordinates, none with the wrong sign."""
    xp, jacobian, limits = namespace(linear.jacobian), finite_or(linear.jacobian, 0), linear.limits
    reach = dot(abs(jacobian[1:]), first_step(box, x))
    below, above = limits.upper - limits.values, limits.values - limits.lower
    equality, at_upper = limits.lower == limits.upper, below <= above
    touching = ~equality & (xp.minimum(below, above) <= reach)
    inside = ~box.walled(
        xp.minimum(x - box.lower, box.upper - x) <= np.finfo(x.dtype).eps ** 0.75 * box.scale
    )
    scaled = xp.where(inside & box.continuous, jacobian * box.scale, 0)
    rows, lengths = unit_rows(scaled[1:])

    def without_worst(carry: Any) -> Any:
        active, _, _ = carry
        found = -vecmat(scaled[0], pseudo_inverse(xp.where(active[:, None], rows, 0)))
        wrong = xp.where(active & ~equality, xp.where(at_upper, -found, found), 0)
        dropped = (xp.arange(len(active)) == wrong.argmax()) & (wrong > 0)
        return active & ~dropped, xp.where(active, found, 0), dropped.any()

    first = touching | equality, xp.zeros_like(lengths), xp.ones((), bool)
    active, found, _ = while_loop(xp, lambda carry: carry[2], without_worst, first)
    active = active & (equality | (found != 0)) & xp.isfinite(linear.outputs[0])
    multipliers = xp.where(active, found / lengths, 0)
    at_upper = xp.where(equality, multipliers >= 0, at_upper)
    return Active(active, multipliers, at_upper, touching, xp.where(active[:, None], jacobian[1:], 0))


@dataclasses.dataclass(frozen=True)
class Lagrangian:
    """f + Σ λᵢ·(cᵢ − limitᵢ) over the active constraints, as a model of z = (x, λ).

    A solution is a stationary point of it, so the derivative of a minimiser carries over.
    """

    model: Model
    active: Active

    @property
    def aux(self) -> PyTree:
        return self.model.aux

    def __call__(self, z: jax.Array, data: Data, key: Any) -> tuple[jax.Array, PyTree]:
        n = self.model.layout.size
        value, gaps, aux = self.terms(z[:n], data, key)
        return value + jnp.sum(z[n:] * jnp.where(self.active.rows, gaps, 0)), aux

    def terms(self, x: jax.Array, data: Data, key: Any) -> tuple[jax.Array, jax.Array, PyTree]:
        """f, each constraint's gap to its nearer limit, and aux."""
        value, parts = self.model.with_parts(x, data, key)
        limits = parts.limits
        return value, limits.values - jnp.where(self.active.at_upper, limits.upper, limits.lower), parts.aux

    def reversible(self, z: jax.Array, data: Data, key: Any) -> bool:
        return self.model.reversible(z[: self.model.layout.size], data, key)

    def value_and_grad(self, z: jax.Array, data: Data, key: Any) -> tuple[Any, jax.Array]:
        mode = in_reverse if self.reversible(z, data, key) else forwards
        return mode(lambda z: self(z, data, key), z)

    def box(self, box: Box) -> Box:
        """A box for z. A multiplier's range only sets the size of a finite difference."""
        reach = jnp.where(self.active.rows, 2 * jnp.abs(self.active.multipliers) + 1, 0)
        lower, upper = box.region()
        return Box(jnp.concatenate([lower, -reach]), jnp.concatenate([upper, reach]), None)
