"""Whether the derivative of a solution can be trusted."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxfr._src.core.box import make_box
from jaxfr._src.core.model import make_model
from jaxfr._src.core.result import Result
from jaxfr._src.core.trees import PyTree
from jaxfr._src.implicit.curvature import invert
from jaxfr._src.implicit.optimality import free_hessian, held_sides
from jaxfr._src.implicit.sensitivity import sensitivity
from jaxfr._src.run.held import map_points


class DerivativeCheck(NamedTuple):
    trusted: jax.Array  # all three of the following
    stationary: jax.Array  # a Newton step from x is negligible
    regular: jax.Array  # the free Hessian is positive definite, and no bound is only just touched
    unique: jax.Array  # no other minimum that the solver found is as low


def check_derivative(
    fun: Callable[..., Any],
    lower: PyTree,
    upper: PyTree,
    result: Result,
    *,
    args: Any = (),
    has_aux: bool = False,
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
    layout, box = make_box(lower, upper, result.x)
    model, data = make_model(fun, layout, args, has_aux, stochastic=False, order=2)
    box, data = jax.lax.stop_gradient((jax.tree.map(jnp.asarray, box).closed(), data))
    x, eps = jax.lax.stop_gradient(layout.flatten(result.x)), jnp.finfo(layout.dtype).eps
    result = jax.lax.stop_gradient(map_points(lambda _: None, result))

    def gradient(x: jax.Array) -> jax.Array:
        return model.value_and_grad(x, data, None)[1]

    free, grad = held_sides(gradient, box, x).free, gradient(x)
    change = sensitivity(model, lambda _: data, None, box, x, [])
    inverse = invert(free_hessian(change.gradient, free), free, layout.dtype, None)
    newton_step = inverse.solve(jnp.where(free, grad, 0))
    pulled_off = ~free & (box.project(x, -grad) != 0) & ((x == box.lower) | (x == box.upper))
    stationary = jnp.isfinite(result.fun) & jnp.all(
        ~pulled_off & (jnp.abs(newton_step) <= eps ** (1 / 3) * box.scale)
    )
    regular = inverse.is_regular() & jnp.all(free | (grad != 0) | (box.scale == 0))
    unique = jnp.ones((), bool)
    if result.minima is not None and len(result.minima.fun) > 1:
        # Values near zero have no size of their own, so a small step from x supplies one.
        rise = model(box.clip(x + jnp.where(free, 1e-2 * box.scale, 0)), data, None)[0] - result.fun
        tie = jnp.sqrt(eps) * jnp.fmax(jnp.abs(result.fun), rise)
        unique = ~(result.minima.fun[1] - result.fun <= tie)
    return DerivativeCheck(stationary & regular & unique, stationary, regular, unique)
