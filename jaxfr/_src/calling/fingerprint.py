"""Whether two jaxprs are the same computation. Where that cannot be told, they differ.

Within a process, fingerprints are compared. Files hold their digests, which take no lowering or compiling.
"""

import hashlib
import re
import weakref
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxfr._src.calling.callbacks import Callback
from jaxfr._src.trees import ByIdentity, PyTree, hashable, is_key, is_tracer

_WITH_RULES = ("custom_jvp_call", "custom_vjp_call")

# JAX hands out one jaxpr again and again for each function of jax.numpy, so these are described once.
_described: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()


class Fingerprint(NamedTuple):
    """Jaxprs with equal `code` give equal values. With equal `rules` too, they give equal derivatives."""

    code: Hashable
    rules: tuple[ByIdentity, ...]  # custom derivative rules, which are Python that has not run yet
    arrays: list[Any]  # those that are compiled in, since a jitted function inside closes over them
    calls_back: bool  # into Python, whose code a digest cannot show

    def digest(self, *inputs: PyTree) -> str:
        """Of the code with these inputs. It is the same in every process with this version of JAX."""
        return digest([re.sub(r" at 0x\w+", "", _text(self.code)).encode(), self.arrays, inputs])


def fingerprint(jaxpr: Any, consts: Any = ()) -> Fingerprint:
    """Describe every operation, type, parameter and constant of a jaxpr.

    The constants of `jaxpr` itself count only by type, unless their values are given as `consts`.
    """
    reader = _Reader()
    code = reader.equations(jaxpr), tuple(map(_Constant, consts))
    return Fingerprint(code, tuple(reader.rules), [*reader.arrays, *consts], reader.calls_back)


def digest(tree: PyTree) -> str:
    """Of bytes, and of numbers in the precision in which JAX takes them."""
    found = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        if not isinstance(leaf, bytes):
            leaf = np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)
            leaf = leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype), copy=False).tobytes()
        found.update(leaf)
    return found.hexdigest()


def _text(code: Any) -> str:
    if isinstance(code, tuple):
        return f"({','.join(map(_text, code))})"
    if isinstance(code, frozenset):  # whose order changes from one process to the next
        return str(sorted(map(_text, code)))
    return repr(code.value if isinstance(code, ByIdentity) else code)


class _Reader:
    def __init__(self) -> None:
        self.rules: list[ByIdentity] = []
        self.arrays: list[Any] = []
        self.calls_back = False
        self._changeable = 0  # how many things were met that are not plain values

    def equations(self, jaxpr: Any) -> Hashable:
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        numbers = {var: i for i, var in enumerate(inputs)}

        def atoms(items: Any) -> Hashable:
            return tuple(
                (a.aval, self._value(a.val)) if isinstance(a, Literal) else numbers[a] for a in items
            )

        steps = []
        for eqn in jaxpr.eqns:
            params = tuple((name, self._param(eqn.primitive.name, name, v)) for name, v in eqn.params.items())
            types = tuple(var.aval for var in eqn.outvars)
            steps.append((eqn.primitive, atoms(eqn.invars), params, types, repr(eqn.ctx)))
            for place, var in enumerate(eqn.outvars):
                numbers[var] = (len(steps), place)  # type: ignore[assignment]
        return len(jaxpr.constvars), tuple(var.aval for var in inputs), tuple(steps), atoms(jaxpr.outvars)

    def _param(self, primitive: str, name: str, value: Any) -> Hashable:
        if primitive in _WITH_RULES and not isinstance(value, Jaxpr | ClosedJaxpr | int):
            self._changeable += 1
            self.rules.append(ByIdentity(value))
            return None
        if name == "callback" or primitive == "debug_print":
            self._changeable, self.calls_back = self._changeable + 1, True
        if name == "callback":
            return Callback(value)
        if (primitive, name) == ("reduce", "computation"):  # its jaxpr is a parameter too
            return None
        return self._value(value)

    def _value(self, value: Any) -> Any:
        if value is None or type(value) in (int, str):
            return value
        if isinstance(value, Jaxpr | ClosedJaxpr):
            return self._nested(value)
        if isinstance(value, tuple | list):
            return type(value), tuple(map(self._value, value))
        if isinstance(value, float | complex | np.generic):
            return type(value), np.asarray(value).tobytes()  # NaN is itself, and −0 is not 0
        if isinstance(value, np.ndarray | jax.Array):
            self._changeable += 1
            self.arrays.append(value)
            return _Constant(value)
        self._changeable += callable(value)
        return type(value), hashable(value)

    def _nested(self, jaxpr: Any) -> Hashable:
        if (known := _described.get(jaxpr)) is not None:
            return known
        before = self._changeable
        code = (
            self.equations(getattr(jaxpr, "jaxpr", jaxpr)),
            self._value(tuple(getattr(jaxpr, "consts", ()))),
        )
        if self._changeable == before:
            _described[jaxpr] = code
        return code


class _Constant:
    """An array that is compiled in. Once changed in place it equals nothing, as its jaxpr has changed too."""

    def __init__(self, array: Any) -> None:
        self._array, self._type = array, jax.typeof(array)
        self._snapshot = array.tobytes() if isinstance(array, np.ndarray) else None

    def __hash__(self) -> int:
        return hash(self._type)

    def __repr__(self) -> str:
        return repr(self._type)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Constant) or self._type != other._type:
            return False
        if self._array is other._array and self._snapshot is None:
            return True
        contents = self._contents()
        return contents is not None and contents == other._contents()

    def _contents(self) -> bytes | None:
        if is_tracer(self._array):
            return None
        with jax.ensure_compile_time_eval():
            now = np.asarray(
                jax.random.key_data(self._array) if is_key(self._array) else self._array
            ).tobytes()
        return now if self._snapshot in (None, now) else None
