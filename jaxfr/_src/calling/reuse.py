"""Finding the object that was built for the same computation before, with the programs compiled for it."""

import collections
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxfr._src import jaxprs
from jaxfr._src.calling.fingerprint import fingerprint

T = TypeVar("T")

EVALUATED = 8  # programs that `evaluate` keeps: a loop of calls needs a few
_QUICKLY = {"xla_backend_optimization_level": 0}  # which halves the time to compile


class _Entry(NamedTuple):
    code: Hashable
    rules: Hashable
    derivatives: Hashable
    built: Any


class Computations(Generic[T]):
    """The objects built for the last `size` computations."""

    def __init__(self, size: int) -> None:
        self._entries: collections.deque[_Entry] = collections.deque(maxlen=size)
        self._lock = threading.Lock()

    def find(self, closed: Any, context: Hashable, order: int, build: Callable[[bool], T]) -> T:
        """The object for a closed jaxpr in this `context`, or else `build(has_custom_rules)`.

        Most custom rules are new objects at each trace. They are then compared by what the
        derivatives, up to `order`, trace to.
        """
        code, rules, *_ = fingerprint(closed.jaxpr)
        code = (context, order if rules else None, code)
        with self._lock:
            alike = [entry for entry in self._entries if entry.code == code]
        found = next((entry for entry in alike if entry.rules == rules), None)
        if found is None:
            derivatives = _derivatives(closed, order) if rules else ()
            found = next((entry for entry in alike if entry.derivatives == derivatives), None)
            found = found or _Entry(code, rules, derivatives, build(bool(rules)))
        with self._lock:
            others = [entry for entry in self._entries if entry is not found]
            self._entries.clear()
            self._entries.extend([*others, found])
        return found.built


_evaluators: Computations[Callable[..., Any]] = Computations(EVALUATED)


def evaluate(function: Callable[..., Any], *inputs: Any, quickly: bool = True) -> Any:
    """`function(*inputs)`, compiled unless it is a computation that was. `quickly` needs a plain call."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*inputs)

    def build(_: bool) -> Callable[..., Any]:
        bare = jaxprs.without_data(closed)
        run = functools.partial(jaxprs.run, bare, bare.consts)
        return jax.jit(run, compiler_options=_QUICKLY if quickly else None)

    outputs = _evaluators.find(closed, quickly, 0, build)(*closed.consts, *jax.tree.leaves(inputs))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _derivatives(closed: Any, order: int) -> Hashable:
    """The code of each derivative in turn, with respect to every input and constant."""
    codes: list[Hashable] = []
    for _ in range(order):
        for mode in (_reverse, _forward):
            try:
                closed = _differentiated(closed, mode)
                break
            except Exception:  # a rule may raise anything, to say that this mode is not for it
                codes.append(mode.__name__)
        else:
            # With no first derivative to compare, the rules are in doubt, and this equals nothing.
            return tuple(codes) if any(not isinstance(code, str) for code in codes) else object()
        code, rules, *_ = fingerprint(closed.jaxpr, closed.consts)
        codes.append(code)
        if not rules:
            break
    return tuple(codes)


def _differentiated(closed: Any, mode: Callable[..., Any]) -> Any:
    jaxpr, count = closed.jaxpr, len(closed.consts)

    def derivative(inputs: list[Any]) -> Any:
        def function(moving: dict[int, Any]) -> list[Any]:
            values = [moving.get(i, value) for i, value in enumerate(inputs)]
            return list(_inexact(jaxprs.run(jaxpr, values[:count], *values[count:])).values())

        return mode(function, _inexact(inputs))

    return jax.make_jaxpr(derivative)(list(map(jaxprs.abstract, (*jaxpr.constvars, *jaxpr.invars))))


def _inexact(values: list[Any]) -> dict[int, Any]:
    return {
        i: value for i, value in enumerate(values) if jnp.issubdtype(jax.typeof(value).dtype, jnp.inexact)
    }


def _reverse(function: Callable[..., Any], at: Any) -> Any:
    outputs, pull_back = jax.vjp(function, at)
    return outputs, pull_back(outputs)  # any values of the right types do as cotangents


def _forward(function: Callable[..., Any], at: Any) -> Any:
    return jax.jvp(function, (at,), (at,))
