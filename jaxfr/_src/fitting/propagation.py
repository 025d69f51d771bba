"""The standard error of a function of a fit's parameters."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.engine.arrays import Array, matmul, namespace, take
from jaxfr._src.io.result import Result
from jaxfr._src.problem.layout import Layout, is_coordinate
from jaxfr._src.trees import PyTree, combine, is_staged, is_traced, partition

STEP = 1e-3  # of a standard error: a difference over it is linear, and still well above rounding


def propagate(fun: Callable[[PyTree], PyTree], fit: Result) -> tuple[PyTree, PyTree]:
    """The value of `fun(fit.x)` and its standard error, to first order (the delta method).

    Args:
      fun: takes parameters in the structure of `fit.x`, and returns an array or a pytree of them. In a
        plain call, one that JAX cannot trace is differentiated by finite differences.
      fit: the result of a fit, or a batch of them.

    Returns:
      The value and the standard error, both in the structure of fun's output. The error is infinite if
      fun depends on a parameter that the data does not determine. A complex error holds those of both parts.

    >>> import jax.numpy as jnp, jaxfr
    >>> fit = jaxfr.least_squares(lambda x: x - jnp.array([1.0, 2.0, 3.0, 6.0]), -10, 10)
    >>> print("{:.1f} ± {:.1f}".format(*jaxfr.propagate(lambda x: x**2, fit)))
    9.0 ± 6.5
    """
    if not callable(fun) or not isinstance(fit, Result):
        kinds = f"{type(fun).__name__} and {type(fit).__name__}"
        raise TypeError(f"Call propagate(fun, fit) with a function and the Result of a fit; got {kinds}.")
    if fit.cov is None:
        raise ValueError("This result has no covariance. Use curve_fit, least_squares or likelihood_fit.")
    (leaves, held), batch = partition(fit.x, is_coordinate), fit.cov.shape[:-2]
    shapes = tuple(np.shape(leaf)[len(batch) :] for leaf in leaves)
    layout, traced = Layout(jax.tree.structure(leaves), shapes, fit.cov.dtype), is_traced((leaves, fit.cov))

    def at(x: Array) -> PyTree:
        return fun(combine(layout.unflatten(x), held))

    xp: Any = jnp if traced else np
    x = xp.concatenate([xp.asarray(leaf).reshape(*batch, -1) for leaf in leaves], -1)
    exactly = functools.partial(_exactly, at)
    for _ in batch:
        exactly = jax.vmap(exactly)
    try:
        return jax.jit(exactly)(x, fit.cov)
    except Exception:
        if traced or is_staged():
            raise
    return _by_differences(at, x.astype(float), np.asarray(fit.cov, float))  # a bug of fun's raises again


def _exactly(at: Callable[[Array], PyTree], x: Array, cov: Array) -> tuple[PyTree, PyTree]:
    def parts(x: Array) -> tuple[PyTree, PyTree]:
        value = jax.tree.map(jnp.asarray, at(x))
        return jax.tree.map(lambda leaf: 1.0 * _parts(leaf), value), value

    try:
        slopes, value = jax.jacfwd(parts, has_aux=True)(x)
    except TypeError:  # fun may have only a reverse rule
        slopes, value = jax.jacrev(parts, has_aux=True)(x)
    return value, jax.tree.map(lambda each: _stderr(each, cov), slopes)


def _by_differences(at: Callable[[Array], PyTree], x: Array, cov: Array) -> tuple[PyTree, PyTree]:
    if x.ndim > 1:
        members = (_by_differences(at, *take((x, cov), i)) for i in range(len(x)))
        return jax.tree.map(lambda *each: np.stack(each), *members)
    stderr = np.sqrt(cov.diagonal())
    steps = STEP * np.where(np.isfinite(stderr), stderr, STEP * np.maximum(abs(x), 1))

    def slope(step: Array, ahead: Any, behind: Any) -> Array:
        return _parts(np.asarray(1.0 * ahead - 1.0 * behind)) / (2 * step or 1)

    columns = [jax.tree.map(functools.partial(slope, d.sum()), at(x + d), at(x - d)) for d in np.diag(steps)]
    errors = jax.tree.map(lambda *each: _stderr(np.stack(each, -1), cov), *columns)
    return jax.tree.map(np.asarray, at(x)), errors


def _parts(leaf: Array) -> Array:
    """The real part, and the imaginary if there is one, along a new first axis."""
    return namespace(leaf).stack([leaf.real, leaf.imag]) if np.iscomplexobj(leaf) else leaf[None]


def _stderr(slopes: Array, cov: Array) -> Array:
    xp, variances = namespace(slopes), cov.diagonal()
    slopes = xp.where(variances == 0, 0, slopes)
    variance = (matmul(slopes, xp.where(xp.isinf(cov), 0, cov)) * slopes).sum(-1)
    stderr = xp.where(variance <= 0, 0, xp.sqrt(xp.where(variance <= 0, 1, variance)))
    stderr = xp.where((xp.isinf(variances) & (slopes != 0)).any(-1), np.inf, stderr)
    return stderr[0] if len(stderr) == 1 else jax.lax.complex(*stderr)
