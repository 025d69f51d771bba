"""Whether a program that calls one Python function back can stand in for one that calls another."""

import dataclasses
import functools
import types
from typing import Any

import jax
import numpy as np

from jaxfr._src.trees import ByIdentity, is_tracer

# Their callbacks only pass a call on or raise, and never write to the variables that they hold.
_LIBRARIES = ("jax.", "jaxlib.", "jaxfr.", "equinox._errors")
_ONLY_FOR_TRACEBACKS = ("equinox._errors", "stack")
_VALUES = (type(None), int, float, complex, str, bytes, np.generic, np.dtype)
_DEEPEST = 16  # a closure can hold itself, so the comparison has to give up somewhere


class Callback:
    """Equal to another while both run the same code on the same objects.

    A function defined inside an objective is a new object at each trace, so identity would always
    compile again. Variables can be rebound, so they are read at the moment of the comparison.
    """

    def __init__(self, function: Any) -> None:
        self._function = function

    def __hash__(self) -> int:
        return hash(type(self._function))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Callback) and _same(self._function, other._function, _DEEPEST)


def _same(a: Any, b: Any, depth: int) -> bool:
    if a is b:
        return True
    if type(a) is not type(b) or depth == 0:
        return False
    if is_tracer(a):  # when the callback runs, only its shape and dtype are of use
        return jax.typeof(a) == jax.typeof(b)
    if isinstance(a, tuple):
        return len(a) == len(b) and all(_same(p, q, depth - 1) for p, q in zip(a, b, strict=True))
    if isinstance(a, _VALUES):
        return repr(a) == repr(b)  # NaN is itself, and −0 is not 0
    if isinstance(a, types.FunctionType):
        return _same_function(a, b, depth - 1)
    if isinstance(a, functools.partial):
        return _same((a.func, a.args, _frozen(a.keywords)), (b.func, b.args, _frozen(b.keywords)), depth - 1)
    if isinstance(a, types.MethodType | types.BuiltinMethodType | ByIdentity):
        return a == b  # which is by identity
    if not type(a).__module__.startswith(_LIBRARIES):
        return False  # its own == may pass over state that the function reads
    if dataclasses.is_dataclass(a):
        fields = [tuple(getattr(item, field.name) for field in dataclasses.fields(a)) for item in (a, b)]
        return _same(fields[0], fields[1], depth - 1)
    return not isinstance(a, jax.Array) and (a == b) is True


def _same_function(a: Any, b: Any, depth: int) -> bool:
    if a.__code__ is not b.__code__ or a.__globals__ is not b.__globals__:
        return False
    module = a.__globals__.get("__name__", "")
    held = [[f.__defaults__, _frozen(f.__kwdefaults__), _frozen(vars(f))] for f in (a, b)]
    for name, *cells in zip(a.__code__.co_freevars, a.__closure__ or (), b.__closure__ or (), strict=True):
        if cells[0] is cells[1] or (module, name) == _ONLY_FOR_TRACEBACKS:
            continue
        for values, cell in zip(held, cells, strict=True):
            try:
                value = cell.cell_contents
            except ValueError:  # the variable is not bound
                return False
            if module.startswith(_LIBRARIES):
                value = _frozen(value)
            elif isinstance(value, (*_VALUES, tuple)):  # it may be a count or a record, which each rebinds
                return False
            values.append(value)
    return _same(tuple(held[0]), tuple(held[1]), depth)


def _frozen(value: Any) -> Any:
    if isinstance(value, dict):
        return tuple(value.items())
    return tuple(value) if isinstance(value, list) else value
