import jax
import numpy as np

from jaxfr._src.compiler.batch import Function
from jaxfr._src.jaxprs import nested

FLOATS = [np.float32, np.float64]


def compiled(function, *arrays, batched=True):
    """What vmap gives, by the compiler. `batched` may have a flag for each array."""
    flags = np.broadcast_to(batched, len(arrays)).tolist()
    count = next(len(a) for a, own in zip(arrays, flags, strict=True) if own)
    examples = [jax.ShapeDtypeStruct(a.shape[own:], a.dtype) for a, own in zip(arrays, flags, strict=True)]
    kernel = Function(function, *examples)
    return jax.device_get(jax.jit(lambda *given: kernel(np.ones(count, bool), tuple(flags), *given))(*arrays))


def by_xla(function, *arrays, batched=True):
    axes = tuple(0 if own else None for own in np.broadcast_to(batched, len(arrays)))
    return jax.device_get(jax.jit(jax.vmap(function, axes))(*arrays))


def assert_as_xla(function, *arrays, batched=True, roundings=64, floor=1.0):
    """Floats agree to so many roundings of their size or of the `floor`, as NaN and ±inf do."""
    ours, theirs = (run(function, *arrays, batched=batched) for run in (compiled, by_xla))
    for (path, a), b in zip(jax.tree.leaves_with_path(ours), jax.tree.leaves(theirs), strict=True):
        name = jax.tree_util.keystr(path)
        if a.dtype.kind in "fc":
            tolerance = roundings * np.finfo(a.dtype).eps
            np.testing.assert_allclose(a, b, tolerance, tolerance * floor, err_msg=name, strict=True)
        else:
            np.testing.assert_array_equal(a, b, err_msg=name, strict=True)


def awkward(dtype):
    """Zeros, infinities, NaN, and numbers that are huge, tiny, whole or halves."""
    if np.dtype(dtype).kind == "b":
        return np.array([False, True])
    if np.dtype(dtype).kind != "f":
        info = np.iinfo(dtype)
        return np.array([0, 1, 2, 3, 7, 31, 32, 64, 100, info.max, info.min, info.max - 1], dtype)
    sizes = [0, 1e-30, 1e-8, 0.3, 0.5, 1, 1.5, 2, 2.5, 3, 7.7, 40, 255.5, 1e3, 2.0**31, 1e15, 1e30, np.inf]
    return np.array([*sizes, *(-float(size) for size in sizes), np.nan], dtype)


def primitives_of(function, *arrays):
    members = [a[0] for a in arrays]
    return {equation.primitive.name for equation in nested(jax.make_jaxpr(function)(*members))}
