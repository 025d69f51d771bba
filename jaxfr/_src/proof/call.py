"""The call, and what it returns."""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxfr._src.jaxprs import Unreadable
from jaxfr._src.minimize import minimize
from jaxfr._src.problem.box import make_box
from jaxfr._src.problem.constraint import as_constraints
from jaxfr._src.problem.layout import flat_numbers
from jaxfr._src.proof.best import Best, Tolerance, value_of
from jaxfr._src.proof.limits import Clock
from jaxfr._src.proof.prover import Prover
from jaxfr._src.proof.task import UNTRACEABLE, read
from jaxfr._src.results.result import Result
from jaxfr._src.settings import real_number
from jaxfr._src.solver import Status
from jaxfr._src.trees import PyTree, is_staged, is_traced

SEARCH_SHARE = 0.5  # of max_seconds: the most that `minimize` may take before the proof begins
# Among integers `minimize` is slow to stop. Up to this size, branch and bound finds the minimum sooner.
SMALL, FIRST_EVALS = 12, 5000


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Proof:
    """The outcome of `prove`.

    Attributes:
      proved: whether `lower_bound` is within the tolerance of `fun`, or no point is feasible.
      lower_bound: no feasible point of the box has a lower value. It holds even if `proved` is false.
      fun: the value at x; inf if no feasible point with a finite value was found.
      x: the best point, in the structure of the bounds.
      boxes: how many boxes were examined.
      message: what was proved, or why not.
      first_boxes: the first of them, for drawing, as (boxes, 2, n): the lower corner and the upper.
    """

    proved: bool
    lower_bound: float
    fun: float
    x: PyTree
    boxes: int
    message: str
    first_boxes: np.ndarray

    def __repr__(self) -> str:
        fields = {"fun": f"{self.fun:.9g}", "lower_bound": f"{self.lower_bound:.9g}", "x": self.x}
        with np.printoptions(threshold=12):
            lines = [f"{name:>11}: {value}" for name, value in {**fields, "boxes": self.boxes}.items()]
        return "\n".join([self.message, *lines])


def prove(
    fun: Callable[..., Any],
    lower: PyTree,
    upper: PyTree = None,
    *,
    x0: PyTree = None,
    args: Any = (),
    constraints: Any = (),
    integrality: PyTree = None,
    tolerance: float = 1e-4,
    max_seconds: float = 60.0,
    progress: bool = False,
) -> Proof:
    """Minimise `fun`, and prove by interval arithmetic that no point of the box is lower.

    Args:
      fun, lower, upper, x0, args, constraints, integrality: as for `minimize`. JAX must be able to trace
        the functions.
      tolerance: how far below the best value the bound may be, as a share of |f|. Near zero, |f| counts
        as 0.01, or as 1 in float32, and as less for a function that is small everywhere.
      max_seconds: give up after this long, with the bound so far.
      progress: show a progress bar.

    >>> import jax.numpy as jnp, jaxfr
    >>> proof = jaxfr.prove(lambda x: jnp.sum(x**2 - jnp.cos(9 * x)) + x[0] * x[1], [-3, -1], [2, 4])
    >>> proof.proved, round(proof.fun, 4), round(proof.lower_bound, 4)
    (True, -2.0, -2.0002)
    """
    if is_staged() or is_traced(
        (fun, lower, upper, x0, args, constraints, integrality, tolerance, max_seconds)
    ):
        raise ValueError("prove cannot be used under jit, vmap, grad or scan. Call it outside, in a loop.")
    if not 0 < (tolerance := real_number("tolerance", tolerance)) < 1:
        raise ValueError(
            f"tolerance is a share of |f|, so it must be above 0 and below 1; got {tolerance:g}."
        )
    if (max_seconds := real_number("max_seconds", max_seconds)) < 0:
        raise ValueError(f"max_seconds must not be negative; got {max_seconds:g}.")
    clock, constraints = Clock(time.monotonic() + max_seconds), as_constraints(constraints)
    layout, box = make_box(lower, upper, x0, integrality)
    solve = functools.partial(minimize, fun, lower, upper, args=args, integrality=integrality)

    def search(**stops: Any) -> Result:
        seconds = min(SEARCH_SHARE * max_seconds, clock.left)
        return solve(x0=x0, constraints=constraints, max_seconds=seconds, progress=progress, **stops)

    try:
        task = read(fun, args, constraints, layout, box, clock)
    except Unreadable as error:
        cause, task = str(error), None
    if task is None:
        return _unproved(search(), cause)

    # A point near the first bound is proved by it, so the search need not go on to convince itself.
    allowed, least = Tolerance.of(tolerance, layout.dtype, task.span.magnitude), float(task.span.lo)
    budget = FIRST_EVALS if box.integer is not None and layout.size <= SMALL else None
    result = search(target=least + allowed.gap(least) / 2, max_evals=budget)
    best = Best(solve, result, layout, constraints, allowed)
    if best.result.differences:
        return _unproved(best.result, UNTRACEABLE)
    if best.result.status == Status.TARGET:
        best.polish(best.x, clock.left)
    try:
        with np.errstate(all="ignore"), _bar(progress, best) as report:
            prover = Prover(task, best, report)
            prover.run()
    except Unreadable as error:
        return _unproved(best.result, str(error))
    proved, message = _verdict(prover, bool(constraints))
    return Proof(
        proved, float(prover.bound), best.value, best.result.x, prover.examined, message, prover.record
    )


def _unproved(result: Result, cause: str) -> Proof:
    nothing = np.empty((0, 2, flat_numbers(result.x).size))
    return Proof(False, -np.inf, value_of(result), result.x, 0, f"Not proved: {cause}.", nothing)


def _verdict(prover: Prover, constrained: bool) -> tuple[bool, str]:
    best, bound = prover.best, prover.bound
    if bound == np.inf and constrained:
        return True, "Proved: there is no feasible point in the box at which the function is finite."
    if bound == np.inf:
        return False, "There is no minimum to prove: the function is not finite at any point of the box."
    if bound >= best.cut > -np.inf:
        point = "feasible point" if constrained else "point"
        return True, f"Proved: no {point} of the box is lower than x by more than {best.gap:.2g}."
    if prover.stuck_at is not None:
        place = np.array2string(prover.stuck_at, precision=6, threshold=12)
        cause = (
            f"the bound cannot be raised near {place}. Look there for a pole, a jump, 0/0 or an infinite "
            "bound, and keep it out of the box"
        )
    elif prover.clock.left:
        cause = "more boxes were open than memory allows, or rounding is larger than the tolerance"
    else:
        cause = "max_seconds ran out. Allow more, or give a smaller box or a larger tolerance"
    if not np.isfinite(np.stack([prover.lower, prover.upper])).all():
        cause += ". An infinite bound can seldom be closed, so give a finite one"
    found = "" if best.value < np.inf else " No feasible point with a finite value was found."
    return False, f"Not proved: {cause}.{found}"


@contextlib.contextmanager
def _bar(shown: bool, best: Best) -> Iterator[Callable[[float, int], None]]:
    """A function that shows the bound and the count of boxes."""
    if not shown:
        yield lambda bound, boxes: None
        return
    from tqdm.auto import tqdm  # its import looks for a notebook, which a quiet call need not pay for

    with tqdm(desc="proving", unit=" boxes", unit_scale=True) as bar:

        def report(bound: float, boxes: int) -> None:
            bar.set_postfix_str(f"bound {bound:.7g}, best {best.value:.7g}", refresh=False)
            bar.update(boxes - bar.n)

        yield report
