"""A member's function, run for a batch.

Its jaxpr is read at once, so that a caller learns what cannot be compiled. The code is made only when JAX
lowers the call, since by then every vmap has said which inputs the members share.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import mlir

from jaxfr._src.calling.fingerprint import fingerprint
from jaxfr._src.compiler import cpu
from jaxfr._src.compiler.launch import launch
from jaxfr._src.compiler.routine import Kernel, Routine
from jaxfr._src.jaxprs import opened
from jaxfr._src.trees import PyTree

SHARINGS = 4  # ways in which the members share their inputs, for which a function keeps its code


class Function:
    """`function(*arguments)`, for arguments like one member's `examples`. It raises `Unreadable`.

    With `in_place` it returns a new first argument, which a member that is not wanted keeps as it was.
    """

    def __init__(self, function: Callable[..., PyTree], *examples: PyTree, in_place: bool = False) -> None:
        self._jaxpr, self.results = jax.make_jaxpr(function, return_shape=True)(*examples)
        self.routine = Routine(self._jaxpr, in_place)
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

    def _compile(self, batched: tuple[bool, ...]) -> list[tuple[Kernel, bytes, int]]:
        found = []
        for kernel in self.routine.kernels(batched):
            text, memory = cpu.source(kernel, cpu.lanes_for(self.routine.width))
            found.append((kernel._replace(once=[], each=[], varying=set()), cpu.object_code(text), memory))
        return found

    def lowered(self, wanted: jax.Array, inputs: Sequence[jax.Array], batched: tuple[bool, ...]) -> list[Any]:
        routine, types, buffers = self.routine, self.types(len(wanted)), dict(enumerate(inputs))
        results = {k: jnp.broadcast_to(inputs[j], types[k].shape) for k, j in routine.forwarded.items()}
        if not len(wanted) or not routine.outputs:
            return [results.get(k, jnp.zeros(kind.shape, kind.dtype)) for k, kind in enumerate(types)]
        for kernel, code, memory in self._compiled(batched):
            given, names = [buffers[node.value] for node in kernel.inputs], [n.value for n in kernel.outputs]
            if kernel.counter is None:
                outputs = [jax.ShapeDtypeStruct(types[k].shape, types[k].dtype) for k in names]
                found = launch(code, memory, wanted, given, outputs, routine.in_place)
                results.update(zip(names, found, strict=True))
            else:
                rows = np.ones(kernel.counter.value[0], bool)
                outputs = [jax.ShapeDtypeStruct((len(rows), n.size), n.dtype) for n in kernel.outputs]
                buffers.update(zip(names, launch(code, memory, rows, given, outputs, False), strict=True))
        return [results[k] for k in range(len(types))]


_run_p = Primitive("jaxfr_kernel")
_run_p.multiple_results = True
_run_p.def_abstract_eval(lambda wanted, *_, function, batched: function.types(wanted.shape[0]))
mlir.register_lowering(
    _run_p,
    mlir.lower_fun(lambda wanted, *inputs, function, batched: function.lowered(wanted, inputs, batched)),
)
