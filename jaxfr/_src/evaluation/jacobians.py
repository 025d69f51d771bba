"""Gradients and Jacobians, in the mode that a function allows, and without repeated work."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jaxfr._src.arrays.portable import Array, finite_or, largest, namespace
from jaxfr._src.compiler.reading import coordinate_tangents

T = TypeVar("T")
WithAux = Callable[[jax.Array], tuple[Any, Any]]


def computed_once(tree: T) -> T:
    """XLA would compute a sine again inside every sum that needs it. A barrier makes it store the sine."""
    leaves, structure = jax.tree.flatten(tree)
    arrays = {
        i: a
        for i, a in enumerate(leaves)
        if isinstance(a, jax.Array) and jnp.issubdtype(a.dtype, jnp.inexact)
    }
    stored = jax.lax.optimization_barrier(arrays)
    return jax.tree.unflatten(structure, [stored.get(i, leaf) for i, leaf in enumerate(leaves)])


def in_reverse(function: WithAux, x: jax.Array) -> tuple[Any, jax.Array]:
    """((output, aux), its gradient or Jacobian), for a scalar or a vector."""
    output, pull_back, aux = jax.vjp(function, x, has_aux=True)
    output, pull_back = computed_once((output, pull_back))
    if output.ndim == 0:
        return (output, aux), pull_back(jnp.ones_like(output))[0]
    return (output, aux), jax.vmap(pull_back)(jnp.eye(len(output), dtype=output.dtype))[0]


def forwards(function: WithAux, x: jax.Array) -> tuple[Any, Any]:
    """((output, aux), the derivative of the output along each coordinate), with coordinates leading."""
    output, push, aux = jax.linearize(function, x, has_aux=True)
    output, push = computed_once((output, push))
    return (output, aux), computed_once(jax.vmap(push)(coordinate_tangents(len(x), x.dtype)))


def finite_slopes(slopes: Array) -> Array:
    """NaN becomes zero. An infinite slope keeps its sign, and matches the largest finite one of its row."""
    xp, size = namespace(slopes), largest(finite_or(slopes, 0))[..., None]
    return finite_or(slopes, xp.where(xp.isnan(slopes), 0, xp.sign(slopes) * size))
