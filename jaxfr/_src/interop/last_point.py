"""What SciPy's solvers report of the point at which they end, found in NumPy after the search."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from jaxfr._src.evaluation.differences import differences
from jaxfr._src.problem.box import Box
from jaxfr._src.solver import Status

_UNSEARCHED = {
    Status.MAX_ITER: "maxiter is 0, so only x0 was evaluated.",
    Status.MAX_EVALS: "The budget is too small for a search, so only x0 was evaluated.",
}


@dataclasses.dataclass(frozen=True)
class LastPoint:
    fun: Callable[..., Any]
    jac: Any
    args: tuple[Any, ...]
    lower: np.ndarray
    upper: np.ndarray

    @property
    def evals(self) -> int:
        """What `with_gradient` adds to nfev."""
        return 1 if self.jac else 2 * int(np.sum(self.lower < self.upper))

    def unsearched(self, x0: np.ndarray, status: Status, budget: float) -> OptimizeResult:
        """The answer when the limits allow no step. Like SciPy's own solvers, it still evaluates x0."""
        x = np.clip(x0, self.lower, self.upper)
        found = OptimizeResult(
            x=x, fun=self._value(x), success=False, status=int(status), nit=0, nfev=1, njev=0
        )
        found.message = _UNSEARCHED[status]
        return self.with_gradient(found, budget)

    def with_gradient(self, found: OptimizeResult, budget: float) -> OptimizeResult:
        """Fill in `jac`. It is NaN if there is no finite value, or if the budget does not cover it."""
        found.jac = np.full(found.x.shape, np.nan)
        if np.isfinite(found.fun) and found.nfev + self.evals <= budget:
            found.jac = np.asarray(self._gradient(found.x, found.fun), float).reshape(found.x.shape)
            found.nfev += self.evals
            found.njev += bool(self.jac)
        return found

    def _value(self, x: np.ndarray) -> float:
        output = self.fun(x.copy(), *self.args)
        return float(np.asarray(output[0] if self.jac is True else output).item())

    def _gradient(self, x: np.ndarray, value: float) -> Any:
        if self.jac:
            output = self.fun(x.copy(), *self.args)  # as in the search, jac follows fun at the same point
            return output[1] if self.jac is True else self.jac(x.copy(), *self.args)

        def values(points: np.ndarray, _: None) -> tuple[np.ndarray, None]:
            return np.array([[value if np.all(row == x) else self._value(row)] for row in points]), None

        with np.errstate(all="ignore"):
            box = Box(self.lower, self.upper, x).closed()
            return differences(values, box, x, np.array([value]), passes=1).slopes
