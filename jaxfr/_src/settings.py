"""Frozen dataclasses of settings, whose sizes are static and whose rates are traced."""

import dataclasses
import math
import numbers
from collections.abc import Collection
from typing import Any

import jax
import numpy as np

from jaxfr._src.trees import is_tracer


class SmallBudget(ValueError):
    """`max_evals` does not cover a solver's first step."""

    def __init__(self, max_evals: int, least: int) -> None:
        super().__init__(max_evals, least)
        self.max_evals, self.least = max_evals, least

    def __str__(self) -> str:
        return f"max_evals={self.max_evals} is too small to start: this solver needs at least {self.least}."


def traced(default: Any) -> Any:
    """A field that can change without a new compilation, and can be swept with vmap."""
    return dataclasses.field(default=default, metadata={"traced": True})


def is_rate(leaf: Any) -> bool:
    """Whether a leaf of a solver is traced."""
    return isinstance(leaf, float | np.floating | np.ndarray | jax.Array)


class Settings:
    """Makes each dataclass that inherits from it a pytree whose leaves are its `traced` fields."""

    def __init_subclass__(cls) -> None:
        def flatten(self: Any) -> tuple[list[Any], Any]:
            fields = dataclasses.fields(self) if dataclasses.is_dataclass(self) else ()
            names = tuple(field.name for field in fields if field.metadata.get("traced"))
            rest = tuple((name, value) for name, value in vars(self).items() if name not in names)
            return [getattr(self, name) for name in names], (names, tuple(sorted(rest)))

        def unflatten(static: Any, leaves: Any) -> Any:
            # JAX puts placeholders in the leaves, which the constructor's checks would refuse.
            self = object.__new__(cls)
            names, rest = static
            vars(self).update(rest, **dict(zip(names, leaves, strict=True)))
            return self

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    def _check_size(self, name: str, least: int = 1, most: float = math.inf) -> None:
        object.__setattr__(self, name, whole_number(name, getattr(self, name), least, most))

    def _check_rate(self, name: str, low: float = 0.0, high: float = math.inf) -> None:
        value = getattr(self, name)
        if is_tracer(value):
            return
        value = real_number(name, value)
        if not low <= value <= high:
            raise ValueError(f"{name} must be between {low:g} and {high:g}; got {value:g}.")
        object.__setattr__(self, name, value)

    def _check_choice(self, name: str, choices: Collection[str]) -> None:
        if getattr(self, name) not in choices:
            raise ValueError(f"{name} must be one of {', '.join(choices)}; got {getattr(self, name)!r}.")

    def _check_callable(self, *names: str) -> None:
        for name in names:
            if not callable(getattr(self, name)):
                raise TypeError(f"{name} must be a function; got {getattr(self, name)!r}.")


def real_number(name: str, value: Any) -> float:
    """A concrete scalar as a float, or an error that names it."""
    is_array = isinstance(value, np.ndarray | jax.Array) and value.ndim == 0 and value.dtype.kind in "iuf"
    if not is_array and (isinstance(value, bool) or not isinstance(value, numbers.Real)):
        raise TypeError(f"{name} must be one real number; got {value!r}.")
    if math.isnan(value):
        raise ValueError(f"{name} must be a number; got NaN.")
    return float(value)


def whole_number(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    """A concrete count as an int (1e6 will do), or an error that names it."""
    if is_tracer(value):
        raise TypeError(f"{name} sets an array's size, so it cannot be traced; pass a Python int.")
    number = real_number(name, value)
    if not (number >= least and number.is_integer()):
        raise ValueError(f"{name} must be a whole number, at least {least}; got {value!r}.")
    if number > most:
        raise ValueError(f"{name} can be at most {most:,}; got {value!r}. Choose a smaller one.")
    return int(number)
