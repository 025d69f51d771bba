"""The functions of one variable that have a rule."""

import functools

import numpy as np
from scipy import special

from jaxfr._src.proof.curves import Absolute, Even, Reciprocal, Rising, Wave, XLogX
from jaxfr._src.proof.rules import Rule

SCIPY_ERROR = 2.0**-42  # relative. The worst is in the tail of erfc, which errs by a quarter of this
CONVEX, CONCAVE, STEEPENING, FLATTENING = (1, 1), (-1, -1), (-1, 1), (1, -1)
POSITIVE, UNIT, NO_ROOT = (0.0, np.inf), (-1.0, 1.0), np.nan


@functools.lru_cache(256)
def power(p: float) -> Rule:
    """x**p, for a positive p other than 1. Unless p is whole, it is NaN for every negative x."""
    odd = p % 2 == 1
    rising = Rising(
        lambda x: np.copysign(np.abs(x) ** p, x) if odd else np.abs(x) ** p,
        lambda x: p * np.abs(x) ** (p - 1),
        lambda y: np.copysign(np.abs(y) ** (1 / p), y),
        STEEPENING if odd else CONVEX if p > 1 else CONCAVE,
        domain=(-np.inf, np.inf) if odd else POSITIVE,
        at_slope=lambda slope: (slope / p) ** (1 / (p - 1)),
    )
    return Even(rising) if p % 2 == 0 else rising


def _bell(x: np.ndarray) -> np.ndarray:
    return 2 / np.sqrt(np.pi) * np.exp(-x * x)


ABS, RECIPROCAL, X_LOG_X = Absolute(), Reciprocal(one_sided=False), XLogX()
SIN, COS = Wave(np.sin, np.cos, 0.25), Wave(np.cos, lambda x: -np.sin(x), 0.0)
EXP = Rising(np.exp, np.exp, np.log, CONVEX, limits=POSITIVE, root=NO_ROOT, at_slope=np.log)
LOG = Rising(np.log, np.reciprocal, np.exp, CONCAVE, POSITIVE, root=1.0, at_slope=np.reciprocal)
ATAN = Rising(np.arctan, lambda x: 1 / (1 + x * x), np.tan, FLATTENING)
ASIN = Rising(np.arcsin, lambda x: ((1 - x) * (1 + x)) ** -0.5, np.sin, STEEPENING, UNIT)
MIRRORED_ERFC = Rising(  # erfc(−x)
    lambda x: special.erfc(-x),
    _bell,
    lambda y: -special.erfcinv(y),
    FLATTENING,
    limits=(0.0, 2.0),
    root=NO_ROOT,
    error=SCIPY_ERROR,
)
BY_NAME: dict[str, Rule] = {
    "abs": ABS,
    "sin": SIN,
    "cos": COS,
    "exp": EXP,
    "log": LOG,
    "atan": ATAN,
    "asin": ASIN,
    "sqrt": power(0.5),
    "expm1": Rising(np.expm1, np.exp, np.log1p, CONVEX, limits=(-1.0, np.inf), at_slope=np.log),
    "log1p": Rising(np.log1p, lambda x: 1 / (1 + x), np.expm1, CONCAVE, (-1.0, np.inf)),
    "cbrt": Rising(np.cbrt, lambda x: np.cbrt(x) ** -2.0 / 3, lambda y: y**3, FLATTENING),
    "sinh": Rising(np.sinh, np.cosh, np.arcsinh, STEEPENING),
    "cosh": Even(Rising(np.cosh, np.sinh, np.arccosh, CONVEX, POSITIVE, (1.0, np.inf), NO_ROOT, np.arcsinh)),
    "tanh": Rising(np.tanh, lambda x: np.cosh(x) ** -2.0, np.arctanh, FLATTENING, limits=UNIT),
    "asinh": Rising(np.arcsinh, lambda x: 1 / np.hypot(1, x), np.sinh, FLATTENING),
    "acosh": Rising(
        np.arccosh, lambda x: (x - 1) ** -0.5 * (x + 1) ** -0.5, np.cosh, CONCAVE, (1.0, np.inf), root=1.0
    ),
    "atanh": Rising(np.arctanh, lambda x: 1 / ((1 - x) * (1 + x)), np.tanh, STEEPENING, UNIT),
    "erf": Rising(special.erf, _bell, special.erfinv, FLATTENING, limits=UNIT, error=SCIPY_ERROR),
    "logistic": Rising(
        special.expit,
        lambda x: special.expit(x) * special.expit(-x),
        special.logit,
        FLATTENING,
        limits=(0.0, 1.0),
        root=NO_ROOT,
    ),
}
