"""The user's function, as a function of a flat vector and explicit data."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src import jaxprs
from jaxfr._src.calling.entry import USE_JAX
from jaxfr._src.calling.failures import HostFunction
from jaxfr._src.calling.reuse import Computations
from jaxfr._src.calling.traced import callbacks_in, off_any_mesh
from jaxfr._src.calling.tracing import Trace, trace
from jaxfr._src.evaluation import guards
from jaxfr._src.evaluation.differences import CHECKS, PASSES
from jaxfr._src.evaluation.jacobians import forwards, in_reverse
from jaxfr._src.problem.layout import Layout
from jaxfr._src.problem.parts import Parts
from jaxfr._src.problem.precision import full_products
from jaxfr._src.trees import PyTree, is_traced

CACHED_FUNCTIONS = 32  # enough for a notebook's worth of objectives; each holds megabytes of compiled code
ADAPTS_BEYOND = 300  # gradients in the budget: a smaller one is not spent on finding steps
Data = tuple[list[Any], list[Any]]  # the values that fun closes over, and the numbers in args


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """`fun` as a jaxpr. Closed-over values are explicit data, so they transform as `args` do.

    Calls that compute the same thing share one Model, and so the programs that are compiled for it.
    """

    layout: Layout
    jaxpr: Any  # of (*closed_over, x, *numbers), and of a key if stochastic
    second: PyTree  # the shapes and dtypes of fun's second output: its aux, or its `Parts`
    stochastic: bool
    on_host: tuple[HostFunction, ...]
    footprint: int  # the elements in its largest array at one point
    skips: bool = False  # whether a point of NaN runs nothing of the user's
    passes: int = 1  # the most that a stencil may take to find its steps
    opaque: bool = False  # whether a callback of the user's own leaves it with no derivative
    is_guarded: bool = False
    is_smooth: bool = False  # whether a solution is known to have no kink, and finite slopes and errors

    @property
    def parts(self) -> Parts:
        return _as_parts(self.second)

    @property
    def aux(self) -> PyTree:
        return self.parts.aux

    @property
    def constrained(self) -> bool:
        return bool(self.parts.constraints)

    @property
    def is_fit(self) -> bool:
        return self.parts.squares is not None or self.parts.observations is not None

    @property
    def reweighted(self) -> bool:
        """Whether it is a fit whose loss gives each error a weight of its own."""
        return self.parts.squares is not None and self.parts.squares.weights.ndim > 0

    @property
    def probed(self) -> int:
        """How often fun was run before the search, to settle how it is called."""
        return max((function.probed for function in self.on_host), default=0)

    @property
    def needs_box(self) -> bool:
        """Whether the box has a say in what is found at a point: in a stencil, or in a tolerance."""
        return self.differences or self.constrained or self.parts.observations is not None

    @functools.cached_property
    def rows(self) -> int:
        """How many scalar constraints there are."""
        return sum(limits.values.size for limits in self.parts.constraints)

    @property
    def differences(self) -> bool:
        """Whether gradients must come from finite differences."""
        return self.opaque or not all(function.has_gradient for function in self.on_host)

    @property
    def evals_per_gradient(self) -> int:
        """The most. A stencil whose first steps serve takes 2n + 1."""
        return 2 * self.layout.size * self.passes + 1 if self.differences else 1

    @property
    def evals_to_measure(self) -> int:
        """The most for the Jacobian behind error bars."""
        return self.evals_per_gradient + 2 * self.layout.size * CHECKS * (self.passes > 1)

    @functools.cached_property
    def guarded(self) -> "Model":
        """The same values, with slopes that no infinity spoils; or itself, if it needs no guard."""
        needs = not (self.is_guarded or self.is_smooth) and guards.may_spoil(self.jaxpr)
        return dataclasses.replace(self, is_guarded=True) if needs else self

    @functools.cached_property
    def smooth(self) -> "Model":
        return dataclasses.replace(self, is_smooth=True)

    def with_parts(self, x: jax.Array, data: Data, key: jax.Array | None) -> tuple[jax.Array, Any]:
        closed_over, numbers = data
        inputs = *closed_over, x, *numbers, *([key] if self.stochastic else [])
        if self.is_guarded:
            value, *rest = jaxprs.run_with(guards.guarded(with_nan=self.is_fit), self.jaxpr, *inputs)
        else:
            value, *rest = jaxprs.run(self.jaxpr, self.jaxpr.consts, *inputs)
        return jnp.asarray(value), _as_parts(
            jax.tree.unflatten(jax.tree.structure(self.second), map(jnp.asarray, rest))
        )

    def __call__(self, x: jax.Array, data: Data, key: jax.Array | None) -> tuple[jax.Array, PyTree]:
        value, parts = self.with_parts(x, data, key)
        return value, parts.aux

    def value_and_grad(self, x: jax.Array, data: Data, key: jax.Array | None) -> tuple[Any, jax.Array]:
        """((value, aux), gradient), in forward mode if fun holds a loop that cannot be reversed."""
        if self.reversible(x, data, key):
            return self._in_reverse(x, data, key)
        try:
            return forwards(lambda x: self(x, data, key), x)
        except (ValueError, NotImplementedError) as error:
            raise TypeError(f"JAX cannot differentiate fun ({error}). {USE_JAX}") from error

    def reversible(self, x: Any, data: Data, key: Any) -> bool:
        """Whether reverse mode can give the gradient. The arguments serve only as an example."""
        return self._allows("reverse", self._in_reverse, x, data, key)

    def forward(self, x: Any, data: Data, key: Any) -> bool:
        """Whether forward mode can: a `custom_vjp`, such as diffrax's default adjoint, forbids it."""
        return self._allows("forward", self._forwards, x, data, key)

    def twice(self, mode: Callable[..., Any], x: Any, data: Data, key: Any) -> bool:
        """Whether forward mode can give the second derivative, over a first in `mode`."""
        return self._allows(f"{mode.__name__} twice", jax.jacfwd(mode(self._total)), x, data, key)

    def _allows(self, mode: str, derivative: Callable[..., Any], *example: Any) -> bool:
        known = vars(self).setdefault("_modes", {})
        if mode not in known:
            try:
                jax.eval_shape(derivative, *example)
                if mode == "reverse" and self.constrained:
                    jax.eval_shape(jax.grad(self._total), *example)
                known[mode] = True
            except (ValueError, NotImplementedError, TypeError):
                known[mode] = False
        return known[mode]

    def _total(self, x: jax.Array, data: Data, key: Any) -> jax.Array:
        """A scalar that depends on all that a solver differentiates."""
        value, parts = self.with_parts(x, data, key)
        return value + sum(limits.values.sum() for limits in parts.constraints)

    @functools.cached_property
    def _forwards(self) -> Callable[..., Any]:
        return jax.jacfwd(self._total)

    @functools.cached_property
    def _in_reverse(self) -> Callable[..., Any]:
        return jax.jit(lambda x, data, key: in_reverse(lambda x: self(x, data, key), x))


def _as_parts(second: PyTree) -> Parts:
    return second if isinstance(second, Parts) else Parts(second)


_models: Computations[Model] = Computations(CACHED_FUNCTIONS)


def make_model(
    fun: Callable[..., Any],
    layout: Layout,
    args: Any,
    has_aux: bool,
    stochastic: bool,
    *,
    order: int = 1,
    max_evals: Any = 0,
) -> tuple[Model, Data]:
    """Trace `fun` as it is now, and find the Model of that computation.

    `order` is the highest derivative on which the caller's answer depends. `max_evals` is its budget.
    """
    with full_products():
        found = trace(fun, layout, args, bool(has_aux), bool(stochastic))
    with jax.ensure_compile_time_eval():
        closed_over = [
            c if isinstance(c, jax.Array) else jax.device_put(np.array(c)) for c in found.closed.consts
        ]
    data = closed_over, found.numbers

    skips, ample = (
        _skips(found),
        not is_traced(max_evals) and max_evals > ADAPTS_BEYOND * (2 * layout.size + 1),
    )
    passes = PASSES if skips and ample else 1

    def build(has_custom_rules: bool) -> Model:
        size = jaxprs.footprint(found.closed.jaxpr, found.closed.jaxpr.invars[:1])
        with off_any_mesh(found.closed.jaxpr):
            bare = jaxprs.without_data(found.closed)
        model = Model(layout, bare, found.aux, bool(stochastic), found.on_host, size, skips, passes)
        key = jax.eval_shape(jax.random.key, 0) if stochastic else None
        example = jax.ShapeDtypeStruct((layout.size,), layout.dtype), data, key
        if has_custom_rules:  # they read their variables when they are traced, which has to be now
            with contextlib.suppress(Exception):  # a solver that takes no gradients must not see this fail
                model.reversible(*example)
        if not found.on_host and callbacks_in(bare):
            return dataclasses.replace(
                model, opaque=not (model.reversible(*example) or model.forward(*example))
            )
        return model

    context = (
        layout,
        bool(stochastic),
        jax.tree.structure(found.aux),
        jax.dtypes.canonicalize_dtype(float),
        passes,
    )
    order = max(order, 2) if is_traced(data) else order  # the derivative of a minimiser needs the Hessian
    return _models.find(found.closed, context, order, build), data


def _skips(found: Trace) -> bool:
    """Whether NaN can mark a point that is not needed. Our callbacks pass over it; a loop might not end."""
    if not found.on_host or jaxprs.count(found.closed, {"while"}):
        return False
    return sum("callback" in equation.params for equation in jaxprs.nested(found.closed)) <= len(
        found.on_host
    )
