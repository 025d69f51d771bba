"""The quantities of astropy and pint, which jaxfr knows by their attributes and does not import."""

from typing import Any

import jax

from jaxfr._src.problem.precision import warn
from jaxfr._src.trees import PyTree

CURE = "and pass the numbers: q.to_value(unit) with astropy, or q.m_as(unit) with pint."


def unit_of(leaf: Any) -> Any:
    """Its unit, or None. A column of an astropy table has one too."""
    if hasattr(type(leaf), "m_as"):
        return leaf.units
    return getattr(leaf, "unit", None) if type(leaf).__module__.startswith("astropy.") else None


def in_unit(name: str, leaf: Any, unit: Any) -> Any:
    """Its numbers in that unit. A leaf with no unit is taken to be in it already."""
    if unit_of(leaf) is None:
        return leaf
    try:
        return leaf.m_as(unit) if hasattr(leaf, "m_as") else getattr(leaf, "quantity", leaf).to_value(unit)
    except (TypeError, ValueError):
        raise ValueError(f"{name} is in {unit_of(leaf)}, which cannot be converted to {unit}.") from None


def without_scale(leaf: Any) -> Any:
    """A ratio such as Jy / mJy as a pure number. Any other quantity stays in its own unit."""
    try:
        return in_unit("", leaf, "")
    except ValueError:
        return in_unit("", leaf, unit_of(leaf))


def in_common_units(trees: dict[str, PyTree]) -> dict[str, PyTree]:
    """The bounds and the guess as plain numbers, with one unit for each parameter."""
    units = [
        (path, unit)
        for tree in trees.values()
        for path, leaf in jax.tree.leaves_with_path(tree)
        if (unit := unit_of(leaf)) is not None
    ]
    if not units:
        return trees
    units.sort(key=lambda pair: len(pair[0]))  # one quantity may bound several parameters, and then decides
    chosen = {}

    def plain(name: str, path: Any, leaf: Any) -> Any:
        if unit_of(leaf) is None:
            return leaf
        place, unit = next((place, unit) for place, unit in units if place == path[: len(place)])
        chosen[f"x{jax.tree_util.keystr(place)} in {unit}"] = unit
        return in_unit(name + jax.tree_util.keystr(path), leaf, unit)

    trees = {
        name: jax.tree.map_with_path(lambda path, leaf, name=name: plain(name, path, leaf), tree)
        for name, tree in trees.items()
    }
    warn(
        f"The bounds have units, but the function and the result get plain numbers: {', '.join(chosen)}. "
        f"Convert the bounds to the units that it expects, {CURE}"
    )
    return trees
