"""A function of the user's as a jaxpr, in the precision in force or in float64."""

import contextlib
import dataclasses
import functools
import gc
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfr._src import jaxprs
from jaxfr._src.calling.failures import HostFunction, noticing
from jaxfr._src.calling.fingerprint import fingerprint
from jaxfr._src.calling.user import Form, UserFunction, numbers_of
from jaxfr._src.jaxprs import abstract, without_data
from jaxfr._src.problem.layout import Layout, is_coordinate
from jaxfr._src.problem.precision import WIDER
from jaxfr._src.trees import PyTree, combine, is_traced, partition

_LOOPS = {"scan", "while", "cond"}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Settled:
    """What a `UserFunction` becomes: a traceable function whose leaves are its data."""

    numbers: list[Any]
    run: Callable[..., Any] = dataclasses.field(metadata={"static": True})  # of numbers, x and the rest
    traced: bool = dataclasses.field(metadata={"static": True})  # and not called back in Python

    def __call__(self, x: PyTree, *inputs: Any, **noise: Any) -> Any:
        return self.run(self.numbers, x, *inputs, **noise)


class Traced(NamedTuple):
    user: UserFunction
    form: Form
    closed: Any  # of (*consts, *x, *inputs, *numbers), and of a key if it is stochastic
    consts: list[Any]  # the values that it closes over
    numbers: list[Any]  # the traced leaves of the function and its args
    output: Any  # what `combine` needs beside the jaxpr's outputs
    on_host: tuple[HostFunction, ...]
    casts: list[Any]  # weak references to JAX's own copies of the NumPy arrays among `consts`

    def settled(self) -> Settled:
        def run(numbers: list[Any], x: PyTree, *inputs: Any, **noise: Any) -> Any:
            for function in self.on_host:
                function.announce()
            x = filter(is_coordinate, jax.tree.leaves(x))
            values = (*self.consts, *x, *inputs, *numbers, *noise.values())
            return combine(jaxprs.run(self.closed, self.closed.consts, *values), self.output)

        return Settled(self.numbers, run, not self.on_host)

    def moving(self, layout: Layout) -> tuple[list[Any], set[Any]]:
        """The equations that depend on x, and the variables that do."""
        jaxpr = self.closed.jaxpr
        return jaxprs.dependent(jaxpr, jaxpr.invars[len(self.consts) :][: len(layout.shapes)])


def callbacks_in(jaxpr: Any) -> int:
    """How many give values. One inside a branch is how equinox raises an error."""
    return jaxprs.count(jaxpr, {"pure_callback"}, unless="cond")


def trace_as(user: UserFunction, form: Form, layout: Layout, inline: bool = False, held: Any = ()) -> Traced:
    """With `inline`, jitted functions are traced afresh. `held` has the ids of casts to widen."""
    numbers, static = partition((jax.tree.map(numbers_of, user.function), form.args), form.is_traced)
    # JAX remembers its cast of an array by the array's identity, even in the other precision.
    numbers, outputs = [leaf.view() if isinstance(leaf, np.ndarray) else leaf for leaf in numbers], []

    # JAX remembers a trace by the function's identity, so this must be a new function each time.
    def flat(x: list[Any], inputs: list[Any], numbers: list[Any], noise: dict[str, Any]) -> list[Any]:
        (function, args), x = combine(numbers, static), layout.with_held(layout.structure.unflatten(x))
        with jax.disable_jit() if inline else contextlib.nullcontext():
            output = user.how(function, x, *inputs, *form.cast(args, x), **noise)
        leaves, rest = partition(jax.tree.map(numbers_of, output))
        outputs.append(rest)
        return leaves

    x = [jax.ShapeDtypeStruct(shape, layout.dtype) for shape in layout.shapes]
    inputs = [jax.ShapeDtypeStruct(np.shape(example), layout.dtype) for example in user.inputs]
    noise = {"key": jax.eval_shape(jax.random.key, 0)} if user.stochastic else {}
    with noticing() as on_host:
        closed = jax.make_jaxpr(flat)(x, inputs, list(map(off_mesh, numbers)), noise)
    if is_tied_to_mesh(closed.jaxpr):
        with off_any_mesh(closed.jaxpr):
            return trace_as(user, form, layout, inline, held)
    casts = [weakref.ref(c) if isinstance(c, np.ndarray) else lambda: None for c in closed.consts]
    consts = [np.array(c) if isinstance(c, np.ndarray) else c for c in closed.consts]
    for i in np.flatnonzero([id(c) in held for c in closed.consts]):
        consts[i] = consts[i].astype(WIDER.get(consts[i].dtype.name, consts[i].dtype))
    return Traced(
        user, form, without_data(closed, held and consts), consts, numbers, outputs[0], tuple(on_host), casts
    )


def off_mesh(leaf: Any) -> Any:
    """A member of a batch on Explicit axes has their mesh in its type, which would tie the trace to it."""
    sharding = jax.typeof(leaf).sharding if is_traced(leaf) else None
    is_member = sharding is not None and sharding.mesh.explicit_axes and not any(sharding.spec)
    return abstract(leaf) if is_member else leaf


def is_tied_to_mesh(jaxpr: Any) -> bool:
    """A trace under `jax.set_mesh` could not run on one device's share. Only split data needs that mesh."""
    inputs = (*jaxpr.constvars, *jaxpr.invars)
    is_explicit = bool(jax.sharding.get_abstract_mesh().explicit_axes)
    return is_explicit and not any(any(var.aval.sharding.spec) for var in inputs)


def off_any_mesh(jaxpr: Any) -> contextlib.AbstractContextManager[Any]:
    no_mesh = jax.sharding.AbstractMesh((), ())
    return jax.sharding.use_abstract_mesh(no_mesh) if is_tied_to_mesh(jaxpr) else contextlib.nullcontext()


def in_float64(narrow: Traced, layout: Layout) -> Traced | None:
    """The function traced again with float64 on, or None if it would not be the same function.

    JAX has one cast of a NumPy array for both precisions, for as long as anything holds it. So a cast to
    float64 must not outlive this call, or the user's next use of that array would fail. Whatever would
    hold it, such as a jitted function, holds the cast to float32 already, and that is widened instead.
    """
    # Random numbers differ between precisions, and a callback's thread would round its arguments.
    if jaxprs.count(narrow.closed, {"random_bits"}) or callbacks_in(narrow.closed) > len(narrow.on_host):
        return None
    inner = [array for array in fingerprint(narrow.closed.jaxpr).arrays if isinstance(array, np.ndarray)]
    held = inner + [array for cast in narrow.casts if (array := cast()) is not None]
    inline = any(array.ndim for array in inner) and not jaxprs.count(narrow.closed, _LOOPS)
    with jax.enable_x64(True):
        try:
            wide = trace_as(narrow.user, narrow.form, layout, inline, set(map(id, held)))
            if held:  # they leave types that do not match, and only lowering tells whether all are mended
                inputs = map(abstract, wide.closed.jaxpr.invars)
                jax.jit(functools.partial(jaxprs.run, wide.closed, [])).lower(*inputs)
        except Exception:  # it insists on float32, as a loop does whose carry has that dtype
            wide = None
    if wide is None or any(cast() is not None and id(cast()) not in map(id, held) for cast in wide.casts):
        gc.collect()
    return None if wide is None or any(map(_rounds, jaxprs.within(wide.moving(layout)[0]))) else wide


def _rounds(equation: Any) -> bool:
    """Whether it casts float64 to something narrower, whose rounding the search would take for a slope."""
    if equation.primitive.name != "convert_element_type":
        return False
    before, after = equation.invars[0].aval, equation.outvars[0].aval
    is_narrow = jax.numpy.issubdtype(after.dtype, np.inexact) and jax.numpy.finfo(after.dtype).bits < 64
    return is_narrow and before.dtype in (np.float64, np.complex128) and not before.weak_type
