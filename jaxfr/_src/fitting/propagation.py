"""The standard error of a function of a fit's parameters."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src import jaxprs
from jaxfr._src.arrays.portable import Array, finite_or, matmul, namespace, take
from jaxfr._src.calling.entry import is_traceable
from jaxfr._src.calling.user import UserFunction
from jaxfr._src.evaluation import guards
from jaxfr._src.evaluation.differences import PASSES, differences
from jaxfr._src.problem.box import Box
from jaxfr._src.problem.layout import Layout, is_coordinate
from jaxfr._src.problem.precision import warn_of_float32
from jaxfr._src.results.result import Result
from jaxfr._src.trees import PyTree, combine, is_staged, is_traced, partition

UNKNOWN = 1e-3  # of a parameter with no standard error: enough to show whether the function depends on it
BLURRED = 0.5  # of an error: what rounding could add to it in quadrature, and change it by a tenth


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

    user = UserFunction("fun", fun, how=lambda fun, leaves: fun(combine(leaves, held)))

    def at(x: Array) -> PyTree:
        return user(layout.unflatten(x))

    xp: Any = jnp if traced else np
    x = xp.concatenate([xp.asarray(leaf).reshape(*batch, -1) for leaf in leaves], -1)
    exactly = functools.partial(_exactly, at)
    for _ in batch:
        exactly = jax.vmap(exactly)
    if traced or is_staged() or not x.size:
        return jax.jit(exactly)(x, fit.cov)[:2]
    cov, first = np.asarray(fit.cov), (0,) * len(batch)
    reach = _reach(x[first], cov[first])
    if is_traceable(user, layout, Box(x[first] - reach, x[first] + reach, x[first])):
        value, stderr, blurs = jax.jit(exactly)(x, cov)
    else:
        value, stderr, blurs = _by_differences(at, x.astype(float), cov)
    # Under constraints an error may well be zero.
    if cov.dtype == np.float32 and fit.multipliers is None and not is_traced(stderr):
        _check_precision(fit, stderr, blurs)
    return value, stderr


def _check_precision(fit: Any, stderr: PyTree, blurs: PyTree) -> None:
    """float32 may be too coarse for a correlation, and too short in range for the square of an error."""
    pairs = zip(*map(jax.tree.leaves, jax.device_get((blurs, stderr))), strict=True)
    held = np.sqrt(np.asarray(fit.cov).diagonal(0, -2, -1))
    known = [
        np.reshape(np.asarray(a), (*held.shape[:-1], -1)) for a in partition(fit.stderr, is_coordinate)[0]
    ]
    lost = known and not np.allclose(held, np.concatenate(known, -1), BLURRED, 0, equal_nan=True)
    if lost or any(np.any(blur > BLURRED * abs(error)) for blur, error in pairs):
        warn_of_float32("the covariance finely enough for this function")


def _reach(x: Array, cov: Array) -> Array:
    """How far from x the function is looked at: a standard error, where there is one."""
    stderr = np.sqrt(cov.diagonal())
    return np.where(np.isfinite(stderr), stderr, UNKNOWN * np.maximum(abs(x), 1))


def _exactly(at: Callable[[Array], PyTree], x: Array, cov: Array) -> tuple[PyTree, PyTree, PyTree]:
    def parts(x: Array) -> tuple[PyTree, PyTree]:
        value = jax.tree.map(jnp.asarray, at(x))
        return jax.tree.map(lambda leaf: 1.0 * _parts(leaf), value), value

    try:
        slopes, value = (mode := jax.jacfwd)(parts, has_aux=True)(x)
    except TypeError:  # fun may have only a reverse rule
        slopes, value = (mode := jax.jacrev)(parts, has_aux=True)(x)
    if guards.may_spoil(closed := jax.make_jaxpr(lambda x: parts(x)[0])(x)):
        mended = mode(functools.partial(jaxprs.run_with, guards.guarded(with_nan=True), closed))(x)
        mended = jax.tree.unflatten(jax.tree.structure(slopes), mended)
        slopes = jax.tree.map(lambda a, b: jnp.where(jnp.isnan(a), b, a), slopes, mended)
    return value, *(jax.tree.map(functools.partial(f, cov=cov), slopes) for f in (_stderr, _blur))


def _by_differences(at: Callable[[Array], PyTree], x: Array, cov: Array) -> tuple[PyTree, PyTree, PyTree]:
    if x.ndim > 1:
        members = (_by_differences(at, *take((x, cov), i)) for i in range(len(x)))
        return jax.tree.map(lambda *each: np.stack(each), *members)
    value = jax.tree.map(np.array, at(x.copy()))  # a copy, since fun may fill the same array each time
    examples, structure = jax.tree.flatten(value)

    def flat(output: PyTree) -> Array:
        return np.concatenate(
            [_parts(np.asarray(leaf)).ravel() for leaf in jax.tree.leaves(output)], dtype=float
        )

    def outputs(points: Array, _: None) -> tuple[Array, None]:
        return np.array([np.nan * centre if np.isnan(row[0]) else flat(at(row)) for row in points]), None

    with np.errstate(all="ignore"):
        centre, reach = flat(value), _reach(x, cov)
        rows = differences(outputs, Box(x - reach, x + reach, None), x, centre, PASSES, strict=True).slopes.T
    pieces = np.split(rows, np.cumsum([_parts(leaf).size for leaf in examples])[:-1])
    slopes = [piece.reshape(*_parts(leaf).shape, -1) for piece, leaf in zip(pieces, examples, strict=True)]
    return value, *(
        jax.tree.unflatten(structure, [f(each, cov) for each in slopes]) for f in (_stderr, _blur)
    )


def _blur(slopes: Array, cov: Array) -> Array:
    """The error that the rounding of `cov` alone could give. Close correlations leave little more."""
    return np.finfo(cov.dtype).eps ** 0.5 * (abs(slopes) * finite_or(cov.diagonal(), 0) ** 0.5).sum(-1).max(0)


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
