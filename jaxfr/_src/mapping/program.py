"""`vmap(solve)` for one block on each device, and a bounded cache of its compiled forms."""

import collections
import contextlib
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxfr._src import jaxprs
from jaxfr._src.calling.fingerprint import fingerprint
from jaxfr._src.jaxprs import abstract
from jaxfr._src.mapping.batch import NOT_TRACEABLE, Batch
from jaxfr._src.mapping.leaves import Leaf, Rows, untyped
from jaxfr._src.problem.blocks import Block, in_a_block
from jaxfr._src.problem.precision import has_float64
from jaxfr._src.trees import PyTree, is_traced

CACHED_PROGRAMS = 16  # a session's recent functions; each program holds megabytes of code
# XLA runs a program of few operations, however long it loops, inside the call that starts it, where no
# thread can poll it. Negating this many numbers on the side takes a microsecond, and prevents that.
BALLAST = 2048
_AXIS = "blocks"


_cache: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_caching = threading.Lock()


class Blockwise:
    """`vmap(solve)`, from the rows of a block to those of its outputs."""

    threaded = True  # whether several threads gain by calling it

    def __init__(self, solve: Callable[..., PyTree], batch: Batch, size: int, devices: Sequence[Any]) -> None:
        self.solve, self.batch, self.size, self.devices = solve, batch, size, tuple(devices)
        self.outputs: list[Leaf] = []
        self.structure: Any = None
        self.latest = Block({})  # what the fits of the last block to begin made of its inputs

    def block(self, shared: Any, rows: Rows) -> list[jax.Array]:
        def one(rows: Rows) -> PyTree:
            leaves = list(map(Leaf.typed, self.batch.leaves, rows))
            exact = {k: (leaves[k], bits) for k, bits in self.batch.words(rows).items()}
            with in_a_block(exact) as self.latest:
                return self.solve(*shared, *self.batch.structure.unflatten(leaves))

        answer = jax.vmap(one)(rows)
        pairs, self.structure = jax.tree.flatten_with_path(answer)
        found = [(jax.tree_util.keystr(path), *untyped(leaf)) for path, leaf in pairs]
        self.outputs = [Leaf(name, a.shape[1:], a.dtype, key_impl) for name, a, key_impl in found]
        return [array for _, array, _ in found]

    @property
    def traced(self) -> "Program":
        """What a checkpoint knows the function by."""
        raise NotImplementedError

    def compile(self) -> None:
        """This must come before a call."""

    def __call__(self, rows: Rows) -> list[Any]:
        raise NotImplementedError


class Program(Blockwise):
    """Traces `solve` afresh, so that it is never stale, and compiles only code that is new.

    The arrays that `solve` closes over become arguments, so new values in them are not new code.
    It is called as `solve(*shared, *member)`, and `share` gives `shared` other values.
    """

    def __init__(
        self, solve: Callable[..., PyTree], batch: Batch, size: int, devices: Sequence[Any], shared: Any = ()
    ) -> None:
        super().__init__(solve, batch, size, devices)
        blocks, self._whole, split = _spread(self.block, self.devices)
        shapes = [((size * len(devices), *leaf.shape), leaf.dtype) for leaf in batch.columns]
        rows = [jax.ShapeDtypeStruct(shape, dtype) for shape, dtype in shapes]
        traced = jax.make_jaxpr(blocks)(shared, rows)
        if is_traced(traced.consts):
            raise TypeError(NOT_TRACEABLE)
        jaxpr = traced.jaxpr

        def flat(fixed: Any, rows: Rows) -> tuple[list[jax.Array], jax.Array]:
            closed_over, shared, ballast = fixed
            return jaxprs.run(jaxpr, closed_over, *shared, *rows), -ballast

        self._x64 = self.latest.widened or has_float64()
        types = [abstract(var).dtype for var in jaxpr.constvars]
        consts = [
            np.asarray(c, t) if isinstance(c, np.ndarray) else c
            for c, t in zip(traced.consts, types, strict=True)
        ]
        with jax.enable_x64(self._x64):
            self._closed_over = jax.device_put(consts, self._whole)
        self._ballast = jax.device_put(np.zeros(BALLAST, np.float32), self._whole)
        self.share(shared)

        self._code = fingerprint(jaxpr)
        self._compiled: Any = None
        self.calls_back = self._code.calls_back
        # JAX never frees a program that was given in_shardings or keep_unused.
        placed = [jax.ShapeDtypeStruct(shape, dtype, sharding=split) for shape, dtype in shapes]
        fixed = self._closed_over, self._shared, self._ballast
        self._lower = lambda: jax.jit(flat).lower(fixed, placed)

    @property
    def traced(self) -> "Program":
        return self

    def share(self, shared: Any) -> None:
        self._shared = jax.device_put(jax.tree.leaves(shared), self._whole)

    def digest(self) -> str:
        with jax.enable_x64(self._x64):
            return self._code.digest(self._closed_over, self._shared)

    def compile(self) -> None:
        """Find the compiled program or make it."""
        if self._compiled is not None:
            return
        key = self._code.code, self.devices, self._x64
        with _caching, jax.enable_x64(self._x64):
            self._compiled = _cache.pop(key, None) or self._lower().compile()
            if not self.calls_back:  # a cached callback would keep alive whatever it closes over
                _cache[key] = self._compiled
            if len(_cache) > CACHED_PROGRAMS:
                _cache.popitem(last=False)

    def __call__(self, rows: Rows) -> list[Any]:
        """Start a block on each device. Any thread may call it."""
        # A thread does not inherit the caller's context. JAX's own checks fail in a compiled program.
        with jax.enable_x64(self._x64), jax.debug_nans(False), jax.debug_infs(False):
            return self._compiled((self._closed_over, self._shared, self._ballast), rows)[0]


def outside_any_mesh() -> contextlib.AbstractContextManager[Any]:
    """The blocks have a mesh of their own, which one from `jax.set_mesh` would contradict."""
    return contextlib.nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None)


def _spread(block: Callable[..., Any], devices: tuple[Any, ...]) -> tuple[Callable[..., Any], Any, Any]:
    """The function of a block for each device, and the shardings of its shared and batched inputs."""
    if list(devices) == jax.devices()[:1] and jax.device_count() == 1:
        return block, None, None
    # Even on one device of several: shard_map tells `minimize` that its batch will not be split further.
    mesh, whole, split = Mesh(np.array(devices), (_AXIS,)), PartitionSpec(), PartitionSpec(_AXIS)
    blocks = jax.shard_map(block, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False)
    return blocks, NamedSharding(mesh, whole), NamedSharding(mesh, split)
