"""The losses ρ(z) of a squared residual z, as SciPy defines them, and the Poisson deviance."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.arrays.portable import Array, namespace
from jaxfr._src.problem.parts import Squares
from jaxfr._src.trees import PyTree

LEAST_COUNT = 0.01  # the search weighs a bin as if it expected at least this, or it could not reach zero
SERIES_WITHIN = (
    0.25  # of the count: the closed form of the deviance cancels to a digit or more within this of it
)


def _soft_l1(z: Array) -> tuple[Array, Array, Array]:
    root = namespace(z).sqrt(1 + z)
    return 2 * z / (root + 1), 1 / root, root**-3


def _huber(z: Array) -> tuple[Array, Array, Array]:
    xp = namespace(z)
    root = xp.sqrt(xp.where(z > 1, z, 1))
    return xp.where(z > 1, 2 * root - 1, z), 1 / root, (z <= 1).astype(z.dtype)


def _cauchy(z: Array) -> tuple[Array, Array, Array]:
    return namespace(z).log1p(z), 1 / (1 + z), (1 - z) / (1 + z) ** 2


# Each gives ρ; ρ′, the weight of reweighted least squares; and ρ′ + 2z·ρ″, that of the true curvature.
ROBUST: dict[str, Callable[[Array], Any]] = {"soft_l1": _soft_l1, "huber": _huber, "cauchy": _cauchy}
LOSSES = ("linear", *ROBUST)


def real_vector(tree: PyTree) -> jax.Array:
    """The numbers of a pytree in a row. A complex leaf gives its real parts, and then its imaginary ones."""
    leaves = [jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)]
    parts = [part for a in leaves for part in ((a.real, a.imag) if jnp.iscomplexobj(a) else (a,))]
    vector = jnp.concatenate(parts)
    return vector.astype(jnp.result_type(vector, float))


def sum_of_squares(
    residuals: PyTree, loss: str, f_scale: Any, count: Any = None
) -> tuple[jax.Array, Squares]:
    """`count` is of the real residuals that are no gaps; by default all."""
    errors = real_vector(residuals)
    points = jnp.asarray(len(errors) if count is None else count, jnp.int32)
    if loss == "linear":
        one = jnp.ones((), errors.dtype)
        return jnp.sum(errors**2), Squares(errors, errors, one, one, points, residuals)
    rho, weights, information = ROBUST[loss]((errors / f_scale) ** 2)
    information = jnp.maximum(information, jnp.finfo(errors.dtype).eps)
    rest = weights, information, points, residuals, jnp.asarray(f_scale, errors.dtype)
    return f_scale**2 * jnp.sum(rho), Squares(errors, weights * errors, *rest)


def with_prior(total: jax.Array, squares: Squares, deviations: jax.Array) -> tuple[jax.Array, Squares]:
    """Each deviation is one more point, which no loss softens."""
    deviations = deviations.astype(squares.errors.dtype)

    def longer(weights: jax.Array) -> jax.Array:
        return jnp.append(weights, jnp.ones_like(deviations)) if weights.ndim else weights

    return total + jnp.sum(deviations**2), squares._replace(
        errors=jnp.append(squares.errors, deviations),
        pull=jnp.append(squares.pull, deviations),
        weights=longer(squares.weights),
        information=longer(squares.information),
        points=squares.points + len(deviations),
    )


def poisson_deviance(expected: jax.Array, counts: jax.Array, present: Any) -> tuple[jax.Array, Squares]:
    """Twice the log-likelihood ratio. Its residuals are the signed roots of its terms."""
    dtype = jnp.result_type(expected, counts, np.float32)
    expected, counts = expected.astype(dtype), counts.astype(dtype)
    some, errors = present & (counts > 0), jnp.where(present, expected - counts, 0)
    terms = 2 * jnp.where(
        some, _half_deviance(jnp.where(some, expected, 1), jnp.where(some, counts, 1)), errors
    )
    terms = jnp.where(present & (expected < 0), jnp.inf, terms)
    residuals = jnp.sign(errors) * jnp.sqrt(jnp.where(terms > 0, terms, 1)) * (terms > 0)
    pull = jnp.where(some, errors / jnp.where(some, expected, 1), jnp.where(present, 1, 0))
    weights = jnp.where(present, 1 / jnp.maximum(expected, LEAST_COUNT), 0)
    information = jnp.where(present & (expected > 0), 1 / jnp.where(expected > 0, expected, 1), 0)
    count = jnp.sum(jnp.broadcast_to(present, errors.shape), dtype=jnp.int32)
    flat = errors.ravel(), pull.ravel(), weights.ravel(), information.ravel()
    return jnp.sum(terms), Squares(*flat, count, residuals)


def _half_deviance(expected: jax.Array, counts: jax.Array) -> jax.Array:
    """μ − y − y·ln(μ/y) for y > 0, in forms whose derivatives are accurate too."""
    errors, info = expected - counts, jnp.finfo(expected.dtype)
    near = jnp.abs(errors) < SERIES_WITHIN * counts
    # A tiny μ/y is raised by a known factor, or it could underflow and its second derivative overflow.
    tiny, factor = expected < info.eps * counts, float(info.tiny) ** -0.5
    ratio = jnp.where(near, errors, jnp.where(tiny, factor * expected, expected)) / counts
    logarithm = jnp.log(jnp.where(near, 1, jnp.minimum(ratio, info.max)))
    far = errors - counts * jnp.where(tiny, logarithm - math.log(factor), logarithm)
    # With r = (μ − y)/y and v = r/(2 + r), ln(μ/y) = 2·atanh(v), whose first term cancels exactly.
    r = jnp.where(near, ratio, 0)
    v, series = r / (2 + r), jnp.zeros_like(r)
    for k in range(math.ceil(math.log(info.eps, (SERIES_WITHIN / (2 - SERIES_WITHIN)) ** 2)), 0, -1):
        series = (series + 2 / (2 * k + 1)) * v**2
    return jnp.where(near, counts * v * (r - series), far)
