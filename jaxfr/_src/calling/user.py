"""A function as the user gave it, and the short list of forms in which it may want its arguments."""

import contextlib
import dataclasses
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxfr._src.problem.data import DATES, as_array, columns, has_dates, holds_integers, is_table, widened
from jaxfr._src.problem.layout import is_coordinate
from jaxfr._src.problem.precision import users_precision
from jaxfr._src.trees import PyTree, is_data, is_numeric

T = TypeVar("T")


class Form(NamedTuple):
    """One way to hand a function its arguments."""

    args: tuple[Any, ...]
    kinds: tuple[type | None, ...] = ()  # for each leaf: `float` or `int` to widen it so, None to leave it
    is_traced: Callable[[Any], bool] = is_numeric  # which leaves a trace takes as data

    def cast(self, args: tuple[Any, ...], x: PyTree) -> tuple[Any, ...]:
        """`args`, or what stands for them in a trace, with floats at least as wide as x."""
        if not any(self.kinds):
            return args
        least = np.result_type(*(leaf.dtype for leaf in jax.tree.leaves(x) if is_coordinate(leaf)))
        kinds = iter(self.kinds)
        return map_arguments(lambda leaf: widened(leaf, next(kinds), least), args)


class NoForm(Exception):
    """The function failed in every form. The errors come with the most telling first."""


@dataclasses.dataclass(frozen=True, eq=False)
class UserFunction:
    """A leaf that `settle` replaces by a traceable `(x, *inputs, **noise)`, which holds its own args."""

    name: str  # a "model" takes xdata as the first of its args
    function: Any
    args: Any = ()
    how: Callable[..., Any] = operator.call  # `how(function, x, *inputs, *args, **noise)`
    floats: bool = False  # whether it is a fit's, which gets integers as floats and works in float64
    stochastic: bool = False
    inputs: tuple[Any, ...] = ()  # examples of the arrays that come with x

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(
                f"{self.name} must be a function, called as fun(x, *args); got {self.function!r}."
            )
        if not isinstance(self.args, tuple):
            object.__setattr__(self, "args", (self.args,))

    @property
    def is_constraint(self) -> bool:
        return self.name.startswith("constraints")

    def __call__(self, x: PyTree, *inputs: Any, **noise: Any) -> Any:
        return self.how(self.function, x, *inputs, *self.args, **noise)

    def run(self, form: Form, x: PyTree, *inputs: Any, **noise: Any) -> Any:
        """Run it as Python does, on copies of the arrays among its arguments."""
        args = map(copied, form.cast(form.args, x))
        return self.how(self.function, x, *(inputs or self.inputs), *args, **noise)

    def at(self, x: PyTree, *inputs: Any, **noise: Any) -> Any:
        """Its output at one point, in the first form that it takes."""
        try:
            with users_precision():
                return self.first_form(lambda form: self.run(form, x, *inputs, **noise), tracing=False)[1]
        except NoForm as failure:
            error = failure.args[0]
        raise self.explained(error)

    def first_form(self, attempt: Callable[[Form], T], tracing: bool) -> tuple[Form, T]:
        """The first form in which `attempt` does not raise, and what it gave.

        A trace takes arrays if it can, and Python ints too unless the function needs their values.
        Python gets the objects themselves, as from SciPy. A fit's integers, which would overflow, come as
        floats unless the function refuses them, as it does an index.
        """
        errors: list[Exception] = []
        for args in self._containers(tracing):
            leaves, told = jax.tree.leaves(args), len(errors)
            whole = [self.floats and holds_integers(leaf) for leaf in leaves]
            floats = (float if self.floats else None,) * len(leaves)
            own = tuple(None if is_whole else kind for is_whole, kind in zip(whole, floats, strict=True))
            has_ints = any(is_numeric(a) != is_data(a) for a in jax.tree.leaves((self.function, args)))
            for kinds in dict.fromkeys((floats, own)):
                for is_traced in (is_numeric, is_data)[: 1 + (tracing and has_ints)]:
                    try:
                        found = attempt(form := Form(args, kinds, is_traced))
                    except Exception as error:
                        errors.insert(told, error)
                        continue
                    return _widest(attempt, form, found, whole) if kinds != floats else (form, found)
        raise NoForm(*errors)

    def explained(self, error: Exception) -> Exception:
        """Dates are not refused sooner, since a model may convert them."""
        if self.name != "model" or not any(map(has_dates, jax.tree.leaves(self.args[0]))):
            return error
        refusal = TypeError(DATES.format("xdata"))
        refusal.__cause__ = error
        return refusal

    def _containers(self, tracing: bool) -> list[tuple[Any, ...]]:
        """The arguments with each table as a matrix, as a dict of columns and as itself, without repeats."""
        arrays, named = map_arguments(numbers_of, self.args), by_name(self.args)
        if not self.floats:
            choices = [arrays, self.args] if tracing else [self.args]
        elif tracing:
            choices = [arrays, named, self.args][any(map(is_table, jax.tree.leaves(arrays))) :]
        else:  # xdata has always come as arrays
            count = int(self.name == "model")
            choices = [(*named[:count], *self.args[count:]), named, self.args, arrays]
        return list({_kinds(args): args for args in choices}.values())


def _widest(attempt: Callable[[Form], T], form: Form, found: T, whole: list[bool]) -> tuple[Form, T]:
    """The function needs some of its integers. Each of the others is widened as far as it allows."""
    for i in np.flatnonzero(whole):
        for kind in (float, int)[sum(whole) == 1 :]:
            wider = form._replace(kinds=(*form.kinds[:i], kind, *form.kinds[i + 1 :]))
            with contextlib.suppress(Exception):
                form, found = wider, attempt(wider)
                break
    return form, found


def _kinds(args: tuple[Any, ...]) -> Any:
    leaves = jax.tree.leaves(args)
    return str(jax.tree.structure(args)), *((type(leaf), str(getattr(leaf, "dtype", ""))) for leaf in leaves)


def numbers_of(leaf: Any) -> Any:
    return leaf if callable(leaf) else as_array(leaf)


def by_name(args: tuple[Any, ...]) -> tuple[Any, ...]:
    """The arguments as arrays, with each table as a dict of its columns."""
    return map_arguments(lambda a: columns(a) if is_table(a) else numbers_of(a), args)


def is_writable(leaf: Any) -> bool:
    """Whether it is an array or a column to which a function may write, as `t *= k` does."""
    return isinstance(leaf, np.ndarray) or hasattr(type(leaf), "iloc")


def copied(arg: Any) -> Any:
    if is_writable(arg):
        return arg.copy()
    return map_arguments(lambda leaf: leaf.copy() if is_writable(leaf) else leaf, (arg,))[0]


def map_arguments(function: Callable[[Any], Any], args: tuple[Any, ...]) -> tuple[Any, ...]:
    """`jax.tree.map`, but an argument in which nothing changes stays the same object, as a log must."""

    def mapped(arg: Any) -> Any:
        leaves, structure = jax.tree.flatten(arg)
        new = list(map(function, leaves))
        return arg if all(map(operator.is_, new, leaves)) else jax.tree.unflatten(structure, new)

    return tuple(map(mapped, args))
