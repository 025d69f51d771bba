"""What a run returns, and how it reads."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from jaxfr._src.engine.arrays import namespace
from jaxfr._src.engine.tally import Tally
from jaxfr._src.io import report
from jaxfr._src.trees import PyTree, is_traced

# Entries are at least an eighth apart in nfev, so this many cover every count that int32 holds.
HISTORY_LENGTH = 192


class History(NamedTuple):
    """The best value against the counts. Entries thin out as they go, and the last is repeated."""

    nfev: jax.Array
    njev: jax.Array
    fun: jax.Array

    @staticmethod
    def of(tally: Tally) -> "History":
        return History(*(namespace(a).full(HISTORY_LENGTH, a) for a in (tally.nfev, tally.njev, tally.fun)))

    def record(self, kept: jax.Array, tally: Tally) -> tuple["History", jax.Array]:
        """Overwrite all but the first `kept` entries. Returns the history and the new `kept`."""
        xp, now = namespace(kept), (tally.nfev, tally.njev, tally.fun)
        last = self.nfev[xp.maximum(kept - 1, 0)]
        open_slots = xp.arange(HISTORY_LENGTH, dtype=kept.dtype) >= kept
        history = History(*(xp.where(open_slots, new, old) for new, old in zip(now, self, strict=True)))
        keep = ((kept == 0) | (tally.nfev - last > last // 8)) & (kept < HISTORY_LENGTH - 1)
        return history, kept + keep.astype(kept.dtype)


class Minima(NamedTuple):
    """Distinct local minima, best first. Rows from `found` on are padding, with value inf."""

    x: PyTree
    fun: jax.Array
    found: jax.Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Result:
    """The outcome of `minimize`. It is a pytree: under vmap every field gains a leading axis.

    Attributes:
      x: the best point seen, in the structure of the bounds.
      fun: its value; inf if no finite value was found.
      success: whether the solver's own stopping test, or the target, was met.
      status: a `Status` code; `message` puts it in words.
      nit: the solver's steps.
      nfev: every point at which fun ran.
      njev: how many of those also took a gradient.
      bad_grads: how many had a finite value and a gradient that was not.
      aux: fun's second output at x, with `has_aux`.
      population: the final population, like x with a leading axis.
      population_fun: its values; inf for a place that is empty.
      history: `nfev`, `njev` and the best `fun` along the run.
      minima: `x`, `fun` and the number `found` of distinct minima, from a solver that keeps them.
      confirmations: how many independent searches reached the best minimum; 1 from a solver that
        does not count them.
      against_wall: whether x lies against values that are not finite, where a descent cannot slide.
      violation: the most by which x breaks a constraint, in that constraint's units.
      multipliers: an array for each constraint: how fast `fun` falls as its limit is raised.
      cov: a fit's covariance matrix, over the coordinates of x in the order of its leaves.
      stderr: the roots of its diagonal, like x. Zero if held or on a bound; inf if not determined.
      residuals: a fit's residuals at x.
      dof: its degrees of freedom.
      at_bound: which of its parameters ended on a bound, like x.
      names: those of a model's parameters, if x is a vector.
      cause: with the status BAD_INPUT, a code for what was bad, which `message` puts in words; else 0.
      differences: true if JAX could not trace fun, so that derivatives were by finite differences.
      unscanned: like x, from a solver that scans along each parameter: which scans were too long to finish.
    """

    x: PyTree
    fun: jax.Array
    success: jax.Array
    status: jax.Array
    nit: jax.Array
    nfev: jax.Array
    njev: jax.Array
    bad_grads: jax.Array
    aux: PyTree
    population: PyTree
    population_fun: jax.Array
    history: History
    minima: Minima | None
    confirmations: jax.Array | None = None
    against_wall: jax.Array | None = None
    violation: jax.Array | None = None
    multipliers: list[jax.Array] | None = None
    cov: jax.Array | None = None
    stderr: PyTree = None
    residuals: PyTree = None
    dof: jax.Array | None = None
    at_bound: PyTree = None
    names: tuple[str, ...] | None = dataclasses.field(default=None, metadata={"static": True})
    cause: jax.Array | None = None
    differences: jax.Array | None = None
    unscanned: PyTree = None

    @property
    def message(self) -> str:
        """Why the run stopped and what to try. A batch gets a line for each reason."""
        if is_traced(self.status):
            return "The status is being traced: read the message outside the transformation."
        return report.message(self)

    def __repr__(self) -> str:
        optional = ["stderr", "aux", *(["violation"] if self.multipliers else []), "multipliers"]
        names = [
            "success",
            "fun",
            "x",
            *(n for n in optional if getattr(self, n) is not None),
            "nit",
            "nfev",
            "njev",
        ]
        if is_traced(self) or not isinstance(self.status, jax.Array | np.ndarray | np.generic):
            return f"Result({', '.join(f'{name}={getattr(self, name)!r}' for name in names)})"
        return report.summary(self, names)
