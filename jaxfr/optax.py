"""Fletcher-Reeves directions and the genetic line search, as optax transformations."""

from jaxfr._src.interop.optax_transforms import (
    fletcher_reeves,
    scale_by_fletcher_reeves,
    scale_by_genetic_linesearch,
)

__all__ = ["fletcher_reeves", "scale_by_fletcher_reeves", "scale_by_genetic_linesearch"]
