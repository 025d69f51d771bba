"""How the value, gradient and aux of `fun` change with x and with the data θ, near a solution.

A tangent has to be linear in a way that JAX can both run and transpose. Most functions give that
through `jax.jvp`. One with only a reverse rule (`custom_vjp`, diffrax's default adjoint) or only a
forward one (`while_loop`) does not, so its Jacobians are formed, and tangents are products with them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxfr._src.evaluation.differences import first_step
from jaxfr._src.evaluation.model import Data, Model
from jaxfr._src.problem.box import Box

Theta = list[jax.Array]
Tangent = Callable[[jax.Array | None, Theta | None], Any]  # of (dx, dθ); None is zero


class Sensitivity(NamedTuple):
    value: Tangent
    gradient: Tangent
    aux: Tangent
    by_jvp: bool = False  # whether the function allows both modes


def sensitivity(
    model: Model, with_theta: Callable[[Theta], Data], noise: Any, box: Box, x: jax.Array, theta: Theta
) -> Sensitivity:
    def value(x: jax.Array, theta: Theta) -> jax.Array:
        return model(x, with_theta(theta), noise)[0]

    def aux(x: jax.Array, theta: Theta) -> Any:
        return model(x, with_theta(theta), noise)[1]

    def gradient(x: jax.Array, theta: Theta) -> jax.Array:
        return model.value_and_grad(x, with_theta(theta), noise)[1]

    reversible = model.reversible(x, with_theta(theta), noise)
    # Under a trace, only the vmap within jacfwd makes a missing forward rule show.
    if reversible and _traces(
        jax.jacfwd(lambda x, theta: (value(x, theta), gradient(x, theta)), (0, 1)), x, theta
    ):
        return Sensitivity(
            _by_jvp(value, x, theta), _by_jvp(gradient, x, theta), _by_jvp(aux, x, theta), True
        )

    jacobian: Any = jax.jacrev if reversible else jax.jacfwd
    slopes = jacobian(value, (0, 1))
    if _traces(jacobian(gradient, (0, 1)), x, theta):
        second = jacobian(gradient, (0, 1))(x, theta)
    else:
        second = _differences(lambda x: slopes(x, theta), box, x)

    def aux_tangent(dx: jax.Array | None, dtheta: Theta | None) -> Any:
        def of_leaf(path: Any, leaf: jax.ShapeDtypeStruct) -> Any:
            if not jnp.issubdtype(leaf.dtype, jnp.floating):
                return jax.custom_derivatives.zero_from_primal(jnp.zeros(leaf.shape, leaf.dtype))
            part = jacobian(lambda *at: dict(jax.tree.leaves_with_path(aux(*at)))[path], (0, 1))
            return _by_product(part(x, theta), leaf.dtype)(dx, dtheta)

        return jax.tree.map_with_path(of_leaf, model.aux)

    return Sensitivity(_by_product(slopes(x, theta), x.dtype), _by_product(second, x.dtype), aux_tangent)


def _traces(function: Callable[..., Any], *example: Any) -> bool:
    try:
        jax.eval_shape(function, *example)
    except Exception:  # a rule may raise anything, to say that this mode is not for it
        return False
    return True


def _by_jvp(function: Callable[..., Any], x: jax.Array, theta: Theta) -> Tangent:
    """A zero is left out, and not multiplied, since the slope that it meets may be infinite."""

    def tangent(dx: jax.Array | None, dtheta: Theta | None) -> Any:
        if dx is None:
            return jax.jvp(lambda theta: function(x, theta), (theta,), (dtheta,))[1]
        if dtheta is None:
            return jax.jvp(lambda x: function(x, theta), (x,), (dx,))[1]
        return jax.jvp(function, (x, theta), (dx, dtheta))[1]

    return tangent


def _by_product(jacobians: tuple[jax.Array, Theta], dtype: Any) -> Tangent:
    by_x, by_theta = jacobians

    def tangent(dx: jax.Array | None, dtheta: Theta | None) -> jax.Array:
        pairs = [] if dtheta is None else list(zip(by_theta, dtheta, strict=True))
        total = jnp.zeros(by_x.shape[:-1], dtype)
        for matrix, move in pairs if dx is None else [(by_x, dx), *pairs]:
            total += jnp.tensordot(matrix, move, jnp.ndim(move), precision="highest").real.astype(dtype)
        return total

    return tangent


def _differences(slopes: Callable[[jax.Array], Any], box: Box, x: jax.Array) -> Any:
    """The derivatives of ∂f/∂x and ∂f/∂θ along each coordinate, by central differences inside the box.

    Mixed derivatives commute, so they are also the derivatives of the gradient by x and by θ.
    """
    fixed = jax.lax.stop_gradient(x)
    step = first_step(box, fixed)
    ends = box.clip(fixed + jnp.stack([step, -step]))

    def along(i: jax.Array) -> Any:
        found = jax.lax.map(lambda end: slopes(x.at[i].set(end + (x[i] - fixed[i]))), ends[:, i])
        width = ends[0, i] - ends[1, i]
        return jax.tree.map(lambda s: (s[0] - s[1]) / jnp.where(width > 0, width, 1).astype(s.dtype), found)

    return jax.lax.map(along, jnp.arange(len(x)))
