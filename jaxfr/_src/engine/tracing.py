"""Tracing the user's function as it is now, and telling its code from its data."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.engine.failures import HostFunction, noticing
from jaxfr._src.engine.reuse import Computations, abstract
from jaxfr._src.problem.box import Box
from jaxfr._src.problem.data import as_array
from jaxfr._src.problem.layout import Layout
from jaxfr._src.problem.precision import loses_spread, may_have_lost_spread, warn_of_float32
from jaxfr._src.trees import PyTree, combine, is_data, is_numeric, is_traced, partition

USE_JAX = (
    "Write it with jax.numpy (jnp.where in place of `if`), wrap the NumPy function with "
    "jaxfr.scipy.from_numpy, or make a plain call, outside jit, vmap, grad and jaxfr.map."
)
_NOT_TRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
_WANTS_THE_OBJECT = (TypeError, LookupError, AttributeError, ValueError)
GOLDEN = (5**0.5 - 1) / 2  # its multiples, modulo 1, keep away from simple fractions and from each other
_probes: Computations[Callable[..., Any]] = Computations(4)  # a loop of fits needs one


class Trace(NamedTuple):
    closed: Any  # a closed jaxpr of (x, *numbers), and of a key if fun is stochastic
    numbers: list[Any]  # the traced leaves of fun and args
    aux: PyTree  # shapes and dtypes
    on_host: tuple[HostFunction, ...]


def trace(fun: Callable[..., Any], layout: Layout, args: Any, has_aux: bool, stochastic: bool) -> Trace:
    """Trace `fun` with as much of `args` traced as it allows."""
    if not callable(fun):
        raise TypeError(f"fun must be a function, called as fun(x, *args); got {fun!r}.")
    given = (fun, args if isinstance(args, tuple) else (args,))
    as_arrays = jax.tree.map(lambda leaf: leaf if callable(leaf) else as_array(leaf), given)

    def attempt(tree: PyTree) -> Trace:
        # An int in args is traced, unless fun needs its value: for a shape, say.
        if any(is_numeric(leaf) and not is_data(leaf) for leaf in jax.tree.leaves(tree)):
            with contextlib.suppress(TypeError, IndexError):
                return _trace(*partition(tree, is_numeric), layout, has_aux, stochastic)
        return _trace(*partition(tree, is_data), layout, has_aux, stochastic)

    try:
        found = attempt(as_arrays)
    except _WANTS_THE_OBJECT as error:
        # A table is an array, unless fun needs the object itself: for a column's name, say.
        if any(a is not b for a, b in zip(jax.tree.leaves(given), jax.tree.leaves(as_arrays), strict=True)):
            with contextlib.suppress(*_WANTS_THE_OBJECT):
                return attempt(given)
        if isinstance(error, _NOT_TRACEABLE):
            raise TypeError(f"fun cannot be traced: it needs the value of x or of args. {USE_JAX}") from error
        raise
    if jax.dtypes.canonicalize_dtype(float) == np.float32:
        _check_precision(as_arrays)
        if any(map(may_have_lost_spread, found.closed.consts)):
            del found  # JAX hands out the same cast of an array for as long as anything holds it
            _check_closed_over(lambda: attempt(as_arrays))
            return attempt(as_arrays)
    return found


def _trace(numbers: list[Any], static: Any, layout: Layout, has_aux: bool, stochastic: bool) -> Trace:
    # JAX remembers its cast of an array by the array's identity, even in the other precision.
    numbers = [leaf.view() if isinstance(leaf, np.ndarray) else leaf for leaf in numbers]

    # JAX remembers a trace by the function's identity, so this must be a new function each time.
    def flat(x: jax.Array, numbers: list[Any], keywords: dict[str, Any]) -> tuple[jax.Array, PyTree]:
        fun, args = combine(numbers, static)
        value, aux = split_output(fun(layout.with_held(layout.unflatten(x)), *args, **keywords), has_aux)
        return value.astype(layout.dtype), aux

    x = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
    keywords = {"key": jax.eval_shape(jax.random.key, 0)} if stochastic else {}
    with noticing() as on_host:
        closed, (_, aux) = jax.make_jaxpr(flat, return_shape=True)(x, list(map(_off_mesh, numbers)), keywords)
    return Trace(closed, numbers, aux, tuple(on_host))


def _off_mesh(leaf: Any) -> Any:
    """A member of a batch on Explicit axes has their mesh in its type, which would tie the trace to it."""
    sharding = jax.typeof(leaf).sharding if is_traced(leaf) else None
    return (
        abstract(leaf)
        if sharding is not None and sharding.mesh.explicit_axes and not any(sharding.spec)
        else leaf
    )


def values_inside(found: Trace, box: Box, count: int = 1) -> Any:
    """The values at fixed points of the box, at which no coordinate is special, as zero is."""
    jaxpr, size = found.closed.jaxpr, len(box.lower)
    shares = (np.arange(1, count * size + 1) * GOLDEN % 1).astype(box.lower.dtype).reshape(count, size)

    def values(*inputs: Any) -> jax.Array:
        box, consts, numbers = jax.lax.stop_gradient(inputs)
        keys = [jax.random.key(0)] * (len(jaxpr.invars) - 1 - len(numbers))  # one if fun is stochastic
        points = box.closed().at(shares)
        return jax.lax.map(lambda x: jax.core.eval_jaxpr(jaxpr, consts, x, *numbers, *keys)[0], points)

    probe = _probes.find(found.closed, count, 0, lambda _: jax.jit(values))
    output = probe(box, list(found.closed.consts), found.numbers)
    return output if is_traced(output) else np.asarray(output)


def _check_precision(tree: PyTree) -> None:
    for name, part in zip(("fun", "args"), tree, strict=True):
        for path, leaf in jax.tree.leaves_with_path(part):
            if loses_spread(leaf):
                warn_of_float32(f"the spread of {name}{jax.tree_util.keystr(path)}")


def _check_closed_over(trace_again: Callable[[], Trace]) -> None:
    """Only a trace in float64 shows the arrays that fun closes over as they were before the cast."""
    originals = []
    with contextlib.suppress(*_WANTS_THE_OBJECT), jax.enable_x64(True):  # fun may insist on float32
        originals = [np.asarray(c) for c in trace_again().closed.consts if isinstance(c, np.ndarray)]
    for original in filter(loses_spread, originals):
        warn_of_float32(
            f"the spread of the array of shape {original.shape} that fun closes over, "
            f"which begins with {original.flat[0]}"
        )


def split_output(output: Any, has_aux: bool) -> tuple[jax.Array, PyTree]:
    is_sequence = isinstance(output, tuple | list)
    if has_aux and not (is_sequence and len(output) == 2):
        raise TypeError("With has_aux=True, fun must return a pair: (value, aux).")
    if is_sequence and not has_aux:
        raise TypeError("fun returned a tuple or list. Return a scalar, or (value, aux) with has_aux=True.")
    value, aux = output if has_aux else (output, None)
    if not is_numeric(value):
        raise TypeError(f"fun must return a real scalar; it returned {type(value).__name__}.")
    if jnp.iscomplexobj(value):
        raise TypeError("fun returned a complex value. Return a real scalar: its real part or modulus.")
    if jnp.size(value) != 1:
        raise ValueError(
            f"fun must return a scalar; it returned shape {jnp.shape(value)}. For residuals r, "
            "return jnp.sum(r**2)."
        )
    return jnp.reshape(value, ()), aux
