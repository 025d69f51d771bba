"""`vmap(solve)` for one block on each device, and a bounded cache of its compiled forms."""

import collections
import contextlib
import hashlib
import re
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxfr._src.engine.fingerprint import fingerprint, inner_arrays
from jaxfr._src.mapping.batch import NOT_TRACEABLE, Batch
from jaxfr._src.mapping.leaves import Leaf, Rows, as_bytes, untyped
from jaxfr._src.trees import PyTree, is_traced

CACHED_PROGRAMS = 16  # a session's recent functions; each program holds megabytes of code
# XLA runs a program of few operations, however long it loops, inside the call that starts it, where no
# thread can poll it. Negating this many numbers on the side takes a microsecond, and prevents that.
BALLAST = 2048
_AXIS = "blocks"


class _Code:
    """A lowered computation, which is compiled when it is first needed."""

    def __init__(self, lowered: Any) -> None:
        text = lowered.as_text()
        self.digest = hashlib.sha256(text.encode()).digest()
        self.calls_back = bool(re.search(r"custom_call @\w*callback", text))
        self._lowered, self._compiled, self._compiling = lowered, None, threading.Lock()

    def compiled(self) -> Any:
        with self._compiling:
            if self._compiled is None:
                self._compiled, self._lowered = self._lowered.compile(), None
        return self._compiled


_cache: collections.OrderedDict[Hashable, _Code] = collections.OrderedDict()
_caching = threading.Lock()


class Program:
    """Traces `solve` afresh, so that it is never stale, and compiles only code that is new.

    The arrays that `solve` closes over become arguments, so new values in them are not new code.
    It is called as `solve(*shared, *member)`, and `share` gives `shared` other values.
    """

    def __init__(
        self, solve: Callable[..., PyTree], batch: Batch, size: int, devices: Sequence[Any], shared: Any = ()
    ) -> None:
        self.size, self.devices = size, tuple(devices)
        self.outputs: list[Leaf] = []
        self.structure: Any = None

        def block(shared: Any, rows: Rows) -> list[jax.Array]:
            members = batch.structure.unflatten(map(Leaf.typed, batch.leaves, rows))
            answer = jax.vmap(lambda member: solve(*shared, *member))(members)
            pairs, self.structure = jax.tree.flatten_with_path(answer)
            found = [(jax.tree_util.keystr(path), *untyped(leaf)) for path, leaf in pairs]
            self.outputs = [Leaf(name, a.shape[1:], a.dtype, key_impl) for name, a, key_impl in found]
            return [array for _, array, _ in found]

        blocks, self._whole, split = _spread(block, self.devices)
        shapes = [((size * len(devices), *leaf.shape), leaf.dtype) for leaf in batch.leaves]
        rows = [jax.ShapeDtypeStruct(shape, dtype) for shape, dtype in shapes]
        traced = jax.make_jaxpr(blocks)(shared, rows)
        if is_traced(traced.consts):
            raise TypeError(NOT_TRACEABLE)
        jaxpr = self._jaxpr = traced.jaxpr

        def flat(fixed: Any, rows: Rows) -> tuple[list[jax.Array], jax.Array]:
            closed_over, shared, ballast = fixed
            return jax.core.eval_jaxpr(jaxpr, closed_over, *shared, *rows), -ballast

        self._closed_over = jax.device_put(list(traced.consts), self._whole)
        self._ballast = jax.device_put(np.zeros(BALLAST, np.float32), self._whole)
        self.share(shared)
        self._x64 = jax.dtypes.canonicalize_dtype(float) == np.float64

        def lower() -> _Code:
            # Were unused arguments dropped, functions that use different ones could have the same digest.
            jitted = jax.jit(flat, in_shardings=(self._whole, split), keep_unused=True)
            return _Code(jitted.lower((self._closed_over, self._shared, self._ballast), rows))

        self._code = _cached((fingerprint(jaxpr).code, self.devices, self._x64), lower)
        self.calls_back = self._code.calls_back  # into Python, whose code the digest cannot show

    def share(self, shared: Any) -> None:
        self._shared = jax.device_put(jax.tree.leaves(shared), self._whole)

    def digest(self) -> str:
        """Of the code, and of the arrays that it closes over, which the code's text may only name."""
        digest = hashlib.sha256(self._code.digest)
        for array in (*self._closed_over, *self._shared, *inner_arrays(self._jaxpr)):
            digest.update(as_bytes(np.asarray(untyped(array)[0])).data)
        return digest.hexdigest()

    def compile(self) -> None:
        self._code.compiled()

    def __call__(self, rows: Rows) -> list[Any]:
        """Start a block on each device. Any thread may call it."""
        with jax.enable_x64(self._x64):  # a thread does not inherit the caller's context
            return self._code.compiled()((self._closed_over, self._shared, self._ballast), rows)[0]


def outside_any_mesh() -> contextlib.AbstractContextManager[Any]:
    """The blocks have a mesh of their own, which one from `jax.set_mesh` would contradict."""
    return contextlib.nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None)


def _spread(block: Callable[..., Any], devices: tuple[Any, ...]) -> tuple[Callable[..., Any], Any, Any]:
    """The function of a block for each device, and the shardings of its shared and batched inputs."""
    if jax.device_count() == 1:
        return block, None, None
    # Even on one device of several: shard_map tells `minimize` that its batch will not be split further.
    mesh, whole, split = Mesh(np.array(devices), (_AXIS,)), PartitionSpec(), PartitionSpec(_AXIS)
    blocks = jax.shard_map(block, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False)
    return blocks, NamedSharding(mesh, whole), NamedSharding(mesh, split)


def _cached(key: Hashable, build: Callable[[], _Code]) -> _Code:
    with _caching:
        code = _cache.pop(key, None) or build()
        if not code.calls_back:  # a cached callback would keep alive whatever it closes over
            _cache[key] = code
        if len(_cache) > CACHED_PROGRAMS:
            _cache.popitem(last=False)
        return code
