"""The constraints that hold a solution in place, their multipliers, and the Lagrangian that they make."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxfr._src.engine import pointwise
from jaxfr._src.engine.jacobians import forwards, in_reverse, whisker
from jaxfr._src.engine.model import Data, Model
from jaxfr._src.problem.box import Box
from jaxfr._src.trees import PyTree


class Active(NamedTuple):
    rows: jax.Array  # (m,): which constraints are active
    multipliers: jax.Array  # (m,): positive at an upper limit, and negative at a lower one
    at_upper: jax.Array
    touching: jax.Array  # the inequalities that lie at a limit, whether or not they push
    jacobian: jax.Array  # (m, n), with zeros for the inactive


def unit_rows(jacobian: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Rows of length 1, and their old lengths; 1 for a row of zeros."""
    lengths = jnp.linalg.norm(jacobian, axis=1)
    lengths = jnp.where(lengths > 0, lengths, 1)
    return jacobian / lengths[:, None], lengths


def pseudo_inverse(rows: jax.Array) -> jax.Array:
    """Constraints that are the same but for rounding count as one."""
    return jnp.linalg.pinv(rows, rtol=jnp.finfo(rows.dtype).eps ** 0.7)


def active_set(model: Model, box: Box, data: Data, noise: Any, x: jax.Array) -> Active:
    """The multipliers that best cancel the gradient of the free coordinates, none with the wrong sign."""
    _, _, (outputs, jacobian, limits) = pointwise.linear(model, box, data, noise, x)
    jacobian, eps = jnp.nan_to_num(jacobian, posinf=0, neginf=0), jnp.finfo(x.dtype).eps
    reach = jnp.sum(jnp.abs(jacobian[1:]) * whisker(box, x), axis=1)
    below, above = limits.upper - limits.values, limits.values - limits.lower
    equality, at_upper = limits.lower == limits.upper, below <= above
    touching = ~equality & (jnp.minimum(below, above) <= reach)
    inside = jnp.minimum(x - box.lower, box.upper - x) > eps**0.75 * box.scale
    scaled = jnp.where(inside & box.continuous, jacobian * box.scale, 0)
    rows, lengths = unit_rows(scaled[1:])

    def without_worst(carry: Any) -> Any:
        active, _, _ = carry
        found = -jnp.dot(scaled[0], pseudo_inverse(jnp.where(active[:, None], rows, 0)), precision="highest")
        wrong = jnp.where(active & ~equality, jnp.where(at_upper, -found, found), 0)
        dropped = (jnp.arange(len(active)) == jnp.argmax(wrong)) & (wrong > 0)
        return active & ~dropped, jnp.where(active, found, 0), jnp.any(dropped)

    first = touching | equality, jnp.zeros_like(lengths), jnp.ones((), bool)
    active, found, _ = jax.lax.while_loop(lambda carry: carry[2], without_worst, first)
    active &= (equality | (found != 0)) & jnp.isfinite(outputs[0])
    multipliers = jnp.where(active, found / lengths, 0)
    at_upper = jnp.where(equality, multipliers >= 0, at_upper)
    return Active(active, multipliers, at_upper, touching, jnp.where(active[:, None], jacobian[1:], 0))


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
        n, rows = self.model.layout.size, self.active.rows
        value, parts = self.model.with_parts(z[:n], data, key)
        limits = parts.limits
        gaps = jnp.where(rows, limits.values - jnp.where(self.active.at_upper, limits.upper, limits.lower), 0)
        return value + jnp.sum(z[n:] * gaps), parts.aux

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
