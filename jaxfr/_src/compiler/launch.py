"""Running machine code through XLA's foreign function interface, with no GIL.

A compiled program carries its kernel's code, so it outlives every cache here, and JAX's disk cache can hold
it. One handler serves all the kernels of a target.
"""

import ctypes
import functools
import hashlib
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfr._src.compiler import cpu
from jaxfr._src.compiler.handler import HANDLER, LOADED

NAME = "jaxfr_kernel"


class _Span(ctypes.Structure):
    _fields_ = (("start", ctypes.c_void_p), ("length", ctypes.c_size_t))


class _Loader:
    """Keeps the latest kernels. One that makes way is freed once no call is running, for one may be in it."""

    def __init__(self, target: Any) -> None:
        self._target, self._lock = target, threading.Lock()
        self.handler = cpu.loaded(cpu.object_code(HANDLER + target.RUN))
        self._engines: dict[int, tuple[int, Any]] = {}  # by digest, with their places, the oldest first
        self._retired: list[Any] = []
        address = self.handler.get_function_address
        self._install = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int32, ctypes.c_int64, ctypes.c_void_p)(
            address("install")
        )
        self._callback = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.POINTER(_Span))(
            lambda digest, code: self.load(digest, ctypes.string_at(code[0].start, code[0].length).decode())
        )
        ctypes.c_void_p.from_address(self.handler.get_global_value_address("load")).value = ctypes.cast(
            self._callback, ctypes.c_void_p
        ).value
        jax.ffi.register_ffi_target(
            NAME, jax.ffi.pycapsule(ctypes.c_void_p(address("handler"))), platform=target.PLATFORM
        )

    def load(self, digest: int, code: str) -> None:
        with self._lock:
            if digest in self._engines:
                return
            engine, address = self._target.loaded_kernel(bytes.fromhex(code), self.handler)
            place = len(self._engines)
            if place == LOADED:
                place, old = self._engines.pop(next(iter(self._engines)))
                self._retired.append(old)
            self._engines[digest] = place, engine
            if not self._install(place, digest, address):
                self._retired.clear()


_starting = threading.Lock()
_loader = functools.cache(_Loader)


class Code(NamedTuple):
    target: Any  # the module `cpu` or `nvidia`
    text: bytes
    memory: int  # the bytes that it needs for its work
    team: int  # threads for each member

    def launch(self, wanted: Any, inputs: Sequence[Any], outputs: Sequence[Any], in_place: bool) -> list[Any]:
        """Run it for the members that are `wanted`."""
        digest = int.from_bytes(hashlib.sha256(self.text).digest()[:8], signed=True) | 1  # 0 marks no kernel
        with _starting:
            loader = _loader(self.target)
        if self.target is cpu:  # a program for a GPU may be lowered where there is none
            loader.load(digest, self.text.hex())
        aliases = {1 + k: k for k in range(len(outputs) * in_place)}
        results = [*outputs, jax.ShapeDtypeStruct((self.memory + 1,), np.uint8)]
        call = jax.ffi.ffi_call(NAME, results, input_output_aliases=aliases)
        count = np.int64(len(wanted) * self.team)
        return list(call(wanted, *inputs, code=self.text.hex(), count=count, digest=np.int64(digest)))[:-1]
