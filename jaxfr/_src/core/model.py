"""The user's function, traced once into a function of a flat vector and explicit data."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.core.host import HostFunction, noticing
from jaxfr._src.core.layout import Layout
from jaxfr._src.core.trees import PyTree, combine, is_data, is_numeric, is_traced, partition

CACHED_FUNCTIONS = 32
Data = tuple[list[Any], list[Any]]  # the values that fun closes over, and the numbers in args

_USE_JAX = (
    "Write it with jax.numpy (jnp.where in place of `if`), or wrap the NumPy function with "
    "jaxfr.scipy.from_numpy."
)
_NOT_TRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """`fun` as a jaxpr. Closed-over values are explicit data, so they transform as `args` do."""

    layout: Layout
    jaxpr: Any
    aux: PyTree  # shapes and dtypes
    stochastic: bool
    on_host: tuple[HostFunction, ...]

    @property
    def differences(self) -> bool:
        """Whether gradients must come from finite differences."""
        return not all(function.has_gradient for function in self.on_host)

    def __call__(self, x: jax.Array, data: Data, key: jax.Array | None) -> tuple[jax.Array, PyTree]:
        closed_over, numbers = data
        keys = [key] if self.stochastic else []
        value, *aux = jax.core.eval_jaxpr(self.jaxpr, closed_over, x, *numbers, *keys)
        return value, jax.tree.unflatten(jax.tree.structure(self.aux), aux)

    def value_and_grad(self, x: jax.Array, data: Data, key: jax.Array | None) -> tuple[Any, jax.Array]:
        """((value, aux), gradient), in forward mode if fun holds a loop that cannot be reversed."""
        if self._reversible(x, data, key):
            return jax.value_and_grad(self.__call__, has_aux=True)(x, data, key)

        def twice(x: jax.Array) -> tuple[jax.Array, Any]:
            out = self(x, data, key)
            return out[0], out

        try:
            grad, out = jax.jacfwd(twice, has_aux=True)(x)
        except (ValueError, NotImplementedError) as error:
            raise TypeError(f"JAX cannot differentiate fun ({error}). {_USE_JAX}") from error
        return out, grad

    @functools.cached_property
    def at_points(self) -> Callable[..., Any]:
        return _over_points(self.__call__)

    @functools.cached_property
    def with_grads_at_points(self) -> Callable[..., Any]:
        return _over_points(self.value_and_grad)

    def _reversible(self, *example: Any) -> bool:
        if "reversible" not in vars(self):
            try:
                jax.eval_shape(jax.grad(self.__call__, has_aux=True), *example)
                vars(self)["reversible"] = True
            except (ValueError, NotImplementedError):
                vars(self)["reversible"] = False
        return vars(self)["reversible"]


def _over_points(function: Callable[..., Any]) -> Callable[..., Any]:
    def objective(points: jax.Array, data: Data, key: jax.Array | None) -> Any:
        return jax.vmap(function, (0, None, None))(points, data, key)

    return jax.jit(objective)


def make_model(
    fun: Callable[..., Any], layout: Layout, args: Any, has_aux: bool, stochastic: bool
) -> tuple[Model, Data]:
    """Trace `fun`, or find it already traced."""
    if not callable(fun):
        raise TypeError(f"fun must be a function, called as fun(x, *args); got {fun!r}.")
    tree = (fun, args if isinstance(args, tuple) else (args,))
    # An int in args is traced, unless fun needs its value: for a shape, say.
    for traced in (is_numeric, is_data):
        numbers, static = partition(tree, traced)
        types = tuple(jax.typeof(number) for number in numbers)
        int_is_traced = any(isinstance(number, int) for number in numbers)
        signature = (static, types, layout, bool(has_aux), bool(stochastic), int_is_traced)
        slot = _slot(signature, jax.dtypes.canonicalize_dtype(float))
        found = slot[0] if slot else _trace(numbers, static, *signature[2:])
        if not slot and not is_traced(found):  # a closed-over tracer is good for this call alone
            slot.append(found)
        if found is not None:
            model, closed_over = found
            return model, (closed_over, numbers)
    raise AssertionError("the last attempt returns or raises")


@functools.lru_cache(CACHED_FUNCTIONS)
def _slot(*signature: Hashable) -> list[Any]:
    return []


def _trace(
    numbers: list[Any], static: Hashable, layout: Layout, has_aux: bool, stochastic: bool, may_retry: bool
) -> tuple[Model, list[Any]] | None:
    def flat(x: jax.Array, numbers: list[Any], keywords: dict[str, Any]) -> tuple[jax.Array, PyTree]:
        fun, args = combine(numbers, static)
        value, aux = _split_output(fun(layout.unflatten(x), *args, **keywords), has_aux)
        return value.astype(layout.dtype), aux

    x = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
    keywords = {"key": jax.eval_shape(jax.random.key, 0)} if stochastic else {}
    try:
        with noticing() as on_host:
            closed, (_, aux) = jax.make_jaxpr(flat, return_shape=True)(x, numbers, keywords)
    except (TypeError, IndexError) as error:
        if may_retry:
            return None
        if isinstance(error, _NOT_TRACEABLE):
            raise TypeError(
                f"fun cannot be traced: it needs the value of x or of args. {_USE_JAX}"
            ) from error
        raise
    with jax.ensure_compile_time_eval():
        closed_over = [c if isinstance(c, jax.Array) else jnp.asarray(np.asarray(c)) for c in closed.consts]
    return Model(layout, closed.jaxpr, aux, stochastic, tuple(on_host)), closed_over


def _split_output(output: Any, has_aux: bool) -> tuple[jax.Array, PyTree]:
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
