"""Compiling each stretch of a solver's small arithmetic as one kernel.

Left alone, XLA makes a kernel of every sum and every output. On a handful of numbers, each takes
far longer to compile and to launch than to run.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Literal, Primitive
from jax.interpreters import mlir

from jaxfr._src.cpu import calls
from jaxfr._src.cpu.fitting import NESTED, fits, inner_equations, is_objective

SHORTEST = 4  # operations


def in_few_kernels(function: Callable[..., Any], with_objective: bool = False) -> Callable[..., Any]:
    """The same function, to be called under jit. It cannot be vmapped or differentiated.

    `with_objective` lets a small objective in too, so that a whole run can be one kernel. That
    runs about twice as fast, and takes half as long again to compile.
    """

    @functools.wraps(function)
    def regrouped(*args: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        jaxpr = _regroup(closed.jaxpr, with_objective)
        outputs = jax.core.eval_jaxpr(jaxpr, closed.consts, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return regrouped if calls.USE_HINTS else function


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Stretch:
    equations: list[Any]
    inputs: list[Any]
    outputs: list[Any]

    def __call__(self, *args: Any) -> list[Any]:
        known = dict(zip(self.inputs, args, strict=True))
        for equation in self.equations:
            operands = (v.val if isinstance(v, Literal) else known[v] for v in equation.invars)
            results = equation.primitive.bind(*operands, **equation.params)
            results = results if equation.primitive.multiple_results else [results]
            known.update(zip(equation.outvars, results, strict=True))
        return [known[variable] for variable in self.outputs]


def _regroup(jaxpr: Any, with_objective: bool) -> Any:
    """Walks backwards, so that it knows which of a stretch's results are needed after it."""
    needed = set(_variables(jaxpr.outvars))
    equations: list[Any] = []
    for fit, group in itertools.groupby(
        reversed(jaxpr.eqns), lambda equation: fits(equation, with_objective)
    ):
        stretch = list(group)[::-1]
        if not fit:
            stretch = [_regroup_inside(equation, with_objective) for equation in stretch]
        elif _length(stretch) >= SHORTEST:
            stretch = _as_one(stretch, needed)
        needed.update(variable for equation in stretch for variable in _variables(equation.invars))
        equations[:0] = stretch
    return jaxpr.replace(eqns=equations)


def _regroup_inside(equation: Any, with_objective: bool) -> Any:
    def inside(param: Any) -> Any:
        if type(param) is tuple:
            return tuple(map(inside, param))
        if hasattr(param, "map_jaxpr"):
            return param.map_jaxpr(lambda jaxpr: _regroup(jaxpr, with_objective))
        return param

    if equation.primitive.name not in NESTED or is_objective(equation):
        return equation
    return equation.replace(params={name: inside(param) for name, param in equation.params.items()})


def _as_one(stretch: list[Any], needed: set[Any]) -> list[Any]:
    made = dict.fromkeys(variable for equation in stretch for variable in equation.outvars)
    read = dict.fromkeys(variable for equation in stretch for variable in _variables(equation.invars))
    inputs, outputs = [v for v in read if v not in made], [v for v in made if v in needed]
    if not outputs:
        return []
    params = {"stretch": _Stretch(stretch, inputs, outputs)}
    return [stretch[0].replace(primitive=_kernel_p, invars=inputs, outvars=outputs, params=params)]


def _variables(atoms: Any) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def _length(equations: list[Any]) -> int:
    return sum(_length(inner_equations(equation)) or 1 for equation in equations)


def _plain(*args: Any, stretch: _Stretch) -> list[Any]:
    return stretch(*args)


def _kernel(*args: Any, stretch: _Stretch) -> list[Any]:
    return calls.call_whole(stretch, *args, xla_cpu_small_call="true")


_kernel_p = Primitive("jaxfr_kernel")
_kernel_p.multiple_results = True
_kernel_p.def_impl(_plain)
_kernel_p.def_abstract_eval(lambda *args, stretch: [variable.aval for variable in stretch.outputs])
mlir.register_lowering(_kernel_p, mlir.lower_fun(_plain))
mlir.register_lowering(_kernel_p, mlir.lower_fun(_kernel), platform="cpu")
