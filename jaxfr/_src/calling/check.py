"""Whether a trace computes what the function does when Python runs it on numbers, as SciPy would.

They differ after `except` has swallowed a tracer's error, after a change in place, at an index beyond the
end, with random numbers of NumPy's, and where pandas has its own meaning for a method.
"""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfr._src import jaxprs
from jaxfr._src.calling.fingerprint import fingerprint
from jaxfr._src.calling.in_numpy import in_numpy
from jaxfr._src.calling.reuse import Computations, evaluate
from jaxfr._src.calling.traced import Traced
from jaxfr._src.calling.user import Form, numbers_of
from jaxfr._src.jaxprs import variables
from jaxfr._src.problem.box import Box
from jaxfr._src.problem.data import columns, is_table
from jaxfr._src.problem.layout import Layout
from jaxfr._src.trees import PyTree, is_numeric

GOLDEN = (5**0.5 - 1) / 2  # its multiples, modulo 1, keep away from simple fractions and from each other
POINTS = 4  # at which a trace with signs of trouble is checked
LONG = 400  # equations: a longer trace with no such sign is trusted, since the check would compile it again
CLOSE = 1e-5  # outputs agree to this share, or to √eps if that is more: float32 data can part them so far
NUDGE, MARGIN = 8, 8  # or to MARGIN times what NUDGE roundings of the inputs do to them
REMEMBERED = 32  # computations that have passed

RANDOM = (
    "{0} gives different values at one point, so it draws random numbers or keeps some state. The search "
    "uses one frozen draw. For fresh ones, pass stochastic=True and draw with jax.random from its key."
)
AS_ARRAYS = (
    "{0} gets its {1} as an array, and gives another value on the object itself: .std(), indexing and "
    "alignment differ. Pass .to_numpy() if arrays are meant, or else do that step before the call."
)
GAPS = "{0} is NaN because of the masked or missing entries in its {1}. Leave them out, or fill them."

_passed: Computations[list[str]] = Computations(REMEMBERED)


class Verdict(NamedTuple):
    agrees: bool
    warning: str = ""
    runs: int = 0  # of the function, on numbers


def points_in(box: Box, count: int) -> Any:
    """Fixed points of the box, at which no coordinate is special, as zero is."""
    shares = np.arange(1, count * len(box.lower) + 1) * GOLDEN % 1
    return box.closed().at(shares.astype(box.lower.dtype).reshape(count, -1))


def as_scipy_would(layout: Layout, x: np.ndarray) -> PyTree:
    return layout.with_held(jax.tree.map(lambda leaf: np.array(leaf, float)[()], layout.unflatten(x)))


def objects_among(args: Any) -> list[Any]:
    """The leaves that are read as arrays, or as columns, but are something more."""
    return [a for a in jax.tree.leaves(args) if is_table(a) or type(numbers_of(a)) is not type(a)]


def has_gaps(leaf: Any) -> bool:
    arrays = columns(leaf).values() if is_table(leaf) else [numbers_of(leaf)]
    return any(np.isnan(array).any() for array in arrays if is_numeric(array))


def signs_of_trouble(traced: Traced, layout: Layout) -> tuple[bool, bool]:
    """Whether work on x is thrown away, and whether the output does not depend on x."""
    (equations, moved), jaxpr = traced.moving(layout), traced.closed.jaxpr
    used = {*variables(jaxpr.outvars), *(var for each in equations for var in variables(each.invars))}
    wasted = any(used.isdisjoint(each.outvars) and not each.effects for each in equations)
    return wasted, moved.isdisjoint(variables(jaxpr.outvars))


def check(traced: Traced, layout: Layout, box: Box) -> Verdict:
    """A computation that has passed is not checked again."""
    user, (wasted, constant) = traced.user, signs_of_trouble(traced, layout)
    if wasted and constant:
        return Verdict(False)
    long = len(jaxprs.nested(traced.closed)) > LONG
    objects = objects_among(user.args)
    if traced.on_host or fingerprint(traced.closed.jaxpr).calls_back or (long and not wasted | constant):
        return Verdict(True)  # a callback would run where nobody counts it
    gaps = any(map(has_gaps, objects))
    code = getattr(user.function, "__code__", type(user.function))
    passed = _passed.find(traced.closed, (code, gaps, *map(type, objects)), 0, lambda _: [])
    if passed:
        return Verdict(True, passed[0])
    verdict = _Comparison(traced, layout, wasted or constant).verdict(box, objects, gaps)
    if verdict.agrees:
        passed.append(verdict.warning)
    return verdict


class _Comparison:
    """Each `jax.numpy` operation that runs by itself compiles. So unless there are signs of trouble, only
    NumPy's share of the function runs at once, and the rest is staged, and evaluated as the trace is."""

    def __init__(self, traced: Traced, layout: Layout, eagerly: bool) -> None:
        self.traced, self.layout, self.eagerly, self.runs = traced, layout, eagerly, 0

    def verdict(self, box: Box, objects: list[Any], gaps: bool) -> Verdict:
        name, form, warning = self.traced.user.name, self.traced.form, ""
        points = points_in(box, POINTS)
        if (first := self.python(form, points[0])) is None:
            return Verdict(True)
        if (again := self.python(form, points[0])) is not None and _digest(again) != _digest(first):
            return Verdict(True, RANDOM.format(name))
        # Constraints can be many, so one with no sign of trouble is not worth a compilation.
        if self.eagerly or not (self.traced.user.is_constraint or self.agrees(first, points[0])):
            outputs = [first, *(self.python(form, x) for x in points[1:])]
            # A function that needs JAX's arrays, inside a `try`, gives Python its fallback everywhere.
            is_stuck = len({_digest(each) for each in outputs if each is not None}) == 1
            if not all(map(self.agrees, outputs, points)) and not (is_stuck and self.varies(points)):
                return Verdict(False, runs=self.runs)
        if objects:
            kind = type(objects[0]).__name__
            own = Form(self.traced.user.args, (float if any(form.kinds) else None,) * self.leaves())
            theirs = self.python(own, points[0], strict=False)
            if gaps and self.is_spoilt_by_gaps(points[0]):
                if theirs is None or self.agrees(theirs, points[0]):
                    raise ValueError(GAPS.format(name, kind))
                return Verdict(False, runs=self.runs)
            warning = "" if self.agrees(theirs, points[0]) else AS_ARRAYS.format(name, kind)
        return Verdict(True, warning)

    def leaves(self) -> int:
        return len(jax.tree.leaves(self.traced.user.args))

    def python(self, form: Form, x: np.ndarray, strict: bool = True) -> Any:
        """What is left of the function at x, as a closed jaxpr; or None if it needs JAX's own arrays."""
        user = self.traced.user

        def run() -> list[Any]:
            noise = {"key": jax.random.key(0)} if user.stochastic else {}
            output = user.run(form, as_scipy_would(self.layout, x), **noise)
            return [leaf for leaf in map(numbers_of, jax.tree.leaves(output)) if is_numeric(leaf)]

        self.runs += 1
        try:
            with np.errstate(all="ignore"):
                output = run() if self.eagerly else None
                return jax.make_jaxpr(
                    lambda: run() if output is None else jax.tree.map(np.atleast_1d, output)
                )()
        except Exception as error:
            if strict and isinstance(error, IndexError) and "out of bounds" in str(error):
                raise
        return None

    def values(self, x: np.ndarray, python: Any = None, change: Any = lambda a: a) -> Any:
        """The outputs of the trace, after a `change` to its floats, and those of `python`."""
        traced, theirs = self.traced, python and list(python.consts)

        def changed(leaf: Any) -> Any:
            is_float = isinstance(leaf, np.ndarray | jax.Array) and leaf.dtype in (np.float32, np.float64)
            return change(np.asarray(leaf)).astype(leaf.dtype) if is_float and leaf.ndim else leaf

        def both(mine: list[Any], theirs: Any) -> Any:
            keys = [jax.random.key(0)] if traced.user.stochastic else []
            outputs = jaxprs.run(traced.closed, traced.closed.consts, *mine, *keys)
            return outputs, python and jaxprs.run(python, theirs)

        inputs = [np.asarray(each, x.dtype) for each in traced.user.inputs]
        consts, x, numbers = jax.tree.map(changed, (traced.consts, x, traced.numbers))
        mine = jax.tree.leaves((consts, self.layout.unflatten(x), inputs, numbers))
        try:
            if traced.user.stochastic:
                raise NotImplementedError("a random key")
            with np.errstate(all="ignore"):
                found = in_numpy(traced.closed.jaxpr, mine), python and in_numpy(python.jaxpr, theirs)
        except NotImplementedError:
            found = jax.device_get(evaluate(both, mine, theirs))
        return jax.tree.map(np.ravel, found)

    def agrees(self, python: Any, x: np.ndarray) -> bool:
        if python is None:
            return True
        eps, (mine, theirs) = np.finfo(x.dtype).eps, self.values(x, python)
        if list(map(len, mine)) != list(map(len, theirs)):
            return False

        def nudge(array: np.ndarray) -> np.ndarray:
            return array * (1 + NUDGE * eps * np.cos(np.arange(array.size))).reshape(array.shape)

        with np.errstate(all="ignore"):
            if all(_close(mine, theirs, mine, eps)):
                return True
            return all(_close(mine, theirs, self.values(x, python, nudge)[0], eps))

    def varies(self, points: np.ndarray) -> bool:
        return len({b"".join(a.tobytes() for a in self.values(x)[0]) for x in points}) > 1

    def is_spoilt_by_gaps(self, x: np.ndarray) -> bool:
        with contextlib.suppress(IndexError):
            filled = self.values(x, change=lambda array: np.where(np.isnan(array), 1, array))[0]
            return bool(np.isnan(self.values(x)[0][0]).any() and not np.isnan(filled[0]).any())
        return False


def _close(mine: list[Any], theirs: list[Any], nudged: list[Any], eps: float) -> Iterator[bool]:
    for a, b, c in zip(mine, theirs, nudged, strict=True):
        a, b, c = (1.0 * each for each in (a, b, c))
        size, doubt = (abs(each[np.isfinite(each)]).max(initial=0) for each in (a, a - c))
        # What is beyond the dtype's range is infinite or NaN, by how it was come to.
        lost = ~np.isfinite(a) & ~np.isfinite(b)
        yield bool(np.all(lost | (abs(a - b) <= max(CLOSE, eps**0.5) * size + MARGIN * doubt)))


def _digest(closed: Any) -> str:
    return fingerprint(closed.jaxpr, closed.consts).digest()
