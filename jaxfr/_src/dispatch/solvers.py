"""The plan's choice of solver. `Memetic`, `Multistart` and `Local` say what the user wants of a search."""

import dataclasses
from typing import Any

from jaxfr._src.descent.choice import takes_jacobians, takes_marquardt
from jaxfr._src.evaluation.objective import Objective
from jaxfr._src.memetic import solver as breeding
from jaxfr._src.memetic.population import GROWTH, first_size
from jaxfr._src.memetic.solver import Memetic
from jaxfr._src.scan import solver as scanning
from jaxfr._src.search.local import Local, Sparing
from jaxfr._src.search.multistart import Multistart, Serial
from jaxfr._src.search.opening import Opening
from jaxfr._src.small_budget.solver import BROYDEN, COBYQA, Frugal
from jaxfr._src.solver import Solver, trait

# A budget is small up to this many gradients, and this many more for each coordinate, up to a most. Beyond,
# breeding from many minima solves more than one descent at a time does.
FEW, FEW_PER_COORDINATE, MOST_FEW = 300, 40, 1000
FIT_FACTOR = 3  # a fit's wide search opens with screens and scans, which only a larger budget repays
# COBYQA's own work takes milliseconds a call, and grows as n³. Beyond these it outweighs most functions'.
MODELLED_CALLS, MODELLED_UP_TO = 5000, 50
# Fresh starts in a kernel, where they cost a tenth as much, before a member is bred or scanned.
STARTS_BEFORE_BREEDING, STARTS_BEFORE_SCANS = 128, 64


def solver_for(solver: Any, objective: Objective, plain: bool) -> Solver:
    """What runs in its place. `plain` says whether the host runs it, under no transformation."""
    if hasattr(solver, "suited_to"):
        return solver.suited_to(objective)
    if not isinstance(solver, Memetic | Multistart | Local | Frugal) or not solver.portable:
        return solver
    by_values, is_small = _method_for_values(objective, plain), _is_small(objective)
    if isinstance(solver, Frugal):
        return dataclasses.replace(solver, method=by_values or solver.method)
    is_narrow = not getattr(solver, "lanes", None) and objective.devices == 1
    if isinstance(solver, Local):
        if is_small and is_narrow and by_values and _may_roam(solver, objective):
            return Frugal(by_values, patience=0.0, local=True)
        return Sparing(solver.max_iter) if is_small else solver
    if is_small and is_narrow:
        return Frugal(by_values or solver.direction, solver.patience, solver.tolerance, solver.keep)
    # A fit is scanned and not bred, unless it has integers, which moves can trade against each other.
    if isinstance(solver, Memetic) and objective.box.integer is None and takes_jacobians(objective):
        lanes = solver.width(objective)
        settings = solver.patience, solver.tolerance, lanes, solver.direction, solver.keep
        return scanning.Scanning(*settings, GROWTH * first_size(lanes))
    return solver


def in_kernel(solver: Any, objective: Objective) -> Solver | None:
    """What a kernel runs for the solver that `solver_for` gave. It has the same traced numbers."""
    if not trait(solver, "portable"):
        return None
    if isinstance(solver, Memetic | scanning.Scanning):
        bred = isinstance(solver, Memetic)
        return Opening(
            *(solver.patience, solver.tolerance, solver.direction, solver.keep),
            standard=breeding.standard(objective.n) if bred else scanning.STANDARD,
            most_tries=STARTS_BEFORE_BREEDING if bred else STARTS_BEFORE_SCANS,
            yields_to_doubt=objective.model.parts.squares is not None,
        )
    if isinstance(solver, Multistart):
        return Serial(solver.patience)
    return solver if isinstance(solver, Local) else None


def _is_small(objective: Objective) -> bool:
    gradients = min(FEW + FEW_PER_COORDINATE * objective.n, MOST_FEW)
    gradients *= FIT_FACTOR if objective.model.parts.squares is not None else 1
    each = 2 * objective.n + 1 if objective.model.differences else 1
    return objective.budget is not None and objective.budget <= gradients * each


def _may_roam(solver: Local, objective: Objective) -> bool:
    """Whether only the budget limits its descent."""
    return objective.box.guess is not None and solver.max_iter >= (objective.budget or 0)


def _method_for_values(objective: Objective, plain: bool) -> str | None:
    """The method that spares a function with no gradient its differences, if one can."""
    if not objective.model.differences or objective.box.integer is not None:
        return None
    if takes_marquardt(objective):
        return BROYDEN
    affordable = objective.n <= MODELLED_UP_TO and (objective.budget or 0) <= MODELLED_CALLS
    return COBYQA if plain and affordable else None
