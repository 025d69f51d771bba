"""What a run returns, and how it reads."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.core.solver import Status
from jaxfr._src.core.tally import Tally
from jaxfr._src.core.trees import PyTree, is_key, is_traced

# Entries are at least an eighth apart in nfev, so this many cover every count that int32 holds.
HISTORY_LENGTH = 192


class History(NamedTuple):
    """The best value against the counts. Entries thin out as they go, and the last is repeated."""

    nfev: jax.Array
    njev: jax.Array
    fun: jax.Array

    @staticmethod
    def of(tally: Tally) -> "History":
        return History(*(jnp.full(HISTORY_LENGTH, a) for a in (tally.nfev, tally.njev, tally.fun)))

    def record(self, kept: jax.Array, tally: Tally) -> tuple["History", jax.Array]:
        """Overwrite all but the first `kept` entries. Returns the history and the new `kept`."""
        last = self.nfev[jnp.maximum(kept - 1, 0)]
        open_slots = jnp.arange(HISTORY_LENGTH, dtype=kept.dtype) >= kept
        history = jax.tree.map(lambda new, old: jnp.where(open_slots, new, old), History.of(tally), self)
        keep = ((kept == 0) | (tally.nfev - last > last // 8)) & (kept < HISTORY_LENGTH - 1)
        return history, kept + keep.astype(kept.dtype)


class Minima(NamedTuple):
    """Distinct local minima, best first. Rows from `found` on are padding, with value inf."""

    x: PyTree
    fun: jax.Array
    found: jax.Array


_MESSAGES = {
    Status.RUNNING: "The run has not ended yet.",
    Status.CONVERGED: "The solver's stopping test was met.",
    Status.TARGET: "The target was reached.",
    Status.MAX_EVALS: "The budget is spent. Raise max_evals to search further.",
    Status.MAX_ITER: "The iteration limit was reached. Raise max_iter to search further.",
    Status.NO_FINITE_VALUE: (
        "No finite value was found. Check fun and args for NaN, or narrow the box. A limit that fun marks "
        "with non-finite values is best given as a constraint."
    ),
    Status.BAD_INPUT: (
        "A traced input is bad: crossed or NaN bounds, an infinite bound with no finite x0, a NaN target, "
        "or a max_evals too small to start."
    ),
    Status.BAD_GRADIENT: "The descent is stuck where the gradient is not finite. Try the default solver.",
    Status.UNBOUNDED: "fun keeps falling towards an infinite bound. Give a finite one.",
    Status.CALLBACK: "The callback stopped the run.",
    Status.MAX_SECONDS: "The time is up. Raise max_seconds to search further.",
}
_WALL = (
    " The best point lies against a wall of non-finite values, along which fun may fall further. "
    "Such a limit is best given as a constraint."
)
_BAD_GRADIENTS = (
    " There were NaN or infinite gradients at {} points with finite values. The usual cause is a "
    "jnp.where whose unused branch is not finite, or sqrt or a norm at zero: guard the input too."
)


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

    @property
    def message(self) -> str:
        """Why the run stopped and what to try. A batch gets a line for each reason."""
        if is_traced(self.status):
            return "The status is being traced: read the message outside the transformation."
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        lines = [_MESSAGES[Status(code)] for code in codes]
        if np.ndim(self.status):
            lines = [f"{count} of {counts.sum()}: {line}" for count, line in zip(counts, lines, strict=True)]
        bad = int(np.asarray(self.bad_grads).sum())
        notes = [
            self._weight(),
            _WALL * bool(np.any(self.against_wall)),
            _BAD_GRADIENTS.format(bad) * bool(bad),
        ]
        return "\n".join(lines) + "".join(notes)

    def _weight(self) -> str:
        """What a success is worth, from a solver that counts its confirmations."""
        converged = np.asarray(self.status) == Status.CONVERGED
        if self.minima is None or self.confirmations is None or not converged.any():
            return ""
        once = converged & (np.asarray(self.confirmations) < 2)
        if converged.ndim:
            return f"\n{once.sum()} found their minimum only once: raise patience to look further." * bool(
                once.any()
            )
        if once:
            return " The minimum was found only once, so raise patience to look further."
        return f" The minimum was found by {self.confirmations} independent searches."

    def __repr__(self) -> str:
        names = ["success", "fun", "x", *(["aux"] * (self.aux is not None)), "nit", "nfev", "njev"]
        if is_traced(self) or not isinstance(self.status, jax.Array | np.ndarray | np.generic):
            return f"Result({', '.join(f'{name}={getattr(self, name)!r}' for name in names)})"
        rows = {"message": self.message} | {name: _brief(getattr(self, name)) for name in names}
        return "\n".join(f"{name:>8}: " + text.replace("\n", "\n" + " " * 10) for name, text in rows.items())


class _Verbatim(str):
    __repr__ = str.__str__


def _brief(tree: PyTree) -> str:
    def show(leaf: Any) -> str:
        if not hasattr(leaf, "dtype") or is_key(leaf):  # a held leaf of x
            return _Verbatim(repr(leaf))
        if np.ndim(leaf) == 0 and jnp.issubdtype(leaf.dtype, jnp.floating):
            return _Verbatim(f"{float(leaf):.{np.finfo(leaf.dtype).precision // 2 + 4}g}")
        return _Verbatim(np.array2string(np.asarray(leaf), precision=6, threshold=12, separator=", "))

    return str(jax.tree.map(show, tree))
