"""Calls that XLA keeps whole, and does not merge into the code around them."""

import os
import re
from collections.abc import Callable
from typing import Any

import jax
import jaxlib.version
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata

# XLA does not promise to keep these attributes, so they go only to the versions tested with them.
# Its optional libraries rewrite operations into ones that a single kernel cannot hold.
USE_HINTS = (
    (0, 10) <= jaxlib.version.__version_info__[:2] <= (0, 12)
    and not re.search("ynn|xnn|onednn", os.environ.get("XLA_FLAGS", ""))
    and os.environ.get("JAXFR_CPU_HINTS") != "0"
)


def call_whole(work: Callable[..., Any], *args: Any, **attributes: str) -> Any:
    """`work(*args)` as one call, which carries `attributes`.

    XLA aborts on a kernel with an unused parameter. So each is also returned, and the barrier
    keeps a constant from taking its place.
    """

    def whole(*args: Any) -> Any:
        return jax.lax.iota(np.int32, 1), work(*args), args

    handle, output, _ = jax.jit(whole)(*jax.lax.optimization_barrier(args))
    # An attribute lands on whatever made the value, and only `handle` is sure to be the call's.
    set_xla_metadata(handle, inlineable="false", **attributes)
    return output
