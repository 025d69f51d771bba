"""Tracing straight-line code without the `jit` that wraps each function of jax.numpy.

Tracing and lowering hundreds of those takes a quarter longer than the operations inside them.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")


def inline(function: Callable[P, T]) -> Callable[P, T]:
    """A loop inside would be unrolled, so any that it reaches must be marked `not_inline`."""
    return _with_jit(function, disabled=True)


def not_inline(function: Callable[P, T]) -> Callable[P, T]:
    return _with_jit(function, disabled=False)


def _with_jit(function: Callable[P, T], disabled: bool) -> Callable[P, T]:
    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.disable_jit(disabled):
            return function(*args, **kwargs)

    return wrapped
