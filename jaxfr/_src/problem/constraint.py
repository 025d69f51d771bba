"""Constraints as the user states them, and how they join the objective."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.problem.causes import Cause, Checks
from jaxfr._src.problem.parts import Limits, Parts
from jaxfr._src.problem.precision import warn
from jaxfr._src.settings import Settings, traced
from jaxfr._src.trees import PyTree, is_numeric, is_traced


@dataclasses.dataclass(frozen=True, eq=False)
class Constraint(Settings):
    """lower ≤ fun(x, *args) ≤ upper. Equal limits make an equality.

    Attributes:
      fun: gets the arguments of the objective, and returns a scalar or an array of any size or scale.
      lower, upper: scalars, or arrays that broadcast to its shape. They may be traced and batched.
      tolerance: the violation that still counts as feasible, in fun's own units. None is about
        4e-10 in float64 and 7e-5 in float32, and less for a constraint that is itself small.

    >>> import jaxfr
    >>> disc = jaxfr.Constraint(lambda x: x @ x, upper=2.0)
    >>> result = jaxfr.minimize(lambda x: x.sum(), [-3, -3], 3, constraints=[disc])
    >>> round(float(result.fun), 3), round(float(result.multipliers[0]), 2)
    (-2.0, 0.5)
    """

    fun: Callable[..., Any]
    lower: Any = traced(-np.inf)
    upper: Any = traced(np.inf)
    _: dataclasses.KW_ONLY
    tolerance: Any = traced(None)

    def __post_init__(self) -> None:
        self._check_callable("fun")
        for name in ("lower", "upper", "tolerance")[: 2 + (self.tolerance is not None)]:
            object.__setattr__(self, name, _numbers(name, getattr(self, name)))
        if not is_traced(self.tolerance) and self.tolerance is not None and np.any(self.tolerance < 0):
            raise ValueError(f"tolerance must not be negative; got {self.tolerance}.")
        try:
            np.broadcast_shapes(self.lower.shape, self.upper.shape)
        except ValueError:
            shapes = f"{self.lower.shape} and {self.upper.shape}"
            raise ValueError(f"The constraint's lower and upper have the shapes {shapes}. Use one.") from None
        if not is_traced((self.lower, self.upper)) and (bad := _crossed(self.lower, self.upper)).any():
            place = f" at index {np.argwhere(bad)[0].tolist()}" if bad.ndim else ""
            raise ValueError(f"The constraint's lower is above its upper{place}, or no number lies between.")


def _numbers(name: str, value: Any) -> Any:
    if is_traced(value):
        return jnp.asarray(value, float)
    if value is None or np.asarray(value).dtype.kind not in "iuf":
        raise TypeError(
            f"A constraint's {name} must hold real numbers, with inf for an open side; got {value!r}."
        )
    if np.isnan(value := np.asarray(value, float)).any():
        raise ValueError(f"A constraint's {name} is NaN. For an open side use inf.")
    return value


def _crossed(lower: Any, upper: Any) -> Any:
    return ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)


def check_limits(constraints: list[Constraint], checks: Checks) -> None:
    """Traced limits cannot be refused at construction."""
    for c in constraints:
        if is_traced((c.lower, c.upper)):
            checks.refuse_if(
                _crossed, (c.lower, c.upper), Cause.CROSSED_LIMITS, "A constraint's limits cross."
            )


def as_constraints(given: Any) -> list[Constraint]:
    """One constraint or several, each a `Constraint` or in one of SciPy's three forms."""
    several = [] if given is None else given if isinstance(given, list | tuple) else [given]
    return [_as_constraint(i, one) for i, one in enumerate(several)]


def _as_constraint(index: int, given: Any) -> Constraint:
    if isinstance(given, Constraint):
        return given
    if isinstance(given, dict) and str(given.get("type")).lower() in ("eq", "ineq") and "fun" in given:
        fun = functools.partial(_with_own_args, given["fun"], tuple(given.get("args", ())))
        return Constraint(fun, 0, 0 if given["type"].lower() == "eq" else np.inf)
    if np.any(getattr(given, "keep_feasible", False)):
        warn(
            f"constraints[{index}] has keep_feasible=True, which is ignored: only the bounds are never "
            "crossed. fun may return NaN where a constraint is broken."
        )
    if hasattr(given, "lb") and hasattr(given, "A"):
        matrix = given.A.toarray() if hasattr(given.A, "toarray") else np.asarray(given.A)
        return Constraint(functools.partial(_product, matrix), given.lb, given.ub)
    if hasattr(given, "lb") and hasattr(given, "fun"):
        return Constraint(functools.partial(_with_own_args, given.fun, ()), given.lb, given.ub)
    raise TypeError(
        f"constraints[{index}] must be a jaxfr.Constraint(fun, lower, upper), or SciPy's LinearConstraint, "
        f"NonlinearConstraint or dict with a 'type' of 'eq' or 'ineq' and a 'fun'; got {given!r}."
    )


def is_linear(constraint: Constraint) -> bool:
    """Whether it came from a `LinearConstraint`, and so holds no code of the user's."""
    return isinstance(constraint.fun, functools.partial) and constraint.fun.func is _product


def _with_own_args(fun: Callable[..., Any], own: tuple[Any, ...], x: PyTree, *args: Any) -> Any:
    return fun(x, *own)


def _product(matrix: np.ndarray, x: PyTree, *args: Any) -> Any:
    flat = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(x)])
    if matrix.shape[1] != len(flat):
        raise ValueError(
            f"A LinearConstraint has {matrix.shape[1]} columns, but x has {len(flat)} coordinates."
        )
    return jnp.dot(np.array(matrix, flat.dtype), flat, precision="highest")


def with_constraints(
    fun: Callable[..., Any], constraints: list[Constraint], has_aux: bool, dtype: Any
) -> tuple[Callable[..., Any], bool]:
    """A function that returns (value, Parts), and its `has_aux`. It holds the limits as data."""
    if not constraints or not callable(fun):
        return fun, has_aux

    def constrained(fun: Any, pairs: list[Any], x: PyTree, *args: Any, **noise: Any) -> Any:
        value, second = split_output(fun(x, *args, **noise), has_aux)
        limits = tuple(_limits(i, c, function(x, *args), dtype) for i, (c, function) in enumerate(pairs))
        parts = second if isinstance(second, Parts) else Parts(second)
        return value, parts._replace(constraints=limits)

    return jax.tree_util.Partial(constrained, fun, [(c, c.fun) for c in constraints]), True


def split_output(output: Any, has_aux: bool) -> tuple[jax.Array, PyTree]:
    is_sequence = isinstance(output, tuple | list)
    if has_aux and not (is_sequence and len(output) == 2):
        raise TypeError("With has_aux=True, fun must return a pair: (value, aux).")
    if is_sequence and not has_aux:
        raise TypeError("fun returned a tuple or list. Return a scalar, or (value, aux) with has_aux=True.")
    value, aux = output if has_aux else (output, None)
    if not is_numeric(value):
        raise TypeError(f"fun must return a real scalar; it returned {type(value).__name__}.")
    if jnp.iscomplexobj(value):
        raise TypeError("fun returned a complex value. Return a real scalar: its real part or modulus.")
    if jnp.size(value) != 1:
        raise ValueError(
            f"fun must return a scalar; it returned shape {jnp.shape(value)}. For residuals r, "
            "return jnp.sum(r**2)."
        )
    return jnp.reshape(value, ()), aux


def _limits(index: int, constraint: Constraint, output: Any, dtype: Any) -> Limits:
    try:
        values = jnp.asarray(output)
    except (TypeError, ValueError):
        raise TypeError(
            f"constraints[{index}] must return a scalar or one array; it returned {output!r}."
        ) from None
    if values.dtype.kind in "bc":
        cure = "the quantity to limit, and not a comparison" if values.dtype == bool else "real numbers"
        raise TypeError(f"constraints[{index}] returned {values.dtype}. Return {cure}.")
    ends = (
        constraint.lower,
        constraint.upper,
        np.nan if constraint.tolerance is None else constraint.tolerance,
    )
    try:
        values = values if values.ndim else values.reshape((1,) * max(map(jnp.ndim, ends)))
        return Limits(*(jnp.broadcast_to(jnp.asarray(a, dtype), values.shape) for a in (values, *ends)))
    except (TypeError, ValueError):
        shapes = ", ".join(str(jnp.shape(end)) for end in ends[:2])
        raise ValueError(
            f"constraints[{index}] returned shape {values.shape}, but its limits have {shapes}."
        ) from None
