"""When `fun` raises during a run: what was found until then, and how to avoid it."""

import contextlib
from collections.abc import Callable

import jax
import numpy as np

from jaxfr._src.results.result import Result
from jaxfr._src.run.loop import Advance, Run

# An error in a callback arrives as the first, or as the second from a program that has run before.
_RUN_ERRORS = (jax.errors.JaxRuntimeError, ValueError)

_CURE = (
    "To let the search pass over such points, make fun return NaN or inf there. With diffrax, pass "
    "throw=False to diffeqsolve. Or narrow the bounds."
)


def advance_or_explain(
    advance: Advance, run: Run, nit: int, steps: int, check: Callable[[], None]
) -> tuple[Run, Result]:
    """One slice of `steps` steps. `check` raises what a NumPy objective raised during it."""
    try:
        advanced, result = advance(run, nit + steps)
        np.asarray(result.status)  # an error shows only once an output is waited for
    except _RUN_ERRORS as error:
        if "callback" in str(error).lower():
            _note_progress(error, _replay(advance, run, nit, steps))
        raise
    try:
        check()
    except Exception as error:
        _note_progress(error, result)
        raise
    return advanced, result


def _note_progress(error: BaseException, result: Result | None) -> None:
    """Add the best point of `result`, and the cure, to an error that `fun` raised."""
    if result is None or not np.isfinite(float(result.fun)):
        error.add_note(f"jaxfr: fun raised before a step had ended with a finite value. {_CURE}")
    else:
        with np.printoptions(floatmode="unique"):
            x = jax.tree.map(lambda leaf: np.asarray(leaf)[()], result.x)
            best = f"x = {x}, where fun = {float(result.fun)!r}"
        error.add_note(f"jaxfr: fun raised. The best point so far is {best}. {_CURE}")


def _replay(advance: Advance, run: Run, nit: int, steps: int) -> Result | None:
    """A slice that raises returns nothing. Its steps are taken again one by one, up to the one that fails."""
    result = None
    with contextlib.suppress(*_RUN_ERRORS):
        for until in range(nit, nit + steps):
            run, result = jax.block_until_ready(advance(run, until))
    return result
