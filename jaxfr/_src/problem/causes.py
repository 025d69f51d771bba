"""Why an input is bad. Concrete input is refused at once; traced input carries its cause to the result."""

import enum
from typing import Any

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


class Checks:
    """The checks of one call. `cause` is that of the first to fail on traced input, as an int32."""

    def __init__(self) -> None:
        self.cause: Any = np.int32(Cause.NONE)

    def refuse(self, bad: Any, cause: Cause, message: str) -> None:
        """Raise if `bad` is concrete and anywhere true. `message` gets the place of the first such entry."""
        if is_traced(bad):
            self.cause = jnp.where((self.cause == 0) & jnp.any(bad), np.int32(cause), self.cause)
        elif np.any(bad):
            raise ValueError(message.format(str(np.argwhere(bad)[0].tolist()) if np.ndim(bad) else ""))
