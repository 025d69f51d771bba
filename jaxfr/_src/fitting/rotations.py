"""Small matrices in plain JAX, for the kernel, which has no LAPACK. The names are those of `linalg`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.arrays.portable import diagonal, gram, matmul, outer

MOST_SWEEPS = 16  # Jacobi's method converges quadratically, and takes about six


def eigh(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """In no order, by Jacobi's rotations. Each turn rotates half the rows against the other half."""
    n, eps = len(matrix), np.finfo(matrix.dtype).eps
    half = -(-n // 2)
    # As in a round robin, one keeps its seat and the rest move on. A row of zeros makes their number even.
    ring = [*range(1, half), *range(2 * half - 1, half - 1, -1)]
    seats = [dict(zip(ring, np.roll(ring, 1), strict=True)).get(k, 0) for k in range(2 * half)]

    def turn(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, a, axes = state
        off, gap = diagonal(a[:half, half:]), diagonal(a[half:, half:]) - diagonal(a[:half, :half])
        tangent = jnp.where(off == 0, 0, 2 * off / (gap + jnp.copysign(jnp.hypot(gap, 2 * off), gap)))
        cosine = 1 / jnp.sqrt(1 + tangent**2)[:, None]
        sine = tangent[:, None] * cosine

        def rotated(rows: jax.Array) -> jax.Array:
            top, bottom = rows[:half], rows[half:]
            return jnp.concatenate([cosine * top - sine * bottom, sine * top + cosine * bottom])

        pairs = np.eye(2 * half, k=half, dtype=bool)
        a = jnp.where(pairs | pairs.T, 0, rotated(rotated(a).T))
        a = jnp.where(np.tri(2 * half, dtype=bool), a, a.T)
        return count + 1, a[np.ix_(seats, seats)], rotated(axes)[np.array(seats)]

    def goes_on(state: tuple[Any, ...]) -> jax.Array:
        """It ends after a whole sweep, when each row is back in its seat."""
        count, a, _ = state
        sizes = abs(diagonal(a)) + eps**2 * abs(diagonal(a)).max()
        coupled = ((a**2 > eps**2 * outer(sizes, sizes)) & np.tri(2 * half, k=-1, dtype=bool)).any()
        return (count % len(ring) != 0) | (coupled & (count < MOST_SWEEPS * len(ring)))

    first = np.int32(0), jnp.pad(matrix, (0, n % 2)), jnp.eye(2 * half, n, dtype=matrix.dtype)
    _, a, axes = jax.lax.while_loop(goes_on, turn, first)
    return diagonal(a)[:n], axes[:n].T


def singular(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The singular values of a tall matrix, in no order, and its right singular vectors as rows.

    The Gram matrix has half the digits. Where those are too few, it is formed again along the axes that it
    gave, where each entry has the precision of its own columns (Demmel and Veselić, 1992).
    """
    eps = np.finfo(matrix.dtype).eps

    def refined(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, _, axes = state
        along = matmul(axes, matrix.T)
        squares, turned = eigh(gram(along, along))
        return count + 1, squares, matmul(turned.T, axes)

    def goes_on(state: tuple[Any, ...]) -> jax.Array:
        count, squares, _ = state
        return (count == 0) | ((count == 1) & (squares.min() < eps**0.5 * squares.max()))

    eye = jnp.eye(matrix.shape[1], dtype=matrix.dtype)
    _, squares, axes = jax.lax.while_loop(goes_on, refined, (np.int32(0), eye[0], eye))
    return jnp.sqrt(jnp.maximum(squares, 0)), axes


def solve(matrix: jax.Array, columns: jax.Array) -> jax.Array:
    """By Gauss-Jordan elimination, with partial pivoting."""
    index = jnp.arange(len(matrix))

    def eliminate(k: jax.Array, rows: jax.Array) -> jax.Array:
        pivot = jnp.where(index >= k, abs(rows[:, k]), -1).argmax()
        pivot_row = rows[pivot] / rows[pivot, k]
        rows = jnp.where((index == pivot)[:, None], rows[k], rows)
        return jnp.where((index == k)[:, None], pivot_row, rows - outer(rows[:, k], pivot_row))

    return jax.lax.fori_loop(0, len(matrix), eliminate, jnp.hstack([matrix, columns]))[:, len(matrix) :]
