"""Working in float64 behind a user's float32, and noticing input that float32 cannot hold."""

import contextlib
import contextvars
import os
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxfr._src.trees import PyTree, is_key, is_traced

COARSE = 1e-3  # float32 loses a range if its steps there are more than this share of it
ROUNDING = 1e-14  # a relative spread below this is the rounding of float64, and no information
WHOLE_NUMBERS = 2**24  # beyond this float32 cannot even count

WIDER = {"float32": np.float64, "complex64": np.complex128, "int32": np.int64, "uint32": np.uint64}
_FINER = (np.float64, np.int64, np.uint64, np.int32, np.uint32)  # than float32
_CURE = (
    'Use float64, with jax.config.update("jax_enable_x64", True) and bounds that are not float32, '
    "or centre the numbers by subtracting a typical value first."
)
_OURS = os.path.dirname(os.path.dirname(__file__)), contextlib.__file__  # which enters our scopes
_widened = contextvars.ContextVar("widened", default=False)


def has_float64() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == np.float64


def is_widened() -> bool:
    """Whether float64 is on for jaxfr's sake alone."""
    return _widened.get()


@contextlib.contextmanager
def float64(on: bool = True) -> Iterator[None]:
    """A scope for a user whose JAX has no float64. It holds in this thread, and changes no configuration."""
    token = _widened.set(on)
    try:
        with jax.enable_x64(on):
            yield
    finally:
        _widened.reset(token)


def users_precision() -> contextlib.AbstractContextManager[None]:
    """For the user's own code, which must not notice `float64`."""
    return float64(False) if is_widened() else contextlib.nullcontext()


def full_products() -> contextlib.AbstractContextManager[None]:
    """For tracing the user's code. On a GPU its products of matrices would keep three digits by default."""
    return jax.default_matmul_precision(jax.config.jax_default_matmul_precision or "highest")  # type: ignore[attr-defined]


def as_float64(leaf: Any) -> Any:
    dtype = getattr(leaf, "dtype", None)
    if not isinstance(dtype, np.dtype) or not jax.numpy.issubdtype(dtype, np.floating):
        return leaf
    return (np.asarray(leaf) if isinstance(leaf, jax.Array) and not is_traced(leaf) else leaf).astype(float)


def rounded(tree: PyTree) -> PyTree:
    """Arrays from `float64`, in the dtypes that they would have had without it."""
    narrower: Any = {np.dtype(wide): np.dtype(name) for name, wide in WIDER.items()}

    def narrow(leaf: Any) -> Any:
        if (
            not isinstance(leaf, jax.Array | np.ndarray | np.generic)
            or is_key(leaf)
            or leaf.dtype not in narrower
        ):
            return leaf
        if is_traced(leaf):
            return leaf.astype(narrower[leaf.dtype])
        with np.errstate(over="ignore"):
            array = np.asarray(leaf).astype(narrower[leaf.dtype])
        if isinstance(leaf, jax.Array) and leaf.committed and leaf.is_fully_addressable:
            return jax.device_put(array, leaf.sharding)
        return jax.device_put(array)

    return jax.tree.map(narrow, tree)


def is_differentiated(tree: PyTree) -> bool:
    """Whether a derivative is being taken. Its backward pass would run after `float64` has ended."""
    asked = []
    same = jax.custom_jvp(lambda tracers: tracers)
    same.defjvp(lambda primals, tangents: asked.append(True) or (*primals, *tangents))  # type: ignore[func-returns-value]
    if tracers := list(filter(is_traced, jax.tree.leaves(tree))):
        same(tracers)
    return bool(asked)


def is_coarse(low: Any, high: Any) -> Any:
    """Whether float32 has too few numbers between `low` and `high` to tell points there apart."""
    with np.errstate(all="ignore"):
        low, high = np.asarray(low, float), np.asarray(high, float)
        size = np.maximum(np.abs(low), np.abs(high))
        return (high - low > ROUNDING * size) & (np.spacing(size.astype(np.float32)) > COARSE * (high - low))


def loses_spread(data: Any) -> bool:
    """Whether a cast to float32 blurs the differences within an array, or within one of its columns."""
    if not isinstance(data, np.ndarray) or data.size < 2 or data.dtype not in _FINER:
        return False
    low, high, axis = _ranges(data)
    if not np.any(coarse := is_coarse(low, high)):
        return False
    with np.errstate(all="ignore"):
        error = np.fmax.reduce(np.abs(data.astype(np.float32).astype(float) - data), axis)
    return bool(np.any(coarse & (error > COARSE / 2 * (high - low))))


def may_have_lost_spread(cast: Any) -> bool:
    """Whether an array that JAX has already cast looks as if `loses_spread` held for its original."""
    if not isinstance(cast, np.ndarray) or cast.size < 2 or cast.dtype not in (np.float32, np.int32):
        return False
    low, high, _ = _ranges(np.asarray(cast))
    return bool(np.any(is_coarse(low, high) | ((low == high) & (np.abs(high) >= WHOLE_NUMBERS))))


def _ranges(data: np.ndarray) -> tuple[Any, Any, int]:
    axis = int(np.argmax(data.shape))  # a table's observations run along its longest axis
    return np.fmin.reduce(data, axis), np.fmax.reduce(data, axis), axis


def warn_of_float32(what: str) -> None:
    warn(f"float32 cannot resolve {what}, so the answer may be wrong. {_CURE}")


def warn(message: str) -> None:
    """Warn at the line that called jaxfr."""
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_OURS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
