"""Checking the options of the three fits."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxfr._src.fitting.epilogue import ErrorBars
from jaxfr._src.fitting.losses import ROBUST
from jaxfr._src.fitting.sandwich import COV_TYPES
from jaxfr._src.fitting.uncertainty import Assumptions
from jaxfr._src.minimize import OPTIONS
from jaxfr._src.problem.causes import Cause, Checks
from jaxfr._src.settings import real_number
from jaxfr._src.trees import PyTree, is_traced

_COUNTERPARTS = {
    "p0": "A guess is x0, and is optional. The bounds lower and upper are not.",
    "bounds": "Pass the bounds as lower and upper.",
    "maxfev max_nfev maxiter": "The budget is max_evals.",
    "method": "Choose a solver. For one descent from x0, as SciPy makes, pass solver=jaxfr.Local().",
    "jac jac_sparsity Dfun diff_step epsfcn": "Derivatives are automatic, or see jaxfr.scipy.from_numpy.",
    "ftol xtol gtol tol x_scale": "Descents scale by the bounds, and end at the dtype's precision.",
    "full_output": "The Result always has everything.",
    "check_finite": "Data is always checked. curve_fit leaves out NaN with nan_policy='omit'.",
    "verbose disp": "Pass progress=True, or a callback.",
    "seed rng random_state": "Pass key.",
    "kwargs": "Pass args, or bind keywords with functools.partial.",
    "weights": "curve_fit takes sigma, the standard deviation of each point.",
    "sigma x_sigma nan_policy": "Only curve_fit takes it. Here, weigh the points in your own function.",
}


def check_keywords(call: str, options: Mapping[str, Any], lower: PyTree) -> None:
    """Those that are passed on to `minimize`. They come before the bounds, which SciPy's calls lack."""
    for name in sorted(options.keys() - OPTIONS.keys()):
        advice = next((text for names, text in _COUNTERPARTS.items() if name in names.split()), "")
        raise TypeError(f"{call}() got an unexpected keyword argument {name!r}. {advice}".strip())
    if lower is None:
        raise TypeError(f"{call}() needs the bounds lower and upper. With x0 they may be -inf and inf.")


def check_function(name: str, function: Any) -> None:
    if not callable(function):
        raise TypeError(f"{name} must be a function; got {function!r}.")


def checked_loss(loss: Any, losses: tuple[str, ...], f_scale: Any, checks: Checks) -> Any:
    """Returns f_scale as a float."""
    if loss not in losses:
        where = " It needs the counts themselves, so use curve_fit." if loss == "poisson" else ""
        raise ValueError(f"loss must be one of {', '.join(losses)}; got {loss!r}.{where}")
    scale = f_scale if is_traced(f_scale) else real_number("f_scale", f_scale)
    checks.refuse_if(_is_no_scale, (scale,), Cause.BAD_F_SCALE, "f_scale must be positive and finite.")
    return f_scale if is_traced(f_scale) else 1.0 * f_scale


def _is_no_scale(scale: Any) -> Any:
    return (scale <= 0) | (scale == np.inf) | (scale != scale)


def error_bars(loss: str, known: Any, prior: Any, cov_type: Any, confidence: Any) -> ErrorBars:
    """What the fit is to do at its end. `known` is whether the size of the noise is."""
    if not (cov_type is None or (isinstance(cov_type, str) and cov_type in COV_TYPES)):
        raise ValueError(
            "cov_type must be None, 'sandwich' for uneven noise (statsmodels' HC0), or 'hac' for correlated "
            f"noise; got {cov_type!r}."
        )
    if prior is not None and not callable(prior):
        raise TypeError(
            "prior must be a function of the parameters that returns their deviations in units of σ, such as "
            f"lambda x: (x[0] - 3.67) / 0.001; got {prior!r}."
        )
    if prior is not None and not known:
        raise ValueError(
            "A prior needs noise of known size, or it has no weight against the data. Scale the residuals by "
            "their standard deviations, which curve_fit takes as sigma, and pass absolute_sigma=True."
        )
    return ErrorBars(Assumptions(loss, bool(known), cov_type), _level(confidence, loss))


def _level(confidence: Any, loss: str) -> float | None:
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


def errordef_factor(nll: Any) -> float:
    """An iminuit cost says by how much it rises at one standard error, which for an nll is a half."""
    errordef = getattr(nll, "errordef", None)
    if errordef is not None and not 0 < real_number("nll.errordef", errordef) < np.inf:
        raise ValueError(f"nll.errordef must be positive: 0.5 for −ln L, and 1 for −2·ln L; got {errordef}.")
    return 1.0 if errordef is None else 0.5 / float(errordef)
