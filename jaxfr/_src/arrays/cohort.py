"""Which members of a batch the host is working for. A loop or a branch narrows them, so that none waits."""

import contextlib
import contextvars
from collections.abc import Iterator

import numpy as np


class Cohort:
    def __init__(self, ids: np.ndarray) -> None:
        # One member alone goes twice, or NumPy would add up its sums in another order, and round otherwise.
        self.ids = ids.repeat(2) if len(ids) == 1 else ids
        self._places: dict[Cohort, np.ndarray] = {}

    def places_in(self, wider: "Cohort") -> np.ndarray:
        if wider not in self._places:
            self._places[wider] = wider.ids.searchsorted(self.ids)
        return self._places[wider]


_current: contextvars.ContextVar[Cohort] = contextvars.ContextVar("cohort")
current = _current.get


@contextlib.contextmanager
def among(cohort: Cohort) -> Iterator[Cohort]:
    token = _current.set(cohort)
    try:
        yield cohort
    finally:
        _current.reset(token)
