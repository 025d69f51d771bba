"""Pictures of a search. Each function takes an optional `ax`, and returns the Axes it drew on."""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError("Plots need matplotlib. In your clone of jaxfr, run: pip install '.[plot]'") from error

from jaxfr._src.workbench.curves import convergence, share_solved
from jaxfr._src.workbench.fit import fit
from jaxfr._src.workbench.maps import maps
from jaxfr._src.workbench.profile import profile
from jaxfr._src.workbench.terrain import landscape, line_search

__all__ = ["convergence", "fit", "landscape", "line_search", "maps", "profile", "share_solved"]
