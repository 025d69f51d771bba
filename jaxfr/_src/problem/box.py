"""The bounds, as flat vectors."""

import functools
import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.arrays.portable import Array, clip, namespace, possibly
from jaxfr._src.problem.layout import Layout, broadcast, in_float64, is_coordinate
from jaxfr._src.problem.precision import is_coarse, warn_of_float32
from jaxfr._src.problem.starts import as_arrays, flat_rows, one_row
from jaxfr._src.problem.units import unit_of
from jaxfr._src.trees import PyTree, is_traced, structure_of

SAME_PLACE = 1e-3  # of each coordinate's range: minima closer than this are taken for one
DECADES = 99.0  # a range spans decades if its ends differ by more than this factor


class Units(NamedTuple):
    """What `Box` would otherwise work out at each use."""

    scale: Array
    unit: Array
    log_range: Array


class Box(NamedTuple):
    """Flat bounds of shape (n,), which may be infinite if there is a guess."""

    lower: Array
    upper: Array
    guess: Array | None
    integer: Any = None  # which coordinates take whole numbers only, if any do
    periodic: Any = None  # which wrap round their range, if any may
    starts: Any = None  # (k, n): more guesses, of which a row of NaN is to be ignored
    units: Units | None = None

    @property
    def xp(self) -> Any:
        return namespace(self.lower)

    @property
    def continuous(self) -> Any:
        return np.True_ if self.integer is None else ~self.integer

    @property
    def wraps(self) -> bool:
        return self.periodic is not None and possibly(self.periodic)

    @property
    def _period(self) -> Array:
        return self.xp.where(self.upper > self.lower, self.upper - self.lower, 1)

    def walled(self, mask: Array) -> Array:
        """The mask, but false for the coordinates that wrap, whose bounds are no walls."""
        return mask & ~self.periodic if self.wraps else mask

    @property
    def guesses_in_starts(self) -> Array:
        """How many rows of `starts` count. In a closed box they come first."""
        return (~self.xp.isnan(self.starts[:, 0])).sum(dtype=np.int32)

    def rounded(self, x: Array) -> Array:
        return x if self.integer is None else self.xp.where(self.integer, self.xp.round(x), x)

    def between(self, lower: Array, upper: Array, fraction: Array) -> Array:
        """That fraction of the way. Every integer gets an equal share, the ends too."""
        if self.integer is not None:
            half = self.integer.astype(lower.dtype) / 2
            lower, upper = lower - half, upper + half
        return lower + fraction * (upper - lower)

    def clip(self, x: Array) -> Array:
        """The nearest point of the box, or the same point where it wraps. NaN goes to the lower bound."""
        xp = self.xp
        if self.wraps:
            outside = self.periodic & ((x < self.lower) | (x > self.upper))
            x = xp.where(outside, x - self._period * xp.floor((x - self.lower) / self._period), x)
        return xp.minimum(xp.where(x >= self.lower, x, self.lower), self.upper)

    def region(self, growth: Array | float = 1.0) -> tuple[Array, Array]:
        """Where to draw starts: the box, with each open side closed near the guess."""
        if self.guess is None:
            return self.lower, self.upper
        xp, far = self.xp, _far(self.lower.dtype)
        radius = growth * xp.maximum(abs(self.guess), 1)
        lower = xp.where(self.lower == -far, self.clip(self.guess - radius), self.lower)
        return lower, xp.where(self.upper == far, self.clip(self.guess + radius), self.upper)

    @property
    def scale(self) -> Array:
        """Each coordinate's natural unit: the width of `region`, which is zero if it is held."""
        if self.units:
            return self.units.scale
        lower, upper = self.region()
        return upper - lower

    @property
    def unit(self) -> Array:
        """`scale`, to divide by."""
        return self.units.unit if self.units else self.xp.where(self.scale > 0, self.scale, 1)

    def at(self, fraction: Array) -> Array:
        """The points of `region` that correspond to points of the unit cube."""
        return self.rounded(self.clip(self.between(*self.region(), fraction)))

    def share(self, x: Array) -> Array:
        """The inverse of `at`: the point of the unit cube that is nearest to where x lies in `region`."""
        return clip((x - self.region()[0]) / self.unit, 0, 1)

    @property
    def log_range(self) -> Array:
        """log(upper / lower) for each coordinate that keeps its sign over decades, else 0."""
        if self.units:
            return self.units.log_range
        xp, (lower, upper) = self.xp, self.region()
        logs = xp.log(abs(upper)) - xp.log(abs(lower))
        return xp.where(self.walled((lower > 0) | (upper < 0)) & (abs(logs) > math.log(DECADES)), logs, 0)

    def apart(self, a: Array, b: Array) -> Array:
        """a − b, by the shorter way round where a coordinate wraps."""
        if not self.wraps:
            return a - b
        return a - b - self.xp.where(self.periodic, self._period * self.xp.round((a - b) / self._period), 0)

    def distance(self, a: Array, b: Array) -> Array:
        """The largest difference between points, as a share of its coordinate's range."""
        return (abs(self.apart(a, b)) / self.unit).max(-1)

    def same_place(self, a: Array, b: Array) -> Array:
        """Whether points coincide. In a range of one sign, two small numbers can still be far apart."""
        xp, unit = self.xp, self.scale
        if possibly(one_sign := self.walled((self.lower >= 0) | (self.upper <= 0))):
            by_size = 10 * xp.maximum(abs(a), abs(b)) + xp.where(one_sign, SAME_PLACE * unit, unit)
            unit = xp.minimum(unit, by_size)
        if self.integer is not None:
            unit = xp.where(self.integer, 0, unit)
        return (abs(self.apart(a, b)) <= SAME_PLACE * unit).all(-1)

    def touches(self, x: Array) -> Array:
        """Which coordinates lie on a bound, of those that are not held."""
        return self.walled(((x <= self.lower) | (x >= self.upper)) & (self.scale > 0))

    def blocked(self, x: Array, direction: Array) -> Array:
        """Which components of `direction` push into a bound that x touches."""
        return self.walled(((x <= self.lower) & (direction < 0)) | ((x >= self.upper) & (direction > 0)))

    def project(self, x: Array, direction: Array) -> Array:
        return self.xp.where(self.blocked(x, direction), 0, direction)

    def ran_away(self, x: Array, value: Array) -> Array:
        """Whether x reached the far wall that stands in for an open side, or its value all but overflowed."""
        far, is_open = _far(x.dtype), self.xp.isinf(self.upper - self.lower).any()
        return ((abs(x) == far).any() | (is_open & (value <= -far))) & (self.guess is not None)

    def is_valid(self) -> Array:
        return ~self.xp.stack(list(_faults(self.xp, *self[:5]).values())).any()

    def with_scale(self, scale: Array) -> "Box":
        """The same bounds, in which a descent measures its steps in other units than the ranges."""
        return self._replace(units=Units(scale, self.xp.where(scale > 0, scale, 1), self.log_range))

    def closed(self) -> "Box":
        """The box that solvers work in: open sides become far walls, and the guess is inside."""
        xp, (lower, upper, guess, integer, periodic, starts, _) = self.xp, self
        if integer is not None:
            lower, upper = xp.where(integer, xp.ceil(lower), lower), xp.where(integer, xp.floor(upper), upper)
        if guess is not None:
            far = _far(lower.dtype)
            lower, upper = xp.where(lower == -np.inf, -far, lower), xp.where(upper == np.inf, far, upper)
        box = Box(lower, upper, None, integer, None if periodic is None else periodic & (lower < upper))
        if starts is not None:
            starts = starts[xp.isnan(starts[:, 0]).argsort(stable=True)]
            starts = xp.where(xp.isnan(starts), np.nan, box.rounded(box.clip(starts)))
        box = box._replace(guess=None if guess is None else box.rounded(box.clip(guess)), starts=starts)
        if xp is jnp:  # a compiler hoists them out of its loops by itself
            return box
        with np.errstate(all="ignore"):
            return box.with_scale(box.scale)


def _far(dtype: Any) -> Any:
    """Large enough never to matter, and small enough that differences and steps stay finite."""
    return np.finfo(dtype).max / 1024


def _faults(xp: Any, lower: Any, upper: Any, guess: Any, integer: Any, periodic: Any) -> dict[str, Any]:
    """Each way for a box to be bad, as a message and the coordinates to which it applies."""
    finite = xp.isfinite(lower) & xp.isfinite(upper)
    faults = {
        "A bound is NaN at {}. For an open side use inf, with x0.": xp.isnan(lower) | xp.isnan(upper),
        "lower is above upper at {}. Swap them, or make them equal to hold it.": lower > upper,
        "No finite number lies between the bounds at {}.": (lower == xp.inf) | (upper == -xp.inf),
        "The width of the box overflows at {}. For an open side use inf, with x0.": (
            finite & ~xp.isfinite(upper - lower)
        ),
    }
    if integer is not None:
        faults["No integer lies between the bounds at {}. Widen them, or make it continuous."] = integer & (
            xp.ceil(lower) > xp.floor(upper)
        )
    if periodic is not None:
        faults["A periodic coordinate needs finite bounds, one period apart, at {}."] = periodic & ~finite
    if periodic is not None and integer is not None:
        faults["An integer cannot be periodic, at {}. Take it out of one of the masks."] = periodic & integer
    if guess is None:
        return {**faults, "A bound is infinite at {}. Pass x0, or give a finite bound.": ~finite}
    unusable = ~xp.isfinite(xp.minimum(xp.maximum(guess, lower), upper))
    return {**faults, "x0 is not finite at {}. Give a finite guess.": unusable}


def make_box(
    lower: PyTree,
    upper: PyTree,
    x0: PyTree | None,
    integrality: PyTree = None,
    periodic: PyTree = None,
    starts: PyTree = None,
) -> tuple[Layout, Box]:
    """Flatten the user's bounds and guess, and refuse bad ones if they are concrete."""
    if upper is None:
        raise TypeError(
            "upper is missing: call minimize(fun, lower, upper). For SciPy's list of (low, high) pairs, "
            "write lower, upper = zip(*bounds)."
        )
    masks = {"integrality": integrality, "periodic": periodic}
    optional = {name: jax.tree.map(functools.partial(_as_flags, name), mask) for name, mask in masks.items()}
    starts = None if starts is None else as_arrays(starts)
    optional |= {"x0": x0, "starts": None if starts is None else one_row(starts)}
    fingerprint = _fingerprint((lower, upper, optional))
    slot = [] if fingerprint is None else _slot(fingerprint)
    if not slot:
        slot.append(_checked_box(lower, upper, optional))
    layout, box, unresolved = slot[0]
    if unresolved:
        warn_of_float32(unresolved)
    return layout, box if starts is None else _with_starts(box, flat_rows(starts, layout), x0 is not None)


def _with_starts(box: Box, rows: Array, has_guess: bool) -> Box:
    """With no x0, the first row that counts takes its place."""
    xp = jnp if is_traced((box, rows)) else np
    if xp is np:
        rows = rows[~np.isnan(rows[:, 0])]
    if not len(rows) and not has_guess and (xp is jnp or np.isfinite(box[:2]).all()):
        return box._replace(guess=None)
    if not len(rows) and not has_guess:
        raise ValueError(
            "A bound is infinite, and starts has no row without NaN. Pass x0, or give a finite bound."
        )
    if not has_guess:
        first = xp.arange(len(rows)) == xp.isnan(rows[:, 0]).argmin()
        guess = xp.where(first[:, None] & ~xp.isnan(rows), rows, 0).sum(0)
        box, rows = (
            box._replace(guess=guess),
            rows[1:] if xp is np else xp.where(first[:, None], np.nan, rows),
        )
    return box._replace(starts=rows if len(rows) else None)


def _as_flags(name: str, leaf: Any) -> Any:
    """A mask's leaf as integers, which broadcast as a bound does and have no say in the dtype."""
    if is_traced(leaf):
        return leaf.astype(np.int32)
    flags = np.asarray(leaf)
    if flags.dtype.kind not in "biuf" or not np.isin(flags, (0, 1)).all():
        raise ValueError(f"{name} must be a mask of True and False, and not of indices; got {leaf!r}.")
    return flags.astype(np.int32)[()]


def _fingerprint(tree: PyTree) -> Any:
    """Equal for equal bounds, or None if they are traced, large or not plain numbers."""
    leaves, structure = jax.tree.leaves(tree), structure_of(tree)
    if (
        len(leaves) > 256
        or is_traced(leaves)
        or not all(map(is_coordinate, leaves))
        or any(unit_of(leaf) is not None for leaf in leaves)
    ):
        return None
    arrays = [np.asarray(leaf) for leaf in leaves]
    if sum(array.size for array in arrays) > 4096 or any(array.dtype.hasobject for array in arrays):
        return None
    kinds = tuple((type(leaf), getattr(leaf, "weak_type", None)) for leaf in leaves)
    contents = tuple((array.dtype, array.shape, array.tobytes()) for array in arrays)
    return structure, kinds, contents, jax.dtypes.canonicalize_dtype(float)


@functools.lru_cache(8)
def _slot(fingerprint: Hashable) -> list[tuple[Layout, Box, str | None]]:
    """Checking a box takes a tenth as long as a quick solve, so recent ones are remembered."""
    return []


def _checked_box(lower: PyTree, upper: PyTree, optional: dict[str, PyTree]) -> tuple[Layout, Box, str | None]:
    """The layout, the box, and the first pair of bounds that is too narrow for float32, in words."""
    optional = {name: tree for name, tree in optional.items() if tree is not None}
    layout, flat, leaves = broadcast(lower=lower, upper=upper, **optional)
    integer = flat.get("integrality", 0) != 0
    box = Box(
        flat["lower"],
        flat["upper"],
        flat.get("x0", flat.get("starts")),
        integer if is_traced(integer) or np.any(integer) else None,
        flat["periodic"] != 0 if "periodic" in flat else None,
    )
    if not is_traced(box._replace(guess=None)):
        # A traced guess is checked in the program; any finite number can stand in for it here.
        guess = np.zeros_like(box.lower) if is_traced(box.guess) else box.guess
        with np.errstate(all="ignore"):
            faults = _faults(np, box.lower, box.upper, guess, box.integer, box.periodic)
        for message, bad in faults.items():
            if bad.any():
                i = int(bad.argmax())
                raise ValueError(message.format(f"{layout.name(i)} ({box.lower[i]:g} to {box.upper[i]:g})"))
        if layout.dtype == np.float32:
            low, high = in_float64(leaves["lower"], layout), in_float64(leaves["upper"], layout)
            if (coarse := is_coarse(low, high)).any():
                i = int(coarse.argmax())
                return layout, box, f"the bounds of {layout.name(i)} ({low[i]} to {high[i]})"
    return layout, box, None
