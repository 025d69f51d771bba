"""The three fits. Each hands `minimize` a sum that shows its residuals, or its observations."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.engine.tracing import Trace, trace, values_inside
from jaxfr._src.engine.untraceable import called, traced_or_called_back
from jaxfr._src.fitting.epilogue import ErrorBars
from jaxfr._src.fitting.losses import LOSSES, ROBUST, poisson_deviance, sum_of_squares
from jaxfr._src.fitting.names import named, positional_names
from jaxfr._src.fitting.observations import Observations, observe
from jaxfr._src.io.result import Result
from jaxfr._src.minimize import minimize_with
from jaxfr._src.problem.box import make_box
from jaxfr._src.problem.causes import Cause, Checks
from jaxfr._src.problem.data import DATES, call_with_floats, has_dates, namespace
from jaxfr._src.problem.parts import Parts
from jaxfr._src.settings import real_number
from jaxfr._src.trees import PyTree, is_numeric, is_staged, is_traced


def least_squares(
    residual: Callable[..., Any],
    lower: PyTree,
    upper: PyTree = None,
    *,
    loss: str = "linear",
    f_scale: Any = 1.0,
    confidence: float | None = None,
    **as_minimize: Any,
) -> Result:
    """Search for the global minimum of a sum of squares, with uncertainties.

    Args:
      residual: `residual(x, *args)` returns an array or a pytree of them, real or complex.
      lower, upper: the bounds, as for `minimize`.
      loss: "linear", or SciPy's "soft_l1", "huber" or "cauchy", which resist outliers.
      f_scale: the size of residual from which a robust loss softens.
      confidence: a level such as 0.95, at which to find the profile intervals `interval`.
      **as_minimize: any other argument of `minimize`.

    Returns:
      A `Result` whose `fun` is the sum, and which has `cov`, `stderr` and `residuals`. The covariance
      is scaled by the reduced χ².

    >>> import jax.numpy as jnp, jaxfr
    >>> fit = jaxfr.least_squares(lambda x: x - jnp.array([1.0, 2.0, 3.0, 6.0]), -10, 10)
    >>> round(float(fit.x), 2), round(float(fit.stderr), 2)
    (3.0, 1.08)
    """
    checks, has_aux = Checks(), as_minimize.pop("has_aux", False)
    _check_model("residual", residual, loss, LOSSES, f_scale, checks)

    def squares(residual: Any, f_scale: Any, x: PyTree, *args: Any, **noise: Any) -> tuple[jax.Array, Parts]:
        residuals, aux = _with_aux(_output("residual", residual, x, *args, **noise), has_aux)
        total, found = sum_of_squares(_as_arrays("residual", residuals), loss, f_scale)
        return total, Parts(aux, found)

    fun = jax.tree_util.Partial(squares, residual, 1.0 * f_scale)
    errors = ErrorBars(_level(confidence, loss))
    result = minimize_with(checks, errors, fun, lower, upper, has_aux=True, **as_minimize)
    return named(result, lower, upper, as_minimize.get("x0"))


def likelihood_fit(
    nll: Callable[..., Any],
    lower: PyTree,
    upper: PyTree = None,
    *,
    confidence: float | None = None,
    **as_minimize: Any,
) -> Result:
    """Search for the maximum of a likelihood, and give its uncertainties.

    Args:
      nll: `nll(x, *args)` returns the negative log-likelihood: a scalar, or one term for each observation.
      lower, upper: the bounds, as for `minimize`.
      confidence: a level such as 0.95, at which to find the profile intervals `interval`.
      **as_minimize: any other argument of `minimize`.

    Returns:
      A `Result` whose `fun` is the sum of the terms, and whose `cov` is the inverse of its Hessian.
      `bic` is NaN if nll returns a scalar, since the number of observations is then unknown.

    >>> import jax.numpy as jnp, jaxfr
    >>> waits = jnp.array([0.2, 1.1, 0.4, 0.3])
    >>> fit = jaxfr.likelihood_fit(lambda rate: rate * waits - jnp.log(rate), 0, 100, confidence=0.9)
    >>> print("{:.1f} ± {:.1f}, from {:.1f} to {:.1f}".format(fit.x, fit.stderr, *fit.interval))
    2.0 ± 1.0, from 0.8 to 4.1
    """
    has_aux = as_minimize.pop("has_aux", False)
    if not callable(nll):
        raise TypeError(f"nll must be a function; got {nll!r}.")

    def total(nll: Any, x: PyTree, *args: Any, **noise: Any) -> tuple[jax.Array, Parts]:
        output, aux = _with_aux(_output("nll", nll, x, *args, **noise), has_aux)
        terms = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(_as_arrays("nll", output))])
        if jnp.iscomplexobj(terms):
            raise TypeError("nll returned complex numbers. A log-likelihood is real.")
        return terms.sum(), Parts(aux, observations=jnp.zeros((len(terms) if len(terms) > 1 else 0, 0)))

    fun = jax.tree_util.Partial(total, nll)
    errors = ErrorBars(_level(confidence))
    result = minimize_with(Checks(), errors, fun, lower, upper, has_aux=True, **as_minimize)
    return named(result, lower, upper, as_minimize.get("x0"))


def curve_fit(
    model: Callable[..., Any],
    xdata: PyTree,
    ydata: Any,
    lower: PyTree,
    upper: PyTree = None,
    *,
    sigma: Any = None,
    absolute_sigma: bool = False,
    loss: str = "linear",
    f_scale: Any = 1.0,
    nan_policy: str = "raise",
    confidence: float | None = None,
    **as_minimize: Any,
) -> Result:
    """Fit a model to data with no starting guess, and with error bars.

    Args:
      model: called as `model(xdata, *x)` if the bounds are vectors, and as `model(xdata, **x)` if they
        are dicts. It returns an array like ydata.
      xdata: an array, or any pytree such as a tuple of grids. Integers reach the model as floats,
        unless it fails on those, as it does on an index.
      ydata: the measurements, real or complex. Masked entries are left out.
      lower, upper: the bounds. If both are scalars, every parameter that the model names gets them.
      sigma: the standard deviation of ydata, as a number or an array, or its covariance matrix.
      absolute_sigma: take sigma at its word, and do not scale `cov` by the reduced χ².
      loss: as for `least_squares`, or "poisson" for counts; then `fun` is the deviance.
      f_scale: the size of weighted residual from which a robust loss softens.
      nan_policy: "raise", or "omit" to fit the points that are not NaN.
      confidence: a level such as 0.95, at which to find the profile intervals `interval`.
      **as_minimize: any other argument of `minimize`. `args` follow the positional parameters.

    Returns:
      A `Result` with `cov`, `stderr` and `residuals`, which are (model − ydata) / sigma.

    >>> import jax.numpy as jnp, jaxfr
    >>> def decay(t, height, rate):
    ...     return height * jnp.exp(-rate * t)
    >>> fit = jaxfr.curve_fit(decay, [0, 1, 2, 3], [8.1, 3.9, 2.1, 0.9], [0, 0], [100, 10])
    >>> print(f"{fit.x[1]:.2f} ± {fit.stderr[1]:.2f}")
    0.71 ± 0.02
    """
    checks, has_aux = Checks(), as_minimize.pop("has_aux", False)
    _check_model("model", model, loss, (*LOSSES, "poisson"), f_scale, checks)
    data, refilled = observe(xdata, ydata, sigma, nan_policy, checks)
    if loss == "poisson":
        if sigma is not None or np.iscomplexobj(data.ydata):
            raise ValueError(
                "loss='poisson' takes real counts and no sigma: counts carry their own uncertainty."
            )
        checks.refuse(
            data.ydata < 0, Cause.NEGATIVE_COUNTS, "ydata{} is negative, but loss='poisson' takes counts."
        )

    args, stochastic = as_minimize.get("args", ()), as_minimize.get("stochastic", False)
    names, is_all = positional_names(model, args)
    shaping = as_minimize.get("x0"), as_minimize.get("integrality")
    layout, box = make_box(lower, upper, *shaping)
    if layout.shapes == ((),) and layout.structure.num_nodes == 1:
        if not is_all:
            raise ValueError(
                "The number of parameters is unknown: the bounds are scalars, and the model's signature does "
                "not name them all. Give lower, upper or x0 an entry for each parameter."
            )
        lower = namespace(lower).broadcast_to(lower, max(len(names), 1))
        layout, box = make_box(lower, upper, *shaping)

    def curve_of(model: Any, data: Observations, x: PyTree, *args: Any, **noise: Any) -> tuple[Any, PyTree]:
        curve, aux = _with_aux(predict(model, x, data.xdata, *args, **noise), has_aux)
        return _like_ydata(curve, data.ydata), aux

    def mixes(model: Any, both: list[Observations], x: PyTree, *args: Any, **noise: Any) -> jax.Array:
        one, other = (curve_of(model, data, x, *args, **noise)[0] for data in both)
        return jnp.any(both[0].present & (abs(one - other) > jnp.finfo(layout.dtype).eps ** 0.5 * abs(one)))

    def squares(model: Any, data: Observations, f_scale: Any, x: PyTree, *args: Any, **noise: Any) -> Any:
        curve, aux = curve_of(model, data, x, *args, **noise)
        if loss == "poisson":
            total, found = poisson_deviance(curve, data.ydata, True if data.present is None else data.present)
        else:
            errors = data.whitened(curve - data.ydata)
            total, found = sum_of_squares(errors, loss, f_scale, data.count, bool(absolute_sigma))
        return total, Parts(aux, found)

    def traced(fun: Any, has_aux: bool) -> Trace:
        def use(fun: Any, args: Any) -> Trace:
            return trace(fun, layout, args, has_aux, stochastic)

        plain = not (is_traced((fun, args, box)) or is_staged())
        return traced_or_called_back(use, fun, args, layout, box, plain=plain)

    fun = jax.tree_util.Partial(squares, model, data, 1.0 * f_scale)
    free = (box.lower < box.upper).sum()
    if not is_traced(too_few := data.count < free) and too_few:
        traced(fun, True)  # a wrong shape is the likelier cause, and raises here
    message = f"There are fewer points ({data.count}) than parameters ({free}) to fit."
    checks.refuse(too_few, Cause.TOO_FEW_POINTS, message)
    if refilled is not None:
        probe = jax.tree_util.Partial(mixes, model, [data, data._replace(xdata=refilled)])
        checks.refuse(
            values_inside(traced(probe, False), box) > 0,
            Cause.AMBIGUOUS_GAP,
            "xdata has gaps, on which the model's values at other points depend. Remove those points from "
            "xdata and ydata, or fill the gaps and put them in ydata.",
        )
    errors = ErrorBars(_level(confidence, loss))
    result = minimize_with(checks, errors, fun, lower, upper, has_aux=True, **as_minimize)
    return named(result, lower, upper, as_minimize.get("x0"), model=model, positional=names)


def _output(name: str, function: Callable[..., Any], x: PyTree, /, *args: Any, **noise: Any) -> Any:
    return call_with_floats(lambda x, args: called(name, function, x, *args, **noise), x, args)


def _as_arrays(name: str, output: Any) -> PyTree:
    leaves = jax.tree.leaves(output)
    if not all(map(is_numeric, leaves)) or not sum(map(np.size, leaves)):
        raise TypeError(f"{name} must return an array of numbers, or a pytree of them; got {output!r}.")
    return jax.tree.map(jnp.asarray, output)


def _level(confidence: Any, loss: str = "linear") -> float | None:
    if confidence is None:
        return None
    if is_traced(confidence):
        raise TypeError("confidence is compiled in, so it cannot be traced; pass a Python float.")
    if not 0 < (level := real_number("confidence", confidence)) < 1:
        raise ValueError(f"confidence must lie between 0 and 1, as 0.95 does for 95%; got {confidence}.")
    if loss in ROBUST:
        raise ValueError(
            f"confidence cannot be used with loss={loss!r}, for which no threshold is known. Use the linear "
            "loss, or give likelihood_fit a distribution with heavy tails."
        )
    return level


def predict(model: Callable[..., Any], x: PyTree, xdata: PyTree, /, *args: Any, **noise: Any) -> Any:
    """Call a model as SciPy does for a vector, as lmfit does for a dict, or else with x whole."""

    def call(model: Callable[..., Any], x: PyTree, *data: Any, **noise: Any) -> Any:
        if isinstance(x, dict):
            return model(*data, **x, **noise)
        spread = isinstance(x, tuple | list | jax.Array | np.ndarray)
        return model(data[0], *(x if spread else [x]), *data[1:], **noise)

    try:
        return call_with_floats(
            lambda x, data: called("model", model, x, *data, how=call, **noise), x, (xdata, *args)
        )
    except Exception as error:
        if any(map(has_dates, jax.tree.leaves(xdata))):  # not refused sooner, since a model may convert them
            raise TypeError(DATES.format("xdata")) from error
        raise


def _check_model(
    name: str, fun: Any, loss: Any, losses: tuple[str, ...], f_scale: Any, checks: Checks
) -> None:
    if not callable(fun):
        raise TypeError(f"{name} must be a function; got {fun!r}.")
    if loss not in losses:
        where = " It needs the counts themselves, so use curve_fit." if loss == "poisson" else ""
        raise ValueError(f"loss must be one of {', '.join(losses)}; got {loss!r}.{where}")
    scale = f_scale if is_traced(f_scale) else real_number("f_scale", f_scale)
    checks.refuse(
        (scale <= 0) | (scale == np.inf) | (scale != scale),
        Cause.BAD_F_SCALE,
        "f_scale must be positive and finite.",
    )


def _with_aux(output: Any, has_aux: bool) -> tuple[Any, PyTree]:
    if has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError("With has_aux=True, the function must return a pair: (output, aux).")
    return tuple(output) if has_aux else (output, None)


def _like_ydata(curve: Any, ydata: jax.Array) -> jax.Array:
    curve = jnp.asarray(curve)
    if jnp.iscomplexobj(curve) and not jnp.iscomplexobj(ydata):
        raise TypeError("The model is complex, but ydata is real. Return its real part or its modulus.")
    if curve.shape == ydata.shape or curve.ndim == 0:
        return jnp.broadcast_to(curve, ydata.shape)
    raise ValueError(
        f"The model returned shape {curve.shape}, but ydata has shape {ydata.shape}. Give them one shape: "
        "broadcasting would compare each prediction with every measurement."
    )
