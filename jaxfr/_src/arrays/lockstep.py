"""Branches and loops over `Members`. Only the members that a step concerns take it."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxfr._src.arrays.cohort import Cohort, among, current
from jaxfr._src.arrays.members import Members, own, raw_of

T = TypeVar("T")


class _Gathered:
    """A pytree for the current cohort, which narrower cohorts fill in."""

    def __init__(self) -> None:
        self._cohort = current()
        self._raws: Any = None

    def put(self, tree: Any) -> None:
        if self._raws is None:
            count = len(self._cohort.ids)
            self._raws = jax.tree.map(lambda a: np.empty((*np.shape(a), count), raw_of(a).dtype), tree)
        places = current().places_in(self._cohort)
        for whole, part in zip(jax.tree.leaves(self._raws), jax.tree.leaves(tree), strict=True):
            whole[..., places] = raw_of(part)

    def tree(self) -> Any:
        return jax.tree.map(Members, self._raws)


def when(condition: Members, update: Callable[[T], T], state: T) -> T:
    flags = condition.raw
    if condition.shared:
        return update(state) if flags[0] else state
    if flags.all() or not flags.any():  # the arithmetic that follows must not depend on which it was
        return jax.tree.map(own, update(state) if flags[0] else state)
    with among(Cohort(current().ids[flags])) as chosen:
        updated = update(state)
        raws = [None if new is old else raw_of(new) for new, old in _pairs(updated, state)]
    places, leaves = chosen.places_in(current()), []
    for new, old in zip(raws, jax.tree.leaves(state), strict=True):
        if new is not None:
            old = Members(own(old).raw.copy())
            old.raw[..., places] = new
        leaves.append(own(old))
    return jax.tree.unflatten(jax.tree.structure(state), leaves)


def _pairs(a: Any, b: Any) -> Any:
    return zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True)


def while_loop(goes_on: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
    ended, everyone = _Gathered(), current()
    cohort = everyone
    while True:
        with among(cohort):
            while (flags := raw_of(goes_on(state))).all():
                state = body(state)
            if cohort is everyone and not flags.any():
                return state if len(flags) == 1 else jax.tree.map(own, state)
            flags = np.broadcast_to(flags, cohort.ids.shape)
            with among(Cohort(cohort.ids[~flags])):
                ended.put(state)
        if not flags.any():
            return ended.tree()
        with among(cohort := Cohort(cohort.ids[flags])):
            state = body(state)


def in_groups(work: Callable[[], T], most: int) -> T:
    """`work()`, for at most so many members at a time."""
    ids = current().ids
    if len(ids) <= (most := max(most, 2)):
        return work()
    parts = []
    for start in range(0, len(ids), most):
        with among(Cohort(ids[start : start + most])):
            parts.append(jax.tree.map(raw_of, work()))

    def joined(*raws: np.ndarray) -> Members:
        if all(raw.shape[-1] == 1 for raw in raws):
            return Members(raws[0])
        whole = [raw if raw.shape[-1] > 1 else raw.repeat(most, -1) for raw in raws]
        return Members(np.concatenate(whole, -1)[..., : len(ids)])

    return jax.tree.map(joined, *parts)
