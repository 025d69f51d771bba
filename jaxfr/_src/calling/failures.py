"""Parts of an objective that run in Python, outside the compiled program."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator, Sequence
from typing import Any

_noticed: contextvars.ContextVar[list["HostFunction"] | None] = contextvars.ContextVar(
    "noticed", default=None
)


class HostFunction:
    """What the core needs to know of one. It is found while `fun` is traced, however it is wrapped."""

    has_gradient = False
    args: Any = ()  # what it passes to the Python function unseen by JAX, for a checkpoint to know
    probed = 0  # how often it was run before the search
    holds_failures = False
    failure: BaseException | None = None

    def announce(self) -> None:
        if (noticed := _noticed.get()) is not None:
            noticed.append(self)


@contextlib.contextmanager
def noticing() -> Iterator[list[HostFunction]]:
    """Collect the host functions that are called in this block."""
    found: list[HostFunction] = []
    token = _noticed.set(found)
    try:
        yield found
    finally:
        _noticed.reset(token)


@contextlib.contextmanager
def holding_failures(functions: Sequence[HostFunction]) -> Iterator[Callable[[], None]]:
    """XLA would wrap and log an exception. Here it is held, for the yielded function to raise."""

    def raise_failure() -> None:
        for function in functions:
            if function.failure is not None:
                raise function.failure

    for function in functions:
        function.holds_failures = True
    try:
        yield raise_failure
    finally:
        for function in functions:
            function.holds_failures, function.failure = False, None
