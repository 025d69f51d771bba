"""The entry: each function of the user's is settled once, and the call gets its precision."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfr._src.calling.called_back import CalledBack, probe
from jaxfr._src.calling.check import (
    GAPS,
    as_scipy_would,
    check,
    has_gaps,
    objects_among,
    points_in,
    signs_of_trouble,
)
from jaxfr._src.calling.numpy_function import NumpyObjective
from jaxfr._src.calling.traced import Traced, in_float64, trace_as
from jaxfr._src.calling.user import NoForm, UserFunction, by_name
from jaxfr._src.problem import blocks, precision
from jaxfr._src.problem.box import Box, make_box
from jaxfr._src.problem.data import is_table
from jaxfr._src.problem.layout import Layout
from jaxfr._src.problem.units import CURE, unit_of
from jaxfr._src.trees import PyTree, is_staged, is_traced

USE_JAX = (
    "Write it with jax.numpy (jnp.where in place of `if`), wrap the NumPy function with "
    "jaxfr.scipy.from_numpy, or make a plain call, outside jit, vmap, grad and jaxfr.map."
)
_UNITS = "{} gets {} as plain numbers, without their unit of {}. Convert them to the unit that it expects, "
_SWALLOWED = "{} does not depend on x when it is traced: an `except` may have caught a tracer's error. "
_NOT_TRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class Entry(NamedTuple):
    fun: PyTree  # with a `Settled` in the place of each `UserFunction`
    layout: Layout
    box: Box
    also: PyTree
    widened: bool  # whether it works in float64, although the user's JAX does not


@contextlib.contextmanager
def entered(fun: PyTree, *bounds: PyTree, float32: bool = False, also: PyTree = None) -> Iterator[Entry]:
    """Settle the functions among the leaves of `fun`, on the box that `make_box` makes of `bounds`.

    Fits and NumPy functions get float64 inside this block, if every function allows it and `float32` is not
    asked for. The call is plain unless one of these, or something `also` given, is traced.
    """
    with precision.users_precision(), contextlib.ExitStack() as stack:
        staged = is_staged()
        layout, box = make_box(*bounds)
        users = [leaf for leaf in jax.tree.leaves(fun) if isinstance(leaf, UserFunction)]
        given = fun, box, also, [(user.function, user.args) for user in users]
        plain = not (staged or is_traced(given))
        with precision.full_products():
            ways = [_settle(user, layout, box, plain) for user in users]
        closed_over = [way.consts for way in ways if isinstance(way, Traced)]

        wanted = any(way.user.floats or isinstance(way, CalledBack) or way.on_host for way in ways)
        wide = None
        hidden = staged and not blocks.directly_in_a_block()  # from what may follow
        if wanted and not (
            float32 or hidden or precision.has_float64() or precision.is_differentiated((given, closed_over))
        ):
            with precision.full_products():
                wide = _in_float64(ways, layout)
        if wide is not None:
            blocks.note_widening((fun, bounds, [way.form.args for way in ways]), closed_over)
            ways, (fun, bounds, also) = wide, _on_device((*blocks.unrounded((fun, bounds)), also))
            stack.enter_context(precision.float64())
            layout, box = make_box(*jax.tree.map(precision.as_float64, bounds))
        yield Entry(_replaced(fun, ways, layout, stack, plain), layout, box, also, wide is not None)


def _on_device(tree: PyTree) -> PyTree:
    """`vmap` keeps a batch of NumPy's float64 as it is, which passes for float32 only in that mode."""
    if not is_traced(tree):
        return tree
    return jax.tree.map(
        lambda leaf: jax.device_put(leaf) if is_traced(leaf) and leaf.dtype.itemsize < 8 else leaf, tree
    )


def settled(fun: PyTree, layout: Layout) -> PyTree:
    """The same under a transformation, where nothing is run on numbers that need not be."""
    users = [leaf for leaf in jax.tree.leaves(fun) if isinstance(leaf, UserFunction)]
    ways = [_settle(user, layout, None, plain=False) for user in users]
    return _replaced(fun, ways, layout, contextlib.ExitStack(), plain=False)


def is_traceable(user: UserFunction, layout: Layout, box: Box) -> bool:
    """Whether a plain call would trust its trace, and so can differentiate it."""
    way = _settle(user, layout, box, plain=True)
    return isinstance(way, Traced) and not way.on_host


def _settle(user: UserFunction, layout: Layout, box: Box | None, plain: bool) -> Traced | CalledBack:
    """A table comes as its columns if nothing else will do, as when `jax.numpy` is applied to one of them."""
    try:
        return _settle_as_given(user, layout, box, plain)
    except TypeError:
        if not user.floats and any(map(is_table, jax.tree.leaves(user.args))):  # a fit has tried that
            with contextlib.suppress(Exception):
                return _settle_as_given(
                    dataclasses.replace(user, args=by_name(user.args)), layout, box, plain
                )
        raise


def _settle_as_given(user: UserFunction, layout: Layout, box: Box | None, plain: bool) -> Traced | CalledBack:
    """A trace comes first. If it fails or is wrong, a plain call runs the function in Python."""
    wrapped, failure, runs = user.function, None, 0
    if isinstance(wrapped, NumpyObjective) and wrapped.size is None and user.name != "fun":
        user, jac = dataclasses.replace(user, function=wrapped.fun), wrapped.jac
    else:
        try:
            traced = user.first_form(lambda form: trace_as(user, form, layout), tracing=True)[1]
        except NoForm as errors:
            failure = errors.args[0]
        else:
            if box is None or not plain or is_traced(traced.consts):
                if all(signs_of_trouble(traced, layout)) and not user.is_constraint:
                    precision.warn(_SWALLOWED.format(user.name) + USE_JAX)
                return _with_warnings(traced)
            agrees, warning, runs = check(traced, layout, box)
            if agrees or user.stochastic:
                return _with_warnings(traced, warning if agrees else _SWALLOWED.format(user.name) + USE_JAX)
        if failure is not None and (not plain or user.stochastic):
            raise _refusal(user, failure)
        jac = None
    x: Any = np.ones(layout.size)
    if box is not None and not is_traced(box):
        x = points_in(box, 1)[0] if box.guess is None else box.closed().guess
    try:
        way = probe(user, jac, as_scipy_would(layout, x), runs)
    except NoForm as errors:
        failure = _likelier_bug(failure, errors.args[0])
    else:
        gaps = [*filter(has_gaps, objects_among(user.args))] if way.is_nan else []
        return _with_warnings(way, GAPS.format(user.name, type(gaps[0]).__name__) if gaps else "")
    raise _refusal(user, failure)


def _likelier_bug(of_trace: Exception | None, of_python: Exception) -> Exception:
    """A trace may have stopped short of the bug, as at a change in place. If not, its error comes first."""
    is_jaxs = isinstance(of_trace, jax.errors.JAXTypeError | jax.errors.JAXIndexError | AttributeError)
    may_be_the_same = isinstance(of_python, TypeError | ValueError | AttributeError)
    if of_trace is None or is_jaxs or (isinstance(of_trace, TypeError) and not may_be_the_same):
        return of_python
    if repr(of_python) != repr(of_trace):
        of_trace.add_note(f"jaxfr: given NumPy's arrays instead, it raised {of_python!r}.")
    return of_trace


def _refusal(user: UserFunction, error: Exception) -> Exception:
    if not isinstance(error, _NOT_TRACEABLE):
        return user.explained(error)
    refusal = TypeError(f"{user.name} cannot be traced: it needs the value of x or of args. {USE_JAX}")
    refusal.__cause__ = error
    return refusal


def _with_warnings(way: Any, warning: str = "") -> Any:
    kept = set(map(id, jax.tree.leaves(way.form.args)))
    for path, leaf in jax.tree.leaves_with_path(way.user.args):
        if (
            id(leaf) not in kept
            and (unit := unit_of(leaf)) is not None
            and str(unit) not in ("", "dimensionless")
        ):
            warning = _UNITS.format(way.user.name, _name(way.user, path), unit) + CURE
    if warning:
        precision.warn(warning)
    return way


def _name(user: UserFunction, path: Any) -> str:
    index = path[0].idx - (user.name == "model")
    return ("xdata" if index < 0 else f"args[{index}]") + jax.tree_util.keystr(path[1:])


def _in_float64(ways: list[Traced | CalledBack], layout: Layout) -> list[Traced | CalledBack] | None:
    layout, wide = dataclasses.replace(layout, dtype=np.dtype(float)), []
    for way in ways:
        way = way._replace(form=way.form._replace(args=_on_device(blocks.unrounded(way.form.args))))
        if isinstance(way, Traced) and (again := in_float64(way, layout)):
            way = again._replace(consts=_on_device(again.consts), numbers=_on_device(again.numbers))
        elif isinstance(way, Traced) or way.is_float32:
            return None
        wide.append(way)
    return wide


def _replaced(
    fun: PyTree, ways: list[Any], layout: Layout, stack: contextlib.ExitStack, plain: bool
) -> PyTree:
    if not precision.has_float64():
        for way in ways:
            _warn_of_lost_spread(way, layout)
    each = (way.settled() if isinstance(way, Traced) else way.settled(stack, plain) for way in ways)
    return jax.tree.map(lambda leaf: next(each) if isinstance(leaf, UserFunction) else leaf, fun)


def _warn_of_lost_spread(way: Traced | CalledBack, layout: Layout) -> None:
    if isinstance(way, CalledBack):
        return
    for path, leaf in jax.tree.leaves_with_path(way.form.args):
        if precision.loses_spread(leaf):
            precision.warn_of_float32(f"the spread of {_name(way.user, path)}")
    # Only a trace in float64 shows the arrays that it closes over as they were before the cast.
    wide = in_float64(way, layout) if any(map(precision.may_have_lost_spread, way.consts)) else None
    own = jax.tree.leaves(way.user.function)
    for array in filter(precision.loses_spread, own + (wide.consts if wide else [])):
        where = f"the array of shape {array.shape} that fun closes over, which begins with {array.flat[0]}"
        precision.warn_of_float32(f"the spread of {where}")
