"""The boxes that wait to be examined, and how they are split."""

from typing import NamedTuple

import numpy as np

from jaxfr._src.proof.intervals import EPS, LARGEST

POOL_BYTES = 2**27  # for the boxes that wait. Beyond it the least promising half is given up


class Boxes(NamedTuple):
    lo: np.ndarray  # (coordinates, boxes)
    hi: np.ndarray
    bound: np.ndarray  # no feasible point of the box is lower, unless the box has been ruled out

    def pick(self, which: np.ndarray) -> "Boxes":
        return Boxes(*(a[..., which] for a in self))


class Pool:
    """It hands out the boxes with the lowest bounds. A place whose bound is inf is free."""

    def __init__(self, root: Boxes) -> None:
        self._store = Boxes(*(a.copy() for a in root))
        self._most = max(POOL_BYTES // sum(a.nbytes for a in root), 2)
        self.given_up = np.inf  # the lowest bound of the boxes for which there was no room

    @property
    def lowest(self) -> float:
        return float(self._store.bound.min())

    def take(self, count: int, cut: float) -> Boxes:
        bounds = self._store.bound
        bounds[bounds >= cut] = np.inf
        places = np.flatnonzero(bounds < np.inf)
        if len(places) > count:
            places = places[np.argpartition(bounds[places], count)[:count]]
        taken = self._store.pick(places)
        bounds[places] = np.inf
        return taken

    def put(self, boxes: Boxes) -> None:
        places = np.flatnonzero(self._store.bound == np.inf)[: len(boxes.bound)]
        if len(places) == len(boxes.bound):
            for stored, new in zip(self._store, boxes, strict=True):
                stored[..., places] = new
            return
        both = Boxes(*(np.concatenate(pair, -1) for pair in zip(self._store, boxes, strict=True)))
        order, kept = np.argsort(both.bound), min(len(both.bound), self._most // 2)
        self.given_up = min(self.given_up, both.bound[order[kept:]].min(initial=np.inf))
        self._store = both.pick(np.tile(order[:kept], 2))
        self._store.bound[kept:] = np.inf


def centre(lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
    """The middle. On an open side it is a point twice as far out as the closed side."""
    outwards = np.where(lo > -np.inf, lo + np.maximum(abs(lo), 1), hi - np.maximum(abs(hi), 1))
    middle = np.where((lo > -np.inf) == (hi < np.inf), lo / 2 + hi / 2, outwards)
    return np.clip(np.clip(np.nan_to_num(middle), -LARGEST, LARGEST), lo, hi)


def divisible(boxes: Boxes, unit: np.ndarray) -> np.ndarray:
    """Which sides are wider than a few roundings, of their ends or of a rounding of the whole range."""
    middle = centre(boxes.lo, boxes.hi)
    return (boxes.hi - boxes.lo > 4 * EPS * np.maximum(abs(middle), EPS * unit)) & (abs(middle) < LARGEST)


def halve(boxes: Boxes, side: np.ndarray, integer: np.ndarray) -> Boxes:
    """The lower halves, and then the upper."""
    at = side, np.arange(len(side))
    middle, whole = centre(boxes.lo[at], boxes.hi[at]), integer[side]
    lo, hi = boxes.lo.copy(), boxes.hi.copy()
    hi[at] = np.where(whole, np.floor(middle), middle)
    lo[at] = np.where(whole, np.minimum(hi[at] + (abs(middle) < 2**53), boxes.hi[at]), middle)
    return Boxes(np.hstack([boxes.lo, lo]), np.hstack([hi, boxes.hi]), np.tile(boxes.bound, 2))
