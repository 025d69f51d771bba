"""What is learnt of a model at one point. Each function returns (score, what the tally keeps, more)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxfr._src.engine import jacobians
from jaxfr._src.engine.model import Data, Model
from jaxfr._src.problem import feasibility
from jaxfr._src.problem.box import Box
from jaxfr._src.problem.parts import Limits
from jaxfr._src.trees import take


class Linear(NamedTuple):
    """The value and the constraints, to first order."""

    outputs: jax.Array  # (1 + m,): the value first
    jacobian: jax.Array  # (1 + m, n)
    limits: Limits


def value(model: Model, box: Box, data: Data, key: Any, x: jax.Array) -> tuple[jax.Array, Any, None]:
    if model.constrained:
        return *feasibility.rank(*model.with_parts(x, data, key)), None
    return *model(x, data, key), None


def gradient(model: Model, box: Box, data: Data, key: Any, x: jax.Array) -> tuple[jax.Array, Any, jax.Array]:
    """At an infeasible point it is that of the worst violation, so that a descent leads back."""
    if not model.constrained:
        (total, aux), grad = model.value_and_grad(x, data, key)
        return total, aux, grad
    score, standing, (_, jacobian, limits) = linear(model, box, data, key, x)
    worst = jnp.argmax(feasibility.excess(limits))
    outwards = jnp.where(limits.values[worst] > limits.upper[worst], 1, -1) * jacobian[1 + worst]
    return score, standing, jnp.where(jnp.isfinite(feasibility.feasible_only(score)), jacobian[0], outwards)


def gauss_newton(model: Model, box: Box, data: Data, key: Any, x: jax.Array) -> tuple[jax.Array, Any, Any]:
    """The gradient of a sum of squares and 2·JᵀWJ, from one product."""

    def errors(x: jax.Array) -> Any:
        total, parts = model.with_parts(x, data, key)
        return parts.squares.errors, (total, parts.aux, parts.squares.weights, parts.squares.pull)

    (_, (total, aux, weights, pull)), columns = jacobians.forwards(errors, x)
    both = 2 * jnp.dot(jnp.concatenate([pull[None], weights * columns]), columns.T, precision="highest")
    return total, aux, (both[0].astype(x.dtype), both[1:].astype(x.dtype))


def linear(model: Model, box: Box, data: Data, key: Any, x: jax.Array) -> tuple[jax.Array, Any, Linear]:
    def stacked(x: jax.Array) -> Any:
        total, parts = model.with_parts(x, data, key)
        return jnp.concatenate([total[None], parts.limits.values]), parts._replace(squares=None)

    few_rows = 2 * (1 + model.rows) < len(x)  # a pass in reverse costs about two forwards
    if model.differences:
        points, slopes = jacobians.stencil(box, x)
        everywhere = jax.vmap(stacked)(points)
        (outputs, parts), jacobian = take(everywhere, 0), slopes(everywhere[0]).T
    elif model.reversible(x, data, key) and (few_rows or not model.forward(x, data, key)):
        (outputs, parts), jacobian = jacobians.in_reverse(stacked, x)
    else:
        (outputs, parts), columns = jacobians.forwards(stacked, x)
        jacobian = columns.T
    score, standing = feasibility.rank(outputs[0], parts, feasibility.tolerance(box, x, jacobian[1:]))
    return score, standing, Linear(outputs, jacobian, parts.limits)
