"""Calling a function of the user's, which JAX may be unable to trace.

Tracing always comes first. Where it fails in a plain call, the function is run once on numbers: a bug
then raises its own error, and else its output shows what to expect of a callback.
"""

import contextvars
import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.engine.numpy_function import NumpyObjective
from jaxfr._src.engine.tracing import GOLDEN
from jaxfr._src.problem.box import Box
from jaxfr._src.problem.data import as_array
from jaxfr._src.problem.layout import Layout, is_coordinate
from jaxfr._src.trees import PyTree, combine, is_numeric, is_traced, partition

T = TypeVar("T")


@dataclasses.dataclass
class _Trace:
    layout: Layout
    box: Box
    falls_back: bool = False
    outputs: dict[str, PyTree] = dataclasses.field(default_factory=dict)  # so that each is run only once

    def example(self) -> PyTree:
        """A point of the box, if that is known: off the centre, where a function is often singular."""
        x = np.ones(self.layout.size)
        if not is_traced(self.box):
            box = self.box.closed()
            x = box.at(GOLDEN) if box.guess is None else box.guess
        return self.layout.with_held(self.layout.unflatten(x))


_tracing: contextvars.ContextVar[_Trace | None] = contextvars.ContextVar("tracing", default=None)


def traced_or_called_back(
    use: Callable[[Any, Any], T],
    fun: Any,
    args: Any,
    layout: Layout,
    box: Box,
    *,
    plain: bool,
    inner: Any = None,
) -> T:
    """`use(fun, args)`, which traces them. If that fails in a `plain` call, `inner` (or fun) is tried again.

    Then only x is traced, so that whatever is `called` gets its arguments as the user gave them.
    """
    token = _tracing.set(trace := _Trace(layout, box))
    try:
        try:
            return use(fun, args)
        except Exception:
            if not plain:
                raise
        trace.falls_back, args = True, args if isinstance(args, tuple) else (args,)
        return use(lambda x, **noise: (inner or fun)(x, *args, **noise), ())
    finally:
        _tracing.reset(token)


def called(
    name: str, function: Any, x: PyTree, *args: Any, how: Callable[..., Any] = operator.call, **noise: Any
) -> Any:
    """`how(function, x, *args)`, by a callback if need be. `name` tells the functions of one call apart."""
    trace = _tracing.get()
    if isinstance(function, NumpyObjective) and function.size is None and name != "fun" and trace:
        jac = functools.partial(how, function.jac) if callable(function.jac) else function.jac
        return _called_back(trace, name, functools.partial(how, function.fun), jac, x, args)
    try:
        return how(function, x, *args, **noise)
    except Exception as error:
        if trace is None or not trace.falls_back or noise:
            raise
        failure = error
    try:
        return _called_back(trace, name, functools.partial(how, function), None, x, args)
    except Exception:
        if isinstance(failure, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
            raise  # only now has it got as far as its bug
    raise failure


def _called_back(
    trace: _Trace, name: str, function: Callable[..., Any], jac: Any, x: PyTree, args: tuple[Any, ...]
) -> PyTree:
    """Only x and the traced `args` cross over. The rest reach the function as the user gave them."""
    coordinates, held = partition(x, is_coordinate)
    traced, given = partition(args, is_traced) if is_traced(args) else ([], None)

    def run(function: Callable[..., Any], coordinates: list[Any], *traced: Any) -> Any:
        x = combine([np.array(leaf, float)[()] for leaf in coordinates], held)
        return function(x, *(args if given is None else combine(list(traced), given)))

    def flat(*arguments: Any) -> Any:
        output = run(function, *arguments)
        return (_flat(output[0]), output[1]) if jac is True else _flat(output)

    if name not in trace.outputs:
        stand_ins = [np.ones(leaf.shape, leaf.dtype) for leaf in traced]
        with jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
            output = run(function, partition(trace.example(), is_coordinate)[0], *stand_ins)
        trace.outputs[name] = jax.tree.map(as_array, output[0] if jac is True else output)
    leaves, rest = partition(example := trace.outputs[name], _is_number)
    if not leaves:
        return example  # for the caller to refuse
    callback = NumpyObjective(
        flat, functools.partial(run, jac) if callable(jac) else jac, len(_flat(example))
    )
    callback.args, callback.probed = args if given is None else (), True
    return combine(list(_like(leaves, callback(coordinates, *traced))), rest)


def _is_number(leaf: Any) -> bool:
    return is_numeric(leaf) or isinstance(leaf, bool)


def _flat(output: PyTree) -> np.ndarray:
    leaves = [np.ravel(leaf) for leaf in map(as_array, jax.tree.leaves(output)) if _is_number(leaf)] or [
        np.ones(0)
    ]
    return np.concatenate(
        [part for a in leaves for part in ((a.real, a.imag) if np.iscomplexobj(a) else (a,))]
    )


def _like(examples: list[Any], flat: jax.Array) -> Iterator[jax.Array]:
    """The inverse of `_flat`. An int stays a float, since one branch may return 0 and another 0.5."""
    for example in examples:
        size = np.size(example) * (1 + np.iscomplexobj(example))
        leaf, flat = flat[:size], flat[size:]
        if np.iscomplexobj(example):
            leaf = jax.lax.complex(*jnp.split(leaf, 2))
        is_flag = np.result_type(example).kind == "b"
        yield (leaf != 0 if is_flag else leaf).reshape(np.shape(example))
