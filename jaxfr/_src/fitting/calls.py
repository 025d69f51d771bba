"""The three fits. Each hands `minimize` a sum that shows its residuals, or its observations."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from jaxfr._src.evaluation.device import device_of
from jaxfr._src.fitting import options
from jaxfr._src.fitting.curves import Curves
from jaxfr._src.fitting.epilogue import ErrorBars
from jaxfr._src.fitting.functions import arrays, declared, deviations
from jaxfr._src.fitting.losses import LOSSES, real_vector, sum_of_squares, with_prior
from jaxfr._src.fitting.names import named, with_every_parameter
from jaxfr._src.fitting.observations import observe
from jaxfr._src.fitting.orthogonal import in_two_stages
from jaxfr._src.fitting.probes import Prober
from jaxfr._src.fitting.rivals import without_twins
from jaxfr._src.fitting.rules import OfSquares
from jaxfr._src.fitting.suitability import check_count, check_mixing
from jaxfr._src.minimize import OPTIONS, minimize_with
from jaxfr._src.options import Options
from jaxfr._src.problem.causes import Checks
from jaxfr._src.problem.parts import Parts, Squares, Terms
from jaxfr._src.results.result import Result
from jaxfr._src.trees import PyTree

Prior = Callable[[PyTree], Any] | None


def least_squares(
    residual: Callable[..., Any],
    lower: PyTree = None,
    upper: PyTree = None,
    *,
    absolute_sigma: bool = False,
    loss: str = "linear",
    f_scale: Any = 1.0,
    prior: Prior = None,
    cov_type: str | None = None,
    confidence: float | None = None,
    **as_minimize: Any,
) -> Result:
    """Search for the global minimum of a sum of squares, with uncertainties.

    Args:
      residual: `residual(x, *args)` returns an array or a pytree of them, real or complex.
      lower, upper: the bounds, as for `minimize`.
      absolute_sigma: the residuals are in units of their standard deviations, so do not scale `cov` by the
        reduced χ².
      loss: "linear", or SciPy's "soft_l1", "huber" or "cauchy", which resist outliers.
      f_scale: the size of residual from which a robust loss softens.
      prior: `prior(x)` returns deviations from what else is known, in units of their standard deviations.
        Each counts as one more point. It needs `absolute_sigma`.
      cov_type: "sandwich" for errors that allow for uneven noise, or "hac" for correlated noise too.
      confidence: a level such as 0.95, at which to find the profile intervals `interval`.
      **as_minimize: any other argument of `minimize`.

    Returns:
      A `Result` whose `fun` is the sum, and which has `cov`, `stderr` and `residuals`.

    >>> import jax.numpy as jnp, jaxfr
    >>> fit = jaxfr.least_squares(lambda x: x - jnp.array([1.0, 2.0, 3.0, 6.0]), -10, 10)
    >>> round(float(fit.x), 2), round(float(fit.stderr), 2)
    (3.0, 1.08)
    """
    options.check_keywords("least_squares", as_minimize, lower)
    options.check_function("residual", residual)
    checks, has_aux = Checks(), as_minimize.get("has_aux", False)
    f_scale = options.checked_loss(loss, LOSSES, f_scale, checks)
    errors = options.error_bars(loss, absolute_sigma, prior, cov_type, confidence)

    def squares(residual: Any, f_scale: Any, prior: Prior, x: PyTree, **noise: Any) -> tuple[Any, Parts]:
        residuals, aux = arrays("residual", residual(x, **noise), has_aux)
        return _with_prior(*sum_of_squares(residuals, loss, f_scale), aux, prior, x)

    def curve(residual: Any, x: PyTree, **noise: Any) -> jax.Array:
        return real_vector(arrays("residual", residual(x, **noise), has_aux)[0])

    function = declared("residual", residual, as_minimize)
    fun = Partial(squares, function, f_scale, _declared(prior))
    result = _search(checks, errors, fun, [Partial(curve, function)], lower, upper, as_minimize)
    return named(result, lower, upper, as_minimize.get("x0"))


def likelihood_fit(
    nll: Callable[..., Any],
    lower: PyTree = None,
    upper: PyTree = None,
    *,
    prior: Prior = None,
    cov_type: str | None = None,
    confidence: float | None = None,
    **as_minimize: Any,
) -> Result:
    """Search for the maximum of a likelihood, and give its uncertainties.

    Args:
      nll: `nll(x, *args)` returns the negative log-likelihood: a scalar, or one term for each observation.
        If it has an `errordef`, as an iminuit cost has, it is scaled to suit.
      lower, upper: the bounds, as for `minimize`.
      prior: as for `least_squares`. Half the sum of its squares is added to nll.
      cov_type: as for `least_squares`, if nll returns its terms. Weighted terms need "sandwich".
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
    options.check_keywords("likelihood_fit", as_minimize, lower)
    options.check_function("nll", nll)
    has_aux, factor = as_minimize.get("has_aux", False), options.errordef_factor(nll)
    errors = options.error_bars("linear", True, prior, cov_type, confidence)

    def total(nll: Any, prior: Prior, x: PyTree, **noise: Any) -> tuple[jax.Array, Parts]:
        found, aux = arrays("nll", nll(x, **noise), has_aux)
        if any(map(jnp.iscomplexobj, jax.tree.leaves(found))):
            raise TypeError("nll returned complex numbers. A log-likelihood is real.")
        terms = real_vector(found) if factor == 1 else factor * real_vector(found)
        if cov_type and len(terms) == 1:
            raise ValueError(
                f"cov_type={cov_type!r} needs the score of each observation, but nll returned one number. "
                "Return its terms, and do not sum them."
            )
        if prior is None:
            return terms.sum(), Parts(aux, observations=Terms(terms, terms[:0]))
        known = deviations(prior, x)
        return terms.sum() + jnp.sum(known**2) / 2, Parts(aux, observations=Terms(terms, known))

    def curve(nll: Any, x: PyTree, **noise: Any) -> jax.Array:
        return total(nll, None, x, **noise)[1].observations.values

    function = declared("nll", nll, as_minimize)
    fun = Partial(total, function, _declared(prior))
    result = _search(Checks(), errors, fun, [Partial(curve, function)], lower, upper, as_minimize)
    return named(result, lower, upper, as_minimize.get("x0"))


def curve_fit(
    model: Callable[..., Any],
    xdata: PyTree,
    ydata: PyTree,
    lower: PyTree = None,
    upper: PyTree = None,
    *,
    sigma: PyTree = None,
    x_sigma: PyTree = None,
    absolute_sigma: bool = False,
    loss: str = "linear",
    f_scale: Any = 1.0,
    nan_policy: str = "raise",
    prior: Prior = None,
    cov_type: str | None = None,
    confidence: float | None = None,
    **as_minimize: Any,
) -> Result:
    """Fit a model to data with no starting guess, and with error bars.

    Args:
      model: called as `model(xdata, *x)` if the bounds are vectors, and as `model(xdata, **x)` if they
        are dicts. It returns an array like ydata, or a pytree like it.
      xdata: an array, or any pytree such as a tuple of grids. Integers reach the model as floats,
        unless it fails on those, as it does on an index.
      ydata: the measurements, real or complex. Masked entries are left out. A pytree, such as a dict, holds
        several data sets, which may differ in length.
      lower, upper: the bounds. If both are scalars, every parameter that the model names gets them.
      sigma: the standard deviation of ydata, as a number or an array, or its covariance matrix. A pytree
        like ydata gives each set its own.
      x_sigma: the standard deviation of xdata, which adds to sigma by the model's slope at each point.
      absolute_sigma: take sigma at its word, and do not scale `cov` by the reduced χ².
      loss: as for `least_squares`, or "poisson" for counts; then `fun` is the deviance.
      f_scale: the size of weighted residual from which a robust loss softens.
      nan_policy: "raise", or "omit" to fit the points that are not NaN.
      prior, cov_type: as for `least_squares`. A prior needs `absolute_sigma`, or counts.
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
    options.check_keywords("curve_fit", as_minimize, lower)
    options.check_function("model", model)
    checks = Checks()
    f_scale = options.checked_loss(loss, (*LOSSES, "poisson"), f_scale, checks)
    errors = options.error_bars(loss, absolute_sigma or loss == "poisson", prior, cov_type, confidence)
    data, refilled = observe(xdata, ydata, sigma, nan_policy, checks, x_sigma)
    data.check_noise(loss, checks)
    names, lower = with_every_parameter(model, lower, upper, as_minimize)

    def value(polish: bool) -> Partial:
        def squares(curves: Curves, f_scale: Any, prior: Prior, x: PyTree, **noise: Any) -> tuple[Any, Parts]:
            return _with_prior(*curves.squares(loss, f_scale, polish, x, **noise), prior, x)

        return Partial(squares, Curves.of(model, data, as_minimize), f_scale, _declared(prior))

    prober = Prober.of(lower, upper, as_minimize)
    if prior is None:  # which may supply what the points lack
        check_count(value(False), data, prober, checks)
    check_mixing(model, data, refilled, as_minimize, prober, checks)
    # An alias on a regular grid differs from the best fit only between the points.
    curves = [
        Partial(Curves.errors, Curves.of(model, data, as_minimize, between)) for between in (True, False)
    ]

    def fit(last: bool, given: dict[str, Any]) -> Result:
        bars = errors if last else dataclasses.replace(errors, confidence=None)
        return _search(
            checks, bars, value(last), curves, lower, upper, given, device_of((xdata, ydata, sigma))
        )

    result = in_two_stages(fit, as_minimize) if data.x_sigma else fit(True, as_minimize)
    return named(result, lower, upper, as_minimize.get("x0"), model=model, positional=names)


def _search(
    checks: Checks,
    errors: ErrorBars,
    fun: Any,
    curves: list[Any],
    lower: PyTree,
    upper: PyTree,
    given: dict[str, Any],
    device: Any = None,
) -> Result:
    then = functools.partial(without_twins, Prober.of(lower, upper, given), given.get("max_evals"), curves)
    given = OPTIONS | given | {"has_aux": True}
    return minimize_with(checks, errors, fun, lower, upper, Options.checked(**given), device, then)


def _declared(prior: Prior) -> Prior:
    return None if prior is None else declared("prior", prior, {})


def _with_prior(total: Any, squares: Squares, aux: PyTree, prior: Prior, x: PyTree) -> tuple[Any, Parts]:
    if prior is not None:
        total, squares = with_prior(total, squares, deviations(prior, x))
    return total, Parts(aux, squares, rules=OfSquares())
