"""The best point so far, which only `minimize` may replace, and how far below it a proof must reach."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxfr._src.problem.constraint import Constraint
from jaxfr._src.problem.layout import Layout, flat_numbers
from jaxfr._src.results.result import Result
from jaxfr._src.search.local import Local
from jaxfr._src.solver import Status

NEAR_ZERO = {"float64": 0.01, "float32": 1.0}  # a smaller |f| counts as this, for rounding hides the rest
MARGIN = 0.999  # of the gap, so that the bound is within the tolerance however that is rounded
POLISHED = 0.01, 1e-5  # of a tolerance that the user gave a constraint: polishes may use all but these shares


class Tolerance(NamedTuple):
    share: float
    near_zero: float

    @staticmethod
    def of(share: float, dtype: np.dtype, magnitude: float) -> "Tolerance":
        """For a function whose `magnitude` is small everywhere, less counts as near zero."""
        return Tolerance(share, NEAR_ZERO[dtype.name] * (min(magnitude, 1) or 1))

    def gap(self, value: float) -> float:
        """How far below this value the bound may be."""
        return self.share * max(abs(value) if np.isfinite(value) else 0, self.near_zero)


class Best:
    def __init__(
        self,
        minimize: Callable[..., Result],
        result: Result,
        layout: Layout,
        constraints: list[Constraint],
        tolerance: Tolerance,
    ) -> None:
        self.result, self._minimize, self._layout, self._tolerance = result, minimize, layout, tolerance
        self._cut_short = bool(result.status == Status.MAX_EVALS)
        shares = POLISHED[: 1 + any(c.tolerance is not None for c in constraints)]
        self._constraints = [[_to_its_edge(c, share) for c in constraints] for share in shares]

    @property
    def dtype(self) -> np.dtype:
        return self._layout.dtype

    @property
    def x(self) -> np.ndarray:
        return flat_numbers(self.result.x).astype(float)

    @property
    def value(self) -> float:
        return value_of(self.result)

    @property
    def gap(self) -> float:
        return self._tolerance.gap(self.value)

    @property
    def cut(self) -> float:
        """The bound to be proved. It falls whenever the value does."""
        return self.value - MARGIN * self.gap

    def polish(self, x: np.ndarray, seconds: float) -> bool:
        """Descend from x. Returns whether that led lower."""
        layout, largest = self._layout, np.finfo(self._layout.dtype).max
        start = layout.with_held(layout.unflatten(np.clip(x, -largest, largest).astype(layout.dtype)))
        lower = self._offer(self._constraints[0], x0=start, solver=Local(), max_seconds=seconds)
        for closer in self._constraints[1:]:
            lower |= self._offer(closer, x0=self.result.x, solver=Local(), max_seconds=seconds)
        return lower

    def search_fully(self, seconds: float) -> None:
        """If the first search was cut short, make up for it, once."""
        if self._cut_short and seconds:
            self._cut_short = False
            self._offer(self._constraints[0], x0=self.result.x, max_seconds=seconds)

    def _offer(self, constraints: list[Constraint], **options: Any) -> bool:
        found = self._minimize(constraints=constraints, **options)
        if lower := value_of(found) < self.value:
            self.result = found
        return lower


def value_of(result: Result) -> float:
    return (
        np.inf
        if result.status == Status.INFEASIBLE or not np.isfinite(float(result.fun))
        else float(result.fun)
    )


def _to_its_edge(c: Constraint, share: float) -> Constraint:
    """The bound covers all that a tolerance allows, so the best point must be free to use it too."""
    if c.tolerance is None:
        return c
    most = (1 - share) * c.tolerance
    return dataclasses.replace(c, lower=c.lower - most, upper=c.upper + most, tolerance=share * c.tolerance)
