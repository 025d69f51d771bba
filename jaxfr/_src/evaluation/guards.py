"""Derivatives that an infinity on the way does not spoil.

At a dose of zero, 1 / (1 + (c / dose)**h) is 0, but JAX's slope is ∞·0, and that NaN spreads to the whole
gradient. A guarded function has the same values, and gives no slope to an entry that has left the numbers.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxfr._src import jaxprs

# These make an infinity, or bring one back to a number.
_RISKY = {"div", "pow", "exp", "exp2", "expm1", "log", "log1p", "sqrt", "rsqrt", "cbrt", "cosh", "sinh"}
_RISKY |= {"logistic", "tanh", "erf", "erfc", "atan", "lgamma"}
_GUARDED = _RISKY | {"mul", "integer_pow", "square"}
_ROOTS = {"sqrt", "cbrt"}


def may_spoil(jaxpr: Any) -> bool:
    """A function with a loop or a callback is left alone, since a second form of it would cost too much."""
    is_dear = jaxprs.count(jaxpr, {"while", "scan", "pure_callback", "io_callback"})
    return not is_dear and jaxprs.count(jaxpr, _RISKY) > 0


def guarded(with_nan: bool) -> Callable[[Any, Callable[..., Any], list[Any]], Any]:
    """A rule for `jaxprs.run_with`. `with_nan` takes the slope from NaN too, as in an unused branch."""

    def is_lost(array: jax.Array) -> jax.Array:
        return ~jnp.isfinite(array) if with_nan else jnp.isinf(array)

    def rule(equation: Any, apply: Callable[..., Any], operands: list[Any]) -> Any:
        name, kinds = equation.primitive.name, [var.aval.dtype for var in equation.invars]
        if name not in _GUARDED or not jnp.issubdtype(kinds[0], jnp.inexact):
            return apply(*operands)
        operands = list(map(jnp.asarray, operands, kinds))
        fixed = jax.lax.stop_gradient(operands)
        lost = is_lost(value := apply(*fixed))
        for operand in fixed:
            lost |= is_lost(operand)
        if name in _ROOTS or name == "pow":  # below a square, its curvature at zero is infinite
            lost |= (fixed[0] == 0) & (name in _ROOTS or fixed[1].real < 2)
        return jnp.where(lost, value, apply(*(jnp.where(lost, 1, operand) for operand in operands)))

    return rule
