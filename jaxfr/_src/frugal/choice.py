"""Which budgets are too small for descents in lockstep, and what searches in their place."""

from typing import Any

from jaxfr._src.descent.choice import takes_marquardt
from jaxfr._src.engine.objective import Objective
from jaxfr._src.frugal.solver import BROYDEN, COBYQA, Frugal
from jaxfr._src.solver import trait

# A budget is small up to this many gradients, and this many more for each coordinate, up to a most. Beyond,
# breeding from many minima solves more than one descent at a time does.
FEW, FEW_PER_COORDINATE, MOST_FEW = 300, 40, 1000
FIT_FACTOR = 3  # a fit's wide search opens with screens and scans, which only a larger budget repays
# COBYQA's own work takes milliseconds a call, and grows as n³. Beyond these it outweighs most functions'.
MODELLED_CALLS, MODELLED_UP_TO = 5000, 50


def is_small(objective: Objective) -> bool:
    gradients = min(FEW + FEW_PER_COORDINATE * objective.n, MOST_FEW)
    gradients *= FIT_FACTOR if objective.model.parts.squares is not None else 1
    each = 2 * objective.n + 1 if objective.model.differences else 1
    return objective.budget is not None and objective.budget <= gradients * each


def for_budget(solver: Any, objective: Objective, **settings: Any) -> Frugal | None:
    """What stands in for `Memetic`, `Multistart` or `Local`; None if the solver itself suits the budget."""
    wants_width = getattr(solver, "lanes", None) or objective.devices > 1
    if not is_small(objective) or not trait(solver, "portable") or wants_width:
        return None
    method = method_for_values(objective)
    if trait(solver, "local"):
        free = objective.box.guess is not None and solver.max_iter >= objective.budget
        return Frugal(method, patience=0.0, local=True) if method and free else None
    settings |= {
        name: vars(solver)[name] for name in ("patience", "tolerance", "keep") if name in vars(solver)
    }
    return Frugal(method or getattr(solver, "direction", "quasi-newton"), **settings)


def method_for_values(objective: Objective) -> str | None:
    """The method that spares a function with no gradient its differences, if one can."""
    if not objective.model.differences or objective.box.integer is not None:
        return None
    if takes_marquardt(objective):
        return BROYDEN
    affordable = objective.n <= MODELLED_UP_TO and (objective.budget or 0) <= MODELLED_CALLS
    return COBYQA if objective.plain and affordable else None
