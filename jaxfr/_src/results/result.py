"""What a run returns, and how it reads."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfr._src.arrays.portable import namespace, put
from jaxfr._src.evaluation.tally import Tally
from jaxfr._src.results import remarks, report
from jaxfr._src.results.columns import columns
from jaxfr._src.results.members import members
from jaxfr._src.results.message import message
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
        return History(*(namespace(a).full(HISTORY_LENGTH, a) for a in _entry(tally)))

    def record(self, kept: jax.Array, tally: Tally) -> tuple["History", jax.Array]:
        """Write the entry after the `kept` ones, which are final. Returns too how many now are."""
        last = self.nfev[namespace(kept).maximum(kept - 1, 0)]
        keep = ((kept == 0) | (tally.nfev - last > last // 8)) & (kept < HISTORY_LENGTH - 1)
        entries = (put(old, kept, new) for old, new in zip(self, _entry(tally), strict=True))
        return History(*entries), kept + keep.astype(kept.dtype)

    def padded(self, kept: jax.Array, tally: Tally) -> "History":
        """With the latest entry in every place after the `kept` ones."""
        xp = namespace(kept)
        after = xp.arange(HISTORY_LENGTH, dtype=kept.dtype) >= kept
        return History(*(xp.where(after, new, old) for old, new in zip(self, _entry(tally), strict=True)))


def _entry(tally: Tally) -> tuple[jax.Array, ...]:
    return tally.nfev, tally.njev, tally.fun


class Minima(NamedTuple):
    """Distinct local minima, best first. Rows from `found` on are padding, with value inf."""

    x: PyTree
    fun: jax.Array
    found: jax.Array


class Profile(NamedTuple):
    """What lies behind a fit's intervals. Rows are those of `cov`, and each has a lower and an upper side."""

    confidence: jax.Array
    threshold: jax.Array  # the rise of fun at an end
    variance: jax.Array  # and that at one standard error, if the profile is a parabola
    x: jax.Array  # (n, 2, k): where the parameter was held for a refit; NaN for a place that is empty
    rise: jax.Array  # of fun there
    limited: jax.Array  # (n, 2): whether a bound, a constraint or a wall came before the threshold
    lowest_x: PyTree  # like x: a lower point than the fit's if a refit met one, and else the fit's
    lowest_fun: jax.Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Result:
    """The outcome of `minimize`. It is a pytree: under vmap every field gains a leading axis.

    Such a batch is indexed as its arrays are, so `results[3]` is one run, and a loop gives each in turn.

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
      stderr: the roots of its diagonal, like x. Zero if held; inf if not determined.
      residuals: those of a least-squares fit, at x.
      dof: its degrees of freedom.
      at_bound: which of a fit's parameters ended on a bound, like x.
      names: a name for each row of `cov`.
      cause: with the status BAD_INPUT, a code for what was bad, which `message` puts in words; else 0.
      differences: true if JAX could not trace fun, so that derivatives were by finite differences.
      unscanned: like x, from a solver that scans along each parameter: which scans were too long to finish.
      local: true if the solver only descended from x0.
      interval: with `confidence`, the pair (low, high) of a fit's profile intervals, each like x.
      profile: the refits behind them, which `jaxfr.plot.profile` draws.
      aic, bic: a fit's information criteria, −2·ln L + 2k and −2·ln L + k·ln m. Lower is better.
      rivals: which of a fit's `minima` are about as good as the best, and are not the same curve.
      order: the rows of `cov` in the order of the model's parameters, if that is another.
      fun_stderr: from a stochastic run, the standard error of `fun`; NaN for one draw.
      scanned: from a solver that scans, how many complete scans along the parameters have found nothing
        lower since the best minimum was reached.
      remarks: for each row of `cov`, a code for what is known about its error, which `message` puts in words.
      noisy: true if a NumPy function gave another value when it was called again. `fun` is then fresh.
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
    local: jax.Array | None = None
    interval: tuple[PyTree, PyTree] | None = None
    profile: Profile | None = None
    aic: jax.Array | None = None
    bic: jax.Array | None = None
    rivals: jax.Array | None = None
    order: tuple[int, ...] | None = dataclasses.field(default=None, metadata={"static": True})
    fun_stderr: jax.Array | None = None
    scanned: jax.Array | None = None
    remarks: jax.Array | None = None
    noisy: jax.Array | None = None

    # With `__len__` or `__iter__` as well, NumPy and pandas would take a Result for a sequence.
    def __getitem__(self, index: Any) -> "Result":
        return members(self, np.shape(self.status), index)

    def columns(self) -> dict[str, np.ndarray]:
        """For `pandas.DataFrame`: a row for each member of a batch, and a column for each number.

        Each parameter comes with its error and interval. `cov`, `residuals` and the path are left out.
        """
        return columns(self)

    @property
    def pvalue(self) -> Any:
        """The chance of a χ² or a deviance as high as a fit's, if its noise is known; otherwise NaN."""
        return None if self.cov is None else remarks.pvalue(self)  # not a field: it is slow to compile

    @property
    def message(self) -> str:
        """Why the run stopped and what to try. A batch gets a line for each reason."""
        if is_traced(self.status):
            return "The status is being traced: read the message outside the transformation."
        return message(self)

    def __repr__(self) -> str:
        names = ["success", "fun", "fun_stderr", "x", "stderr", "interval", "aux"]
        names += ["violation"] * bool(self.multipliers) + ["multipliers", "nit", "nfev", "njev"]
        names = [name for name in names if getattr(self, name) is not None]
        if not self._is_concrete():
            return f"Result({', '.join(f'{name}={getattr(self, name)!r}' for name in names)})"
        return report.summary(self, names)

    def _repr_html_(self) -> str | None:
        """A notebook shows a single fit as a table, and anything else as text."""
        return report.as_html(self) if self._is_concrete() and report.has_table(self) else None

    def _is_concrete(self) -> bool:
        return not is_traced(self) and isinstance(self.status, jax.Array | np.ndarray | np.generic)
