"""Why an input is bad. Concrete input is refused at once; traced input carries its cause to the result."""

import enum
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.trees import is_traced


class Cause(enum.IntEnum):
    """What lies behind the status BAD_INPUT. The numbers are stored in files, and never change."""

    NONE = 0
    BAD_BOX = 1
    CROSSED_LIMITS = 2
    NAN_TARGET = 3
    SMALL_BUDGET = 4
    NAN_IN_XDATA = 5
    NAN_IN_YDATA = 6
    NAN_IN_SIGMA = 7
    INFINITE_DATA = 8
    BAD_SIGMA = 9
    BAD_COVARIANCE = 10
    NEGATIVE_COUNTS = 11
    TOO_FEW_POINTS = 12
    BAD_F_SCALE = 13
    AMBIGUOUS_GAP = 14
    BAD_X_SIGMA = 15
    MIXED_POINTS = 16


class Checks:
    """The checks of one call. Those on traced input are made together, since each JAX call compiles."""

    def __init__(self) -> None:
        self._tests: list[tuple[Cause, Callable[..., Any]]] = []
        self._arrays: list[tuple[Any, ...]] = []

    def refuse(self, bad: Any, cause: Cause, message: str) -> None:
        """Raise if `bad` is concrete and anywhere true. `message` gets the place of the first such entry."""
        self.refuse_if(_itself, (bad,), cause, message)

    def refuse_if(
        self, test: Callable[..., Any], arrays: tuple[Any, ...], cause: Cause, message: str
    ) -> None:
        """The same for `test(*arrays)`. It is compiled in, so it must be one function from call to call."""
        if is_traced(arrays):
            self._tests.append((cause, test))
            self._arrays.append(arrays)
        elif np.any(bad := test(*arrays)):
            raise ValueError(message.format(str(np.argwhere(bad)[0].tolist()) if np.ndim(bad) else ""))

    @property
    def cause(self) -> Any:
        """That of the first check to fail on traced input, as an int32."""
        if not self._tests:
            return np.int32(Cause.NONE)
        return _first_cause(tuple(self._tests), self._arrays)


def _itself(bad: Any) -> Any:
    return bad


@functools.partial(jax.jit, static_argnums=0)
def _first_cause(tests: tuple[tuple[Cause, Callable[..., Any]], ...], arrays: list[tuple[Any, ...]]) -> Any:
    first: Any = np.int32(Cause.NONE)
    for (cause, test), given in zip(tests[::-1], arrays[::-1], strict=True):
        first = jnp.where(jnp.any(test(*given)), np.int32(cause), first)
    return first
