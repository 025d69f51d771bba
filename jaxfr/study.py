"""Compare solvers over problems and keys."""

from jaxfr._src.workbench.study import run, summarise

__all__ = ["run", "summarise"]
