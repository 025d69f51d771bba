"""Whether the derivative of a solution can be trusted."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxfr._src.evaluation import pointwise
from jaxfr._src.evaluation.model import make_model
from jaxfr._src.implicit.active import Active, active_set
from jaxfr._src.implicit.system import System, optimality_system
from jaxfr._src.problem.box import Box, make_box
from jaxfr._src.problem.constraint import as_constraints, with_constraints
from jaxfr._src.results.result import Result
from jaxfr._src.results.static_leaves import map_points
from jaxfr._src.solver import Status
from jaxfr._src.trees import PyTree


class DerivativeCheck(NamedTuple):
    trusted: jax.Array  # all three of the following
    stationary: jax.Array  # a Newton step from x is negligible
    regular: (
        jax.Array
    )  # the free Hessian is positive, and no bound or constraint is just touched or redundant
    unique: jax.Array  # no other minimum that the solver found is as low


def check_derivative(
    fun: Callable[..., Any],
    lower: PyTree,
    upper: PyTree,
    result: Result,
    *,
    args: Any = (),
    has_aux: bool = False,
    constraints: Any = (),
    integrality: PyTree = None,
) -> DerivativeCheck:
    """Test the conditions under which the derivative of `result.x` is the true one.

    It takes the arguments of the `minimize` call, costs about one derivative, and works under
    jit and vmap. It returns the booleans `trusted`, `stationary`, `regular` and `unique`.

    >>> import jaxfr
    >>> def wells(x, tilt):
    ...     return (x**2 - 1) ** 2 + tilt * x
    >>> for tilt in (0.5, 0.0):
    ...     result = jaxfr.minimize(wells, -2, 2, args=(tilt,))
    ...     print(jaxfr.check_derivative(wells, -2, 2, result, args=(tilt,)).trusted)
    True
    False
    """
    layout, box = make_box(lower, upper, result.x, integrality)
    fun, has_aux = with_constraints(fun, as_constraints(constraints), has_aux, layout.dtype)
    model, data = make_model(fun, layout, args, has_aux, stochastic=False, order=2)
    box, data = jax.lax.stop_gradient((jax.tree.map(jnp.asarray, box).closed(), data))
    x, eps, n = jax.lax.stop_gradient(layout.flatten(result.x)), jnp.finfo(layout.dtype).eps, layout.size
    result = jax.lax.stop_gradient(map_points(lambda _: None, result))

    active = (
        active_set(box, x, pointwise.linear(model.guarded, box, data, None, x).derivatives)
        if model.constrained
        else None
    )
    z = x if active is None else jnp.concatenate([x, active.multipliers])
    system = optimality_system(model, box, lambda _: data, [], None, z, active)
    free, grad, bound = system.sides.free, system.gradient[:n], system.sides.lower | system.sides.upper
    newton_step = system.inverse.solve(jnp.where(system.free, system.gradient, 0))[:n]
    pulled_off = bound & (box.project(x, -grad) != 0) & ((x == box.lower) | (x == box.upper))
    settled = ~pulled_off & (jnp.abs(newton_step) <= eps ** (1 / 3) * box.scale)
    stationary = jnp.isfinite(result.fun) & (result.status != Status.INFEASIBLE) & jnp.all(settled)
    regular = system.inverse.is_regular() & jnp.all(~bound | (grad != 0) | (box.scale == 0))
    if active is not None:
        regular &= _pushes_firmly(system, active, box)
    unique = jnp.ones((), bool)
    if result.minima is not None and len(result.minima.fun) > 1:
        # Values near zero have no size of their own, so a small step from x supplies one.
        rise = model(box.clip(x + jnp.where(free, 1e-2 * box.scale, 0)), data, None)[0] - result.fun
        tie = jnp.sqrt(eps) * jnp.fmax(jnp.abs(result.fun), rise)
        unique = ~(result.minima.fun[1] - result.fun <= tie)
    return DerivativeCheck(stationary & regular & unique, stationary, regular, unique)


def _pushes_firmly(system: System, active: Active, box: Box) -> jax.Array:
    """Whether each inequality at its limit has a multiplier that a negligible move could not undo."""
    scale = jnp.where(system.sides.free, box.scale, 0)
    push = jnp.abs(active.multipliers) * jnp.linalg.norm(active.jacobian * scale, axis=1)
    bend = scale * system.hessian(jnp.concatenate([scale, jnp.zeros_like(push)]))[: len(scale)]
    least = jnp.finfo(push.dtype).eps ** 0.5 * (10 * jnp.max(jnp.abs(bend)) + jnp.max(push))
    return jnp.all(~active.touching | (push > least))
