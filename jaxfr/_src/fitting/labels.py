"""What astropy, pint and xarray attach to a fit's data: units, masks and the names of axes."""

from typing import Any

import numpy as np

from jaxfr._src.fitting.sets import is_covariance
from jaxfr._src.problem.data import read
from jaxfr._src.problem.precision import warn
from jaxfr._src.problem.units import in_unit, unit_of


def numbers_of(name: str, given: Any) -> Any:
    """`read`, with no unit, and with an astropy mask as NumPy's."""
    if hasattr(type(given), "unmasked"):
        return np.ma.masked_array(read(name, np.asarray(given.unmasked)), given.mask)
    return read(name, given)


def with_unit(numbers: Any, unit: Any) -> Any:
    """Multiplying by a pint unit would fail for one with an offset, such as degC."""
    if unit is None:
        return numbers
    return type(unit**0 * 1)(numbers, unit) if hasattr(unit, "m_from") else numbers * unit


def deviation_of(name: str, given: Any, data_name: str, data: Any) -> Any:
    """The numbers of a standard deviation or a covariance, in the unit of its `data` and along its axes.

    A deviation is a difference, so that of one kelvin is that of one degree Celsius.
    """
    numbers, step, wanted = numbers_of(name, aligned(given, data)), _step(given), _step(data)
    if step is None:
        return numbers
    if wanted is not None:
        step = step / wanted ** (1 + is_covariance(numbers.shape, np.shape(data)))
    try:
        return numbers * float(in_unit(name, step, ""))
    except ValueError:
        warn(
            f"The unit of {name} does not convert to that of {data_name}, so its numbers are taken as they "
            f"are. Give both one unit, or pass {name} as plain numbers in the unit of {data_name}."
        )
        return numbers


def aligned(given: Any, data: Any) -> Any:
    """An xarray with its axes and labels in the order of `data`'s, and length 1 along those it lacks."""
    if not (_has_names(given) and _has_names(data)):
        return given
    if any(data.sizes.get(name) != size for name, size in given.sizes.items()):
        return given  # the names mean something else, as for a covariance matrix
    for name in set(getattr(given, "indexes", ())) & set(getattr(data, "indexes", ())) & set(given.dims):
        mine, theirs = given.indexes[name], data.indexes[name]
        if not mine.equals(theirs) and mine.is_unique and set(mine) == set(theirs):
            given = given.isel({name: mine.get_indexer(theirs)})
    return getattr(given, "variable", given).set_dims(data.dims)


def _has_names(given: Any) -> bool:
    return hasattr(type(given), "dims") and hasattr(type(given), "sizes")


def _step(given: Any) -> Any:
    """The difference between 1 and 0 in its unit, which an xarray wraps; None if it has no unit."""
    unit = unit_of(getattr(given, "data", given) if _has_names(given) else given)
    return None if unit is None else with_unit(1.0, unit) - with_unit(0.0, unit)
