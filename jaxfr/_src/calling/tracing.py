"""Tracing an objective as it is now, and telling its code from its data."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfr._src import jaxprs
from jaxfr._src.calling.check import points_in
from jaxfr._src.calling.entry import settled
from jaxfr._src.calling.failures import HostFunction, noticing
from jaxfr._src.calling.reuse import evaluate
from jaxfr._src.calling.traced import Settled, is_tied_to_mesh, off_any_mesh, off_mesh
from jaxfr._src.calling.user import UserFunction
from jaxfr._src.problem.box import Box
from jaxfr._src.problem.constraint import split_output
from jaxfr._src.problem.layout import Layout
from jaxfr._src.problem.precision import has_float64, loses_spread, warn_of_float32
from jaxfr._src.trees import PyTree, combine, is_traced, partition


class Trace(NamedTuple):
    closed: Any  # a closed jaxpr of (x, *numbers), and of a key if fun is stochastic
    numbers: list[Any]  # the traced leaves of fun and args
    aux: PyTree  # shapes and dtypes
    on_host: tuple[HostFunction, ...]


def declared(fun: Any, args: Any, stochastic: bool) -> PyTree:
    """`fun` as a `UserFunction`, unless it is built of such, as a fit's is."""
    if any(isinstance(leaf, UserFunction | Settled) for leaf in _parts(fun)):
        return fun
    return UserFunction("fun", fun, args, stochastic=stochastic)


def _parts(fun: PyTree) -> list[Any]:
    return jax.tree.leaves(fun, is_leaf=lambda node: isinstance(node, Settled))


def trace(fun: Callable[..., Any], layout: Layout, args: Any, has_aux: bool, stochastic: bool) -> Trace:
    fun = settled(declared(fun, args, stochastic), layout)
    for array in [] if has_float64() else filter(loses_spread, _parts(fun)):
        warn_of_float32(f"the spread of the data of shape {array.shape}, which begins with {array.flat[0]}")
    numbers, static = partition(fun)
    # JAX remembers its cast of an array by the array's identity, even in the other precision.
    numbers = [leaf.view() if isinstance(leaf, np.ndarray) else leaf for leaf in numbers]

    def flat(x: jax.Array, numbers: list[Any], noise: dict[str, Any]) -> tuple[jax.Array, PyTree]:
        output = combine(numbers, static)(layout.with_held(layout.unflatten(x)), **noise)
        value, aux = split_output(output, has_aux)
        return value.astype(layout.dtype), aux

    x = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
    noise = {"key": jax.eval_shape(jax.random.key, 0)} if stochastic else {}
    with noticing() as on_host:
        closed, (_, aux) = jax.make_jaxpr(flat, return_shape=True)(x, list(map(off_mesh, numbers)), noise)
    if is_tied_to_mesh(closed.jaxpr):
        with off_any_mesh(closed.jaxpr):
            return trace(fun, layout, args, has_aux, stochastic)
    return Trace(closed, numbers, aux, tuple(on_host))


def values_inside(found: Trace, box: Box, count: int = 1) -> Any:
    """The values at fixed points of the box."""
    jaxpr = found.closed.jaxpr

    def values(*inputs: Any) -> jax.Array:
        box, consts, numbers = jax.lax.stop_gradient(inputs)
        keys = [jax.random.key(0)] * (len(jaxpr.invars) - 1 - len(numbers))  # one if fun is stochastic
        points = points_in(box, count)
        return jax.lax.map(lambda x: jaxprs.run(jaxpr, consts, x, *numbers, *keys)[0], points)

    output = evaluate(values, box, list(found.closed.consts), found.numbers, quickly=False)
    return output if is_traced(output) else np.asarray(output)
