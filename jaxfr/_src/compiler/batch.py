"""A member's function, run for a batch.

Its jaxpr is read at once, so that a caller learns what cannot be compiled. The code is made only when JAX
lowers the call, since by then every vmap has said which inputs the members share.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxfr._src import jaxprs
from jaxfr._src.calling.fingerprint import fingerprint
from jaxfr._src.compiler import cpu, nvidia
from jaxfr._src.compiler.launch import Code
from jaxfr._src.compiler.routine import Kernel, Routine
from jaxfr._src.jaxprs import abstract, opened
from jaxfr._src.trees import PyTree, combine, is_traced, merged, partition

SHARINGS = 4  # ways in which the members share their inputs, for which a function keeps its code


class Function:
    """`function(*arguments)`, for arguments like one member's `examples`. It raises `Unreadable`.

    With `in_place` it returns a new first argument, which a member that is not wanted keeps as it was.
    If the members work `alike`, a CPU takes several vectors at once, and a GPU may give each a team.
    """

    def __init__(
        self, function: Callable[..., PyTree], *examples: PyTree, in_place: bool = False, alike: bool = False
    ) -> None:
        self._jaxpr, self.results = jax.make_jaxpr(function, return_shape=True)(*examples)
        self.routine, self._alike = Routine(self._jaxpr, in_place), alike
        self._compiled = functools.lru_cache(SHARINGS)(self._compile)

    def __call__(self, wanted: Any, batched: PyTree, *arguments: PyTree) -> PyTree:
        """`batched` says which of the arguments' leaves have a row for each member, as all the results do."""
        flags = tuple(jax.tree.leaves(jax.tree.broadcast(batched, arguments)))
        outputs = _run_p.bind(wanted, *jax.tree.leaves(arguments), function=self, batched=flags)
        return jax.tree.unflatten(jax.tree.structure(self.results), outputs)

    def __repr__(self) -> str:
        """A file knows a program by the text of its parameters."""
        return f"Function({fingerprint(*opened(self._jaxpr)).digest()})"

    def types(self, count: int) -> list[Any]:
        return [aval.update(shape=(count, *aval.shape)) for aval in self._jaxpr.out_avals]

    def _compile(self, target: Any, batched: tuple[bool, ...], breadth: int) -> list[tuple[Kernel, Code]]:
        found = []
        for kernel in self.routine.kernels(batched):
            code = Code(target, *target.compiled(kernel, self.routine.width, breadth))
            found.append((kernel._replace(once=[], each=[], varying=set()), code))
        return found

    def lowered(self, target: Any, batched: tuple[bool, ...], wanted: Any, *inputs: Any) -> list[Any]:
        routine, types, buffers = self.routine, self.types(len(wanted)), dict(enumerate(inputs))
        results = {k: jnp.broadcast_to(inputs[j], types[k].shape) for k, j in routine.forwarded.items()}
        if not len(wanted) or not routine.outputs:
            return [results.get(k, jnp.zeros(kind.shape, kind.dtype)) for k, kind in enumerate(types)]
        breadth = target.breadth_for(len(wanted), routine.width) if self._alike else 1
        for kernel, code in self._compiled(target, batched, breadth):
            given, names = [buffers[node.value] for node in kernel.inputs], [n.value for n in kernel.outputs]
            if kernel.counter is None:
                outputs = [jax.ShapeDtypeStruct(types[k].shape, types[k].dtype) for k in names]
                results.update(zip(names, code.launch(wanted, given, outputs, routine.in_place), strict=True))
            else:
                rows = np.ones(kernel.counter.value[0], bool)
                outputs = [jax.ShapeDtypeStruct((len(rows), n.size), n.dtype) for n in kernel.outputs]
                buffers.update(zip(names, code.launch(rows, given, outputs, False), strict=True))
        return [results[k] for k in range(len(types))]


def mapped(function: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    """`jax.vmap(function)(rows)`, for a function that may close over tracers. It raises `Unreadable`."""
    row = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), rows)
    closed, results = jax.make_jaxpr(function, return_shape=True)(row)
    jaxpr, (shared, rest) = closed.jaxpr, partition(list(closed.consts), is_traced)

    def explicit(shared: list[Any], row: PyTree) -> PyTree:
        outputs = jaxprs.run(jaxpr, combine(shared, rest), *jax.tree.leaves(row))
        return jax.tree.unflatten(jax.tree.structure(results), outputs)

    kernel = Function(explicit, list(map(abstract, shared)), row, alike=True)
    return kernel(np.ones(len(jax.tree.leaves(rows)[0]), bool), (False, True), shared, rows)


def _over_batch(given: Any, axes: Any, *, function: Function, batched: tuple[bool, ...]) -> Any:
    """A further vmap makes the batch longer."""
    given = [a if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in zip(given, axes, strict=True)]
    again, inner = [axis is not None for axis in axes], (True, *batched)
    sizes = len(given[again.index(True)]), given[0].shape[-1]
    flat = [merged(*each, sizes) for each in zip(given, again, inner, strict=True)]
    either = tuple(a or b for a, b in zip(again, inner, strict=True))
    outputs = _run_p.bind(*flat, function=function, batched=either[1:])
    return [a.reshape(*sizes, *a.shape[1:]) for a in outputs], [0] * len(outputs)


def _at_once(*given: Any, **parameters: Any) -> Any:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_run_p.bind, **parameters))(*given)


def _lowered(target: Any, *given: Any, function: Function, batched: tuple[bool, ...]) -> list[Any]:
    return function.lowered(target, batched, *given)


_run_p = Primitive("jaxfr_kernel")
_run_p.multiple_results = True
_run_p.def_impl(_at_once)
_run_p.def_abstract_eval(lambda wanted, *_, function, batched: function.types(wanted.shape[0]))
batching.primitive_batchers[_run_p] = _over_batch
for _target in (cpu, nvidia):
    _rule = mlir.lower_fun(functools.partial(_lowered, _target))
    mlir.register_lowering(_run_p, _rule, platform=_target.PLATFORM.lower())
