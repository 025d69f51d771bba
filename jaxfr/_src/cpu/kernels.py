"""Compiling each stretch of a solver's small arithmetic as one kernel.

Left alone, XLA makes a kernel of every sum and every output. On a handful of numbers, each takes
far longer to compile and to launch than to run.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend.core import Literal, Primitive
from jax.interpreters import mlir

from jaxfr._src.cpu import calls
from jaxfr._src.cpu.fitting import NESTED, is_objective, length_in_kernel
from jaxfr._src.cpu.loops import with_outer_loops_apart

SHORTEST = 4  # operations
LONGEST = 600  # kernels compile side by side, so a long one holds up the rest


def in_few_kernels(function: Callable[..., Any], with_objective: bool = False) -> Callable[..., Any]:
    """The same function, to be called under jit. It cannot be vmapped or differentiated.

    `with_objective` lets a small objective in too, so that a whole run can be one kernel. That
    runs about twice as fast, and takes half as long again to compile.
    """

    @functools.wraps(function)
    def regrouped(*args: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        jaxpr = _regroup(
            closed.jaxpr if with_objective else with_outer_loops_apart(closed.jaxpr), with_objective
        )
        outputs = jax.core.eval_jaxpr(jaxpr, closed.consts, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return regrouped if calls.USE_HINTS else function


def _regroup(jaxpr: Any, with_objective: bool) -> Any:
    """Walks backwards, so that it knows which of a stretch's results are needed after it."""
    needed = set(_variables(jaxpr.outvars))
    equations: list[Any] = []
    for is_kernel, stretch in reversed(list(_stretches(jaxpr.eqns, with_objective))):
        if is_kernel:
            stretch = _as_one(jaxpr, stretch, needed)
        else:
            stretch = [_regroup_inside(equation, with_objective) for equation in stretch]
        needed.update(variable for equation in stretch for variable in _variables(equation.invars))
        equations[:0] = stretch
    return jaxpr.replace(eqns=equations)


def _stretches(equations: list[Any], with_objective: bool) -> Iterator[tuple[bool, list[Any]]]:
    """The equations in runs, each with whether it is to be a kernel."""
    longest = 10**9 if with_objective else LONGEST
    measured = ((equation, length_in_kernel(equation, with_objective)) for equation in equations)
    for fit, group in itertools.groupby(measured, lambda pair: pair[1] <= longest):
        run, lengths = map(list, zip(*group, strict=True))
        if fit and sum(lengths) >= SHORTEST:
            size = math.ceil(len(run) / math.ceil(sum(lengths) / longest))
            yield from ((True, run[i : i + size]) for i in range(0, len(run), size))
        else:
            yield False, run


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


def _as_one(whole: Any, stretch: list[Any], needed: set[Any]) -> list[Any]:
    made = dict.fromkeys(variable for equation in stretch for variable in equation.outvars)
    read = dict.fromkeys(variable for equation in stretch for variable in _variables(equation.invars))
    inputs, outputs = [v for v in read if v not in made], [v for v in made if v in needed]
    if not outputs:
        return []
    part = whole.replace(
        constvars=[],
        invars=inputs,
        outvars=outputs,
        eqns=stretch,
        effects=frozenset(),
        debug_info=whole.debug_info.with_unknown_names(),
    )
    return [stretch[0].replace(primitive=_kernel_p, invars=inputs, outvars=outputs, params={"part": part})]


def _variables(atoms: Any) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def _call_primitive(name: str) -> Primitive:
    """One that runs the jaxpr `part`, and is lowered without tracing it again."""
    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(lambda *args, part: jax.core.eval_jaxpr(part, [], *args))
    primitive.def_abstract_eval(lambda *args, part: [variable.aval for variable in part.outvars])
    mlir.register_lowering(
        primitive, lambda ctx, *args, part: mlir.core_call_lowering(ctx, *args, name=name, call_jaxpr=part)
    )
    return primitive


def _kernel(*args: Any, part: Any) -> list[Any]:
    return calls.call_whole(functools.partial(_stretch_p.bind, part=part), *args, xla_cpu_small_call="true")


_stretch_p, _kernel_p = _call_primitive("jaxfr_stretch"), _call_primitive("jaxfr_kernel")
mlir.register_lowering(_kernel_p, mlir.lower_fun(_kernel), platform="cpu")
