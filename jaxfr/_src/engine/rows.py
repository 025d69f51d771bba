"""The ways to run one function for each row of a population."""

from collections.abc import Callable

import jax

from jaxfr._src.compiler.batch import mapped
from jaxfr._src.jaxprs import Unreadable
from jaxfr._src.trees import PyTree

Vmap = Callable[[Callable[[PyTree], PyTree], PyTree], PyTree]
REFUSAL = "engine='kernel' cannot compile this search: {}. Leave engine as 'auto'."


def by_xla(function: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    return jax.vmap(function)(rows)


def by_kernel(function: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    try:
        return mapped(function, rows)
    except Unreadable as cause:
        raise ValueError(REFUSAL.format(cause)) from None


def by_either(function: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    try:
        return mapped(function, rows)
    except Unreadable:
        return by_xla(function, rows)
