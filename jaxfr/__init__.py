"""The global minimum of a jax.numpy function on a box: compiled, batchable, differentiable."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from jaxfr._src.evaluation.objective import Objective
from jaxfr._src.fitting.calls import curve_fit, least_squares, likelihood_fit
from jaxfr._src.fitting.propagation import propagate
from jaxfr._src.implicit.check import check_derivative
from jaxfr._src.mapping.call import map
from jaxfr._src.memetic.solver import Memetic
from jaxfr._src.minimize import minimize
from jaxfr._src.paper.fletcher_reeves import FletcherReeves, SteepestDescent
from jaxfr._src.paper.hxnumga import HXNUMGA
from jaxfr._src.paper.line_search import GeneticLineSearch
from jaxfr._src.paper.pbfrm import PBFRM
from jaxfr._src.paper.stopping import Stopping
from jaxfr._src.problem.constraint import Constraint
from jaxfr._src.proof.call import prove
from jaxfr._src.results.result import Result
from jaxfr._src.results.storage import load, save
from jaxfr._src.search.local import Local
from jaxfr._src.search.multistart import Multistart
from jaxfr._src.solver import Solver, State, Status

if TYPE_CHECKING:
    from jaxfr import operators, optax, plot, problems, scipy, study  # noqa: F401

__version__ = "0.4.0"
__all__ = [
    "HXNUMGA",
    "PBFRM",
    "Constraint",
    "FletcherReeves",
    "GeneticLineSearch",
    "Local",
    "Memetic",
    "Multistart",
    "Objective",
    "Result",
    "Solver",
    "State",
    "Status",
    "SteepestDescent",
    "Stopping",
    "check_derivative",
    "curve_fit",
    "least_squares",
    "likelihood_fit",
    "load",
    "map",
    "minimize",
    "propagate",
    "prove",
    "save",
]


def __getattr__(name: str) -> ModuleType:
    """Submodules load on first use, so that `import jaxfr` does not pay for optax or matplotlib."""
    if name in ("operators", "optax", "plot", "problems", "scipy", "study"):
        return importlib.import_module(f"jaxfr.{name}")
    raise AttributeError(f"module 'jaxfr' has no attribute {name!r}")
