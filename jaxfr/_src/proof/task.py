"""The user's problem, traced and read into a graph."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxfr._src.problem.box import Box
from jaxfr._src.problem.constraint import Constraint
from jaxfr._src.problem.data import as_array
from jaxfr._src.problem.layout import Layout
from jaxfr._src.proof.graph import Graph
from jaxfr._src.proof.intervals import Interval, down, up
from jaxfr._src.proof.limits import BLOCK_NUMBERS, Clock, Unprovable
from jaxfr._src.proof.program import Program, take
from jaxfr._src.proof.reading import Reader, decides
from jaxfr._src.proof.relaxation import Relaxation
from jaxfr._src.trees import is_key

ROUNDINGS = 2  # a limit is widened by this many roundings of each of the constraint's terms,
LEEWAY = 4e-10  # and by what `minimize` allows in float64, or that share of a constraint smaller than 1
CHORD = 1e-10  # of a point's coordinates: a box that is just wide enough for its chords to be slopes
_TRUSTED = ("jax", "jaxlib", "numpy", "contextlib")  # to ask a tracer for its value, and do right without
UNTRACEABLE = "JAX cannot trace the function. Write it with jax.numpy in place of NumPy, and jnp.where for if"


class Task(NamedTuple):
    jaxpr: Any  # from the coordinates to the objective and the constraints
    graph: Graph
    outputs: list[int]  # the objective, and then each number of each constraint
    limits: Interval  # of the latter, with any tolerance that the user gave
    program: Program
    lower: np.ndarray
    upper: np.ndarray
    span: Interval  # of the objective, on the whole box


def read(
    fun: Callable[..., Any],
    args: Any,
    constraints: list[Constraint],
    layout: Layout,
    box: Box,
    clock: Clock,
) -> Task:
    jaxpr = _trace([fun, *(c.fun for c in constraints)], args, layout)
    if jaxpr.out_avals[0].size != 1 or any(aval.dtype.kind == "c" for aval in jaxpr.out_avals):
        raise Unprovable("the function does not return one real number")
    integer = np.zeros(layout.size, bool) if box.integer is None else np.asarray(box.integer)
    graph = Graph(integer.tolist(), clock)
    reader = Reader(graph, decides(jaxpr))
    value, *others = map(reader.nodes, reader.read(jaxpr))
    outputs, lo, hi = [value.item()], [], []
    for nodes, c in zip(others, constraints, strict=True):
        slack = 0.0 if c.tolerance is None else c.tolerance
        try:
            nodes, lower, upper = np.broadcast_arrays(nodes, c.lower - slack, c.upper + slack)
        except ValueError:
            raise Unprovable("a constraint does not have the shape of its limits") from None
        outputs += nodes.ravel().tolist()
        lo += lower.ravel().tolist()
        hi += upper.ravel().tolist()
    program, lower, upper = (
        Program(graph, outputs),
        np.asarray(box.lower, float),
        np.asarray(box.upper, float),
    )
    lower, upper = np.where(integer, np.ceil(lower), lower), np.where(integer, np.floor(upper), upper)
    with np.errstate(all="ignore"):
        table = program.enclose(lower[program.coordinates, None], upper[program.coordinates, None])
    span = take(table, (program.outputs.rows[0], 0))
    return Task(jaxpr, graph, outputs, Interval(np.array(lo), np.array(hi)), program, lower, upper, span)


def _trace(functions: list[Callable[..., Any]], args: Any, layout: Layout) -> Any:
    """Trace twice, since a trace would freeze noise from NumPy, or any other state, without a word."""
    args = args if isinstance(args, tuple) else (args,)
    arrays = functions, jax.tree.map(lambda leaf: leaf if callable(leaf) else as_array(leaf), args)

    def once(functions: Any, args: Any) -> Any:
        def outputs(flat: jax.Array) -> list[jax.Array]:
            x = layout.with_held(layout.unflatten(flat))
            return [jnp.asarray(function(x, *args)) for function in functions]

        return jax.make_jaxpr(outputs)(jax.ShapeDtypeStruct((layout.size,), layout.dtype))

    on_device = jax.tree.map(lambda leaf: jax.device_put(leaf) if _is_numbers(leaf) else leaf, arrays)
    # As Python runs it, NumPy and pandas work on the args in their own types. But x can index only JAX's.
    for form in ((functions, args), on_device):
        with contextlib.suppress(Exception):  # if it has a bug of its own, `minimize` will raise that
            with _noting_tracer_errors() as caught:
                first = once(*form)
            second = once(*form)
            break
    else:
        raise Unprovable(UNTRACEABLE)
    if caught:
        raise Unprovable(
            f"an `except` caught a tracer's error, so the trace is another function. {UNTRACEABLE}"
        )
    if list(_contents(first)) != list(_contents(second)):
        raise Unprovable("the function changes from one call to the next, as noise does")
    return first


@contextlib.contextmanager
def _noting_tracer_errors() -> Iterator[list[BaseException]]:
    """Those that reach any code but JAX's own, whether or not they are caught there."""
    errors: list[BaseException] = []
    before = sys.gettrace()

    def in_frame(frame: Any, event: str, given: Any) -> Any:
        if event == "exception" and isinstance(given[1], jax.errors.JAXTypeError | jax.errors.JAXIndexError):
            errors.append(given[1])
        return in_frame

    def on_call(frame: Any, *_: Any) -> Any:
        frame.f_trace_lines = False
        return None if frame.f_globals.get("__name__", "").partition(".")[0] in _TRUSTED else in_frame

    sys.settrace(on_call)
    try:
        yield errors
    finally:
        sys.settrace(before)


def _is_numbers(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biuf"


def _contents(part: Any) -> Iterator[Any]:
    """The operations and the constants of a jaxpr, and of those within it."""
    if isinstance(part, tuple | list):
        for each in part:
            yield from _contents(each)
    elif hasattr(part, "eqns"):
        literals = [v.val for e in part.eqns for v in e.invars if isinstance(v, Literal)]
        for value in (*getattr(part, "consts", ()), *literals):
            yield np.asarray(jax.random.key_data(value) if is_key(value) else value).tobytes()
        for equation in part.eqns:
            yield equation.primitive.name
            yield from _contents(list(equation.params.values()))


def widened(program: Program, limits: Interval, points: list[np.ndarray], dtype: np.dtype) -> Interval:
    """The limits, moved out by the constraints' rounding at these points, so that 0.1 + 0.2 ≤ 0.3."""
    if not len(limits.lo):
        return limits
    size = np.max([_sizes(program, x[program.coordinates, None]) for x in points], 0)

    def slack(limit: np.ndarray) -> np.ndarray:
        terms = size + np.nan_to_num(abs(limit), posinf=0.0)
        return ROUNDINGS * np.finfo(dtype).eps * terms + LEEWAY * np.minimum(terms, 1)

    return Interval(down(limits.lo - slack(limits.lo)), up(limits.hi + slack(limits.hi)))


def _sizes(program: Program, x: np.ndarray) -> np.ndarray:
    """The sum of the sizes of each constraint's terms, each weighted by its effect."""
    relaxation = Relaxation(program, program.enclose(down(x, CHORD), up(x, CHORD)))
    outputs = len(program.outputs.rows)
    groups = np.array_split(np.arange(1, outputs), 1 + outputs * program.size // BLOCK_NUMBERS)
    sizes = [relaxation.plane((np.arange(outputs)[:, None] == some) * 1.0).size for some in groups]
    return np.nan_to_num(np.concatenate(sizes), posinf=0.0)
