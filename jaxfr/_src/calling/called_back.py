"""A function that JAX cannot trace, as one that calls it back. One run on numbers shows what to expect."""

import collections
import contextlib
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.calling.numpy_function import NumpyObjective
from jaxfr._src.calling.traced import Settled
from jaxfr._src.calling.user import Form, UserFunction, copied, is_writable, map_arguments
from jaxfr._src.problem.data import as_array
from jaxfr._src.problem.layout import is_coordinate
from jaxfr._src.problem.units import without_scale
from jaxfr._src.trees import PyTree, combine, is_numeric, is_traced, partition

LARGE = 2**17  # numbers: a larger array is copied for every call only if the first one wrote to it
SHORT_FRACTION = 2**10  # a whole multiple of one over this is round, as 0.5 is, in any precision

# A compiled program belongs to its callback, so one that is done serves the next function of its size.
_idle: dict[Any, list[NumpyObjective]] = collections.defaultdict(list)


class CalledBack(NamedTuple):
    user: UserFunction
    jac: Any  # as `from_numpy` takes it
    form: Form
    example: PyTree  # of its output
    fresh: list[bool]  # for each of its args, whether every call gets copies of the arrays in it
    runs: int  # how often it has run so far

    @property
    def is_nan(self) -> bool:
        return bool(np.isnan(_flat(self.example)).any())

    @property
    def is_float32(self) -> bool:
        """Whether its output is. One number may be so inside a Python float, and then its digits show it."""
        values = _flat(self.example)
        if len(values) != 1:
            return any(
                getattr(leaf, "dtype", None) == np.float32 for leaf in jax.tree.leaves(self.example)[:1]
            )
        with np.errstate(all="ignore"):
            is_round = values * SHORT_FRACTION % 1 == 0
            return bool(np.all((values == values.astype(np.float32)) & np.isfinite(values) & ~is_round))

    def settled(self, stack: contextlib.ExitStack, plain: bool) -> Settled:
        """Only x, the inputs and the traced args cross over. The rest reach the function as they are."""
        leaves, rest = partition(self.example, _is_number)
        if not leaves:  # for the caller to refuse
            return Settled([], lambda *_: self.example, False)
        traced, given = partition(self.form.args, is_traced)
        size, jac = len(_flat(self.example)), self.jac
        ready = () if traced else self.form.cast(self.form.args, np.zeros(0))
        if plain:
            callback = stack.enter_context(_borrowed(size, bool(jac), self.runs))
        else:
            callback = NumpyObjective(self.user.function, jac, size)
        callback.args, callback.probed = () if traced else self.form.args, self.runs

        def run(
            function: Any, held: Any, coordinates: list[Any], inputs: list[Any], numbers: list[Any]
        ) -> Any:
            x = combine([np.array(leaf, float)[()] for leaf in coordinates], held)
            args = self.form.cast(combine(numbers, given), x) if traced else ready
            own = (copied(arg) if fresh else arg for arg, fresh in zip(args, self.fresh, strict=True))
            return self.user.how(function, x, *inputs, *own)

        def flat(*arguments: Any) -> Any:
            output = run(self.user.function, *arguments)
            return (_flat(output[0]), output[1]) if jac is True else _flat(output)

        def call(numbers: list[Any], x: PyTree, *inputs: Any) -> PyTree:
            coordinates, held = partition(x, is_coordinate)
            callback.fun = functools.partial(flat, held)
            callback.jac = functools.partial(run, jac, held) if callable(jac) else jac
            return combine(list(_like(leaves, callback(coordinates, list(inputs), numbers))), rest)

        return Settled(traced, call, False)


def probe(user: UserFunction, jac: Any, x: PyTree, runs: int = 0) -> CalledBack:
    """Run the function at x in the first form that it takes, with ones for any traced argument."""

    def needs_copies(arg: Any, after: Any) -> bool:
        """A copy replaces the dict or list that holds an array, and an objective may keep its state there."""
        arrays = [[np.asarray(a) for a in jax.tree.leaves(each) if is_writable(a)] for each in (arg, after)]
        if (user.floats or is_writable(arg)) and sum(a.size for a in arrays[0]) <= LARGE:
            return True
        return any(a.tobytes() != b.tobytes() for a, b in zip(*arrays, strict=False))

    def attempt(form: Form) -> tuple[PyTree, list[bool]]:
        nonlocal runs
        runs += 1
        given = map_arguments(lambda a: np.ones(a.shape, a.dtype) if is_traced(a) else a, form.args)
        given = form.cast(given, x)
        args = tuple(map(copied, given))
        with jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
            output = user.how(user.function, copied(x), *user.inputs, *args)
        jax.tree.map(lambda a: is_traced(a) and np.asarray(a), output)  # it may close over a tracer
        return output, list(map(needs_copies, given, args))

    form, (output, fresh) = user.first_form(attempt, tracing=False)
    output = output[0] if jac is True else output
    if user.floats and any(np.ma.is_masked(leaf) and np.ndim(leaf) for leaf in jax.tree.leaves(output)):
        raise ValueError(
            f"{user.name} returned masked entries. Leave them out with .compressed(), or fill them."
        )
    return CalledBack(user, jac, form, jax.tree.map(_read, output), fresh, runs)


@contextlib.contextmanager
def _borrowed(size: int, *kind: Any) -> Iterator[NumpyObjective]:
    idle = _idle[size, *kind]
    try:
        callback = idle.pop()
    except IndexError:
        callback = NumpyObjective(len, kind[0], size)
    try:
        yield callback
    finally:
        callback.fun, callback.jac, callback.args = len, None, ()  # so that the user's data can be freed
        idle.append(callback)


def _read(leaf: Any) -> Any:
    return as_array(without_scale(leaf))


def _is_number(leaf: Any) -> bool:
    return is_numeric(leaf) or isinstance(leaf, bool)


def _flat(output: PyTree) -> np.ndarray:
    if isinstance(output, float) or (type(output) is np.ndarray and output.dtype == float):
        return np.array(output, ndmin=1).ravel()  # the usual cases, at a tenth of the cost
    leaves = [np.ravel(leaf) for leaf in map(_read, jax.tree.leaves(output)) if _is_number(leaf)]
    parts = [part for a in leaves for part in ((a.real, a.imag) if np.iscomplexobj(a) else (a,))]
    return np.concatenate([np.ones(0), *parts])


def _like(examples: list[Any], flat: jax.Array) -> Iterator[jax.Array]:
    """The inverse of `_flat`. An int stays a float, since one branch may return 0 and another 0.5."""
    for example in examples:
        size = np.size(example) * (1 + np.iscomplexobj(example))
        leaf, flat = flat[:size], flat[size:]
        if np.iscomplexobj(example):
            leaf = jax.lax.complex(*jnp.split(leaf, 2))
        is_flag = np.asarray(example).dtype.kind == "b"
        yield (leaf != 0 if is_flag else leaf).reshape(np.shape(example))
