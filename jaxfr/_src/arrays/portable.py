"""One source for every engine: what NumPy and JAX spell differently, and the control flow of each.

The search is written for one problem over `xp`, the namespace of its arrays, with the lanes as their first
axis. Given NumPy arrays it runs at once, on the host, and given `Members` it does so for a whole batch.
Given JAX's it is traced, for XLA to compile.

NumPy pays for each call, so code prefers methods (`a.sum(-1)`) and these helpers to its slower wrappers.
It also makes float64 of float32 times int32, and of `where` between two Python floats: cast first.
"""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.arrays import lockstep, members
from jaxfr._src.arrays.members import Members
from jaxfr._src.trees import is_tracer

T = TypeVar("T")
Array = Any  # NumPy's or JAX's

ELIMINATED_UP_TO = 12  # unknowns: up to here, a call of a library for each lane costs more than the sums
TRACED_UP_TO = 16  # and up to here a kernel, which has no such library, writes them out
ONE_THREAD = 2**18  # products in a call of BLAS, which shares more among threads that spin on a busy machine
_NUMPY: Any = (np.ndarray, np.generic)
_ON_HOST: Any = (*_NUMPY, Members)


def namespace(array: Array) -> Any:
    return np if isinstance(array, _NUMPY) else members.xp if isinstance(array, Members) else jnp


def possibly(mask: Array) -> bool:
    """False if `mask` is known to be nowhere true, as only the host can know. It saves needless work."""
    if isinstance(mask, _NUMPY):
        return bool(np.count_nonzero(mask))
    return not isinstance(mask, Members) or bool(mask.raw.any())


def select(condition: Array, if_true: T, if_false: T) -> T:
    """`where` over two pytrees. A vector condition picks along the leading axis."""
    xp = namespace(condition)
    if xp is np and not condition.ndim:
        return if_true if condition else if_false
    if xp is jnp and len(jax.tree.leaves(if_true)) > 1:
        condition = stored(condition)

    def pick(a: Array, b: Array) -> Array:
        trailing = max(getattr(a, "ndim", 0), getattr(b, "ndim", 0)) - condition.ndim
        return xp.where(condition.reshape(condition.shape + (1,) * trailing), a, b)

    return jax.tree.map(pick, if_true, if_false)


def take(tree: T, index: Any) -> T:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def put(array: Array, index: Any, value: Array) -> Array:
    """A copy of `array` with `value` at `index`."""
    if not isinstance(array, _ON_HOST):
        return array.at[index].set(value)
    if isinstance(index, Members):
        return select(np.arange(len(array)) == index, value[None], array)
    if isinstance(array, Members) or isinstance(value, Members):
        return Members(put(members.own(array).raw, index, members.raw_of(value)))
    array = array.copy()
    array[index] = value
    return array


def concatenate(*trees: T) -> T:
    return jax.tree.map(lambda *parts: namespace(parts[0]).concatenate(parts), *trees)


def when(condition: Array, update: Callable[[T], T], state: T) -> T:
    """`update(state)` if `condition`, else `state`.

    Under vmap `lax.cond` always runs its branch. This one is skipped when no member needs it.
    """
    if isinstance(condition, _NUMPY):
        return update(state) if condition else state
    if isinstance(condition, Members):
        return lockstep.when(condition, update, state)
    return jax.lax.cond(anywhere(condition), lambda: select(condition, update(state), state), lambda: state)


def anywhere(flags: Array) -> Array:
    """Whether any is true in any member of a batch. Outside jit that is known, even under vmap."""
    return _in_any_member(flags) if is_tracer(flags) else np.asarray(flags).any()


_in_any_member = jax.custom_batching.custom_vmap(lambda flags: flags.any())
_in_any_member.def_vmap(lambda size, batched, flags: (anywhere(flags), False))


def while_loop(xp: Any, goes_on: Callable[[T], Array], body: Callable[[T], T], state: T) -> T:
    if xp is jnp:
        return jax.lax.while_loop(goes_on, body, state)
    if xp is not np:
        return lockstep.while_loop(goes_on, body, state)
    while goes_on(state):
        state = body(state)
    return state


def fold(xp: Any, body: Callable[[T, Any], tuple[T, Any]], state: T, rows: Any) -> tuple[T, Any]:
    """`lax.scan`: carry `state` through the rows, and stack what each gives."""
    if xp is jnp:
        return jax.lax.scan(body, state, rows)
    outputs = []
    for index in range(len(jax.tree.leaves(rows)[0])):
        state, output = body(state, take(rows, index))
        outputs.append(output)
    return state, jax.tree.map(lambda *each: xp.array(each), *outputs)


def stored(arrays: T) -> T:
    """Make XLA keep this array or traced pytree, which it might otherwise compile again inside each use."""
    return arrays if isinstance(arrays, _ON_HOST) else jax.lax.optimization_barrier(arrays)


def constant(tree: T) -> T:
    """The same values, with no derivative."""
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if is_tracer(a) else a, tree)


def clip(array: Array, low: Any, high: Any) -> Array:
    xp = namespace(array)
    return xp.minimum(xp.maximum(array, low), high)


def finite_or(array: Array, fill: Any) -> Array:
    xp = namespace(array)
    return xp.where(xp.isfinite(array), array, fill)


def dot(a: Array, b: Array) -> Array:
    """The product of vectors on the last axis. For XLA it is a sum, which fuses with its neighbours."""
    return np.vecdot(a, b) if isinstance(a, _ON_HOST) and isinstance(b, _ON_HOST) else (a * b).sum(-1)


def matmul(a: Array, b: Array) -> Array:
    """In full precision on a GPU too."""
    if namespace(a) is jnp or namespace(b) is jnp:
        return jnp.matmul(a, b, precision="highest")
    if isinstance(a, Members) or isinstance(b, Members):
        return np.matmul(a, b)
    terms, step = a.shape[-1], max(ONE_THREAD // (a.shape[-2] * b.shape[-1]), 16)
    if terms <= step or a.shape[-2] * b.shape[-1] > ONE_THREAD:  # the second is work enough for threads
        return a @ b
    return sum(a[..., k : k + step] @ b[..., k : k + step, :] for k in range(0, terms, step))


def matvec(matrix: Array, vector: Array) -> Array:
    """As a product, since XLA is slow with a batch of sums."""
    if isinstance(matrix, _ON_HOST) and isinstance(vector, _ON_HOST):
        return np.matmul(matrix, vector[..., None])[..., 0]
    return jnp.einsum("...ij,...j->...i", matrix, vector, precision="highest")


def vecmat(vector: Array, matrix: Array) -> Array:
    if isinstance(matrix, _ON_HOST) and isinstance(vector, _ON_HOST):
        return np.matmul(vector[..., None, :], matrix)[..., 0, :]
    return jnp.einsum("...i,...ij->...j", vector, matrix, precision="highest")


def gram(a: Array, b: Array) -> Array:
    return matmul(a, b.mT)


def outer(a: Array, b: Array) -> Array:
    return a[..., :, None] * b[..., None, :]


def diagonal(matrices: Array) -> Array:
    return matrices.diagonal(0, -2, -1)


def largest(vectors: Array) -> Array:
    """The largest absolute entry of each, or 1 if all are zero: what to divide by before squaring."""
    size = abs(vectors).max(-1)
    return namespace(size).where(size > 0, size, 1)


def norm(vectors: Array) -> Array:
    """The Euclidean norm of each, without overflow or underflow."""
    size = largest(vectors)
    scaled = vectors / size[..., None]
    return size * namespace(size).sqrt(dot(scaled, scaled))


def restricted(matrices: Array, free: Array, ridge: Array) -> Array:
    """The matrices with `ridge` on their diagonals, and the identity's rows and columns where not `free`."""
    xp, eye = namespace(matrices), np.eye(free.shape[-1], dtype=bool)
    kept = xp.where(outer(free, free), matrices, 0)
    return xp.where(eye, kept + stored(xp.where(free, ridge, 1))[..., None], kept)


def solve(matrices: Array, columns: Array) -> Array:
    """A stack of linear systems. A singular one gets NaN or inf, and spoils no other."""
    if not isinstance(matrices, _ON_HOST):
        return jnp.linalg.solve(matrices, columns)
    if isinstance(matrices, Members) or isinstance(columns, Members):
        return members.stacked(solve, matrices, columns)
    with contextlib.suppress(np.linalg.LinAlgError):
        return np.linalg.solve(matrices, columns)
    singular = (np.linalg.slogdet(matrices).sign == 0)[..., None, None]
    eye = np.eye(columns.shape[-2], dtype=columns.dtype)
    return np.where(singular, np.nan, np.linalg.solve(np.where(singular, eye, matrices), columns))


def solve_positive(matrices: Array, columns: Array) -> Array:
    """`solve`, for positive definite matrices, which need no pivoting."""
    n = matrices.shape[-1]
    if isinstance(matrices, _NUMPY) or (isinstance(matrices, Members) and n > ELIMINATED_UP_TO):
        return solve(matrices, columns)
    if isinstance(matrices, Members):
        rows = members.raw_of(np.concatenate([matrices, columns], axis=-1))
        for k in range(n):
            pivot_row = rows[..., k, k:, :] / rows[..., k, k, None, :]
            rows[..., k:, :] -= rows[..., k, None, :] * pivot_row[..., None, :, :]
            rows[..., k, k:, :] = pivot_row
        return Members(rows[..., n:, :])
    if n > TRACED_UP_TO:
        return jax.scipy.linalg.cho_solve(
            (jnp.linalg.cholesky(matrices, symmetrize_input=False), True), columns
        )

    def eliminate(k: jax.Array, rows: jax.Array) -> jax.Array:
        row, column = (jax.lax.dynamic_slice_in_dim(rows, k, 1, axis) for axis in (-2, -1))
        pivot_row = row / jax.lax.dynamic_slice_in_dim(row, k, 1, -1)
        return jnp.where(jnp.arange(n)[:, None] == k, pivot_row, rows - column * pivot_row)

    return jax.lax.fori_loop(0, n, eliminate, jnp.concatenate([matrices, columns], axis=-1))[..., n:]
