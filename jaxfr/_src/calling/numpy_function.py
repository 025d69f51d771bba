"""A NumPy function, called back from a compiled program."""

import contextlib
import threading
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.calling.failures import HostFunction
from jaxfr._src.problem.precision import is_widened
from jaxfr._src.trees import PyTree, combine, partition, structure_of

Jac = Callable[..., Any] | Literal[True, False] | None


class NumpyObjective(HostFunction):
    def __init__(self, fun: Callable[..., Any], jac: Jac, size: int | None = None) -> None:
        """With a `size`, `fun` returns a vector that long."""
        self.fun, self.jac, self.has_gradient, self.size = fun, jac, bool(jac), size
        self._alone = threading.RLock()  # blocks of a batch call from several threads, and fun may have state

    def __reduce__(self) -> Any:
        return NumpyObjective, (self.fun, self.jac, self.size)

    def __call__(self, x: PyTree, *args: Any) -> jax.Array:
        self.announce()
        x = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf, float)), x)
        numbers, static = partition(args)
        rows, shape = self.size or 1, () if self.size is None else (self.size,)

        def value(x: PyTree, numbers: list[Any]) -> jax.Array:
            return self._call_back(static, False, x, numbers).reshape(shape)

        def value_and_slope(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
            found = self._call_back(static, True, *primals)
            dx = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tangents[0])])
            return found[:rows].reshape(shape), jnp.sum(found[rows:].reshape(*shape, -1) * dx, axis=-1)

        if not self.has_gradient:
            return value(x, numbers)
        differentiable = jax.custom_jvp(value)
        differentiable.defjvp(value_and_slope)
        return differentiable(x, numbers)

    def _call_back(self, static: Any, with_gradient: bool, x: PyTree, numbers: list[Any]) -> jax.Array:
        """One vector: the value, and then the flat gradient if it is wanted."""
        leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, (x, numbers)))
        kinds = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        length = (self.size or 1) * (1 + with_gradient * sum(leaf.size for leaf in jax.tree.leaves(x)))
        dtype, widened, count = leaves[0].dtype, is_widened(), len(jax.tree.leaves(x))

        def on_host(*packed: Any) -> np.ndarray:
            batch = np.broadcast_shapes(*(part.shape[:-1] for part in packed))
            arrays = [_unpack(part, batch, *kind) for part, kind in zip(packed, kinds, strict=True)]
            found = np.full((*batch, length), np.nan, dtype)
            # A point of NaN is a place that a stencil has left empty.
            empty = np.all([np.isnan(a).reshape(*batch, -1).all(-1) for a in arrays[:count]], axis=0)

            def evaluate() -> None:
                for index in map(tuple, np.argwhere(~empty).tolist()):
                    x, numbers = jax.tree.unflatten(
                        structure,
                        [np.array(a[index]) if i < count else a[index].copy() for i, a in enumerate(arrays)],
                    )
                    self._evaluate(x, combine(numbers, static), found[index])

            with jax.enable_x64(False) if widened else contextlib.nullcontext():  # as the user has it
                self._guarded(evaluate)
            return found.view(np.uint8)

        shape = jax.ShapeDtypeStruct((length * dtype.itemsize,), np.uint8)
        found = jax.pure_callback(on_host, shape, *map(_pack, leaves), vmap_method="expand_dims")
        return jax.lax.bitcast_convert_type(found.reshape(length, dtype.itemsize), dtype)

    def _guarded(self, work: Callable[[], None]) -> None:
        try:
            with self._alone:
                if self.failure is None:
                    work()
        except BaseException as error:
            if not self.holds_failures:
                raise
            self.failure = error

    def _evaluate(self, x: PyTree, args: tuple[Any, ...], out: np.ndarray) -> None:
        own = jax.tree.map(np.copy, x) if callable(self.jac) else x  # fun may write to its x
        value, gradient = self.fun(own, *args), None
        if self.jac is True:
            value, gradient = value
        rows = self.size or 1
        wanted = "one real number" if self.size is None else f"{self.size} numbers each time"
        if value is None or np.size(value) != rows or np.iscomplexobj(value):
            raise ValueError(f"fun must return {wanted}; it returned {value!r}.")
        out[:rows] = np.ravel(value)
        if len(out) > rows:
            gradient = self.jac(x, *args) if callable(self.jac) else gradient
            parts: Any = structure_of(x).flatten_up_to(gradient) if self.size is None else [gradient]
            flat = np.concatenate([np.ravel(part) for part in parts])
            if len(flat) != len(out) - rows:
                raise ValueError(
                    f"The gradient has {len(flat) / rows:g} entries, but x has {len(out) // rows - 1}."
                )
            out[rows:] = flat


def _pack(array: jax.Array) -> jax.Array:
    """Arrays cross as bytes: a callback's thread may not have float64 on, and would round them."""
    if jnp.iscomplexobj(array):
        array = jnp.stack([array.real, array.imag], axis=-1)
    return (
        array.astype(np.uint8) if array.dtype == bool else jax.lax.bitcast_convert_type(array, np.uint8)
    ).ravel()


def _unpack(raw: Any, batch: tuple[int, ...], shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    return np.broadcast_to(np.array(raw).view(dtype).reshape(raw.shape[:-1] + shape), batch + shape)
