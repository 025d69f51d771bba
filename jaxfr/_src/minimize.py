"""The call: check the arguments, choose the engine, and run it."""

import dataclasses
import os
import types
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh

from jaxfr._src.calling.entry import entered
from jaxfr._src.calling.tracing import declared
from jaxfr._src.calling.user import UserFunction
from jaxfr._src.engine.device import device_of, on_accelerator
from jaxfr._src.engine.keys import key_words
from jaxfr._src.engine.model import make_model
from jaxfr._src.io.result import Result
from jaxfr._src.io.static_leaves import with_held
from jaxfr._src.memetic.solver import Memetic
from jaxfr._src.noise.samples import checked_samples, solve_over
from jaxfr._src.problem.causes import Checks
from jaxfr._src.problem.constraint import as_constraints, check_limits, with_constraints
from jaxfr._src.problem.precision import rounded, users_precision
from jaxfr._src.run.checkpoint import is_in_float32
from jaxfr._src.run.eager import closed, opened
from jaxfr._src.run.engines import stays_on_cpu
from jaxfr._src.run.epilogue import Epilogue
from jaxfr._src.run.loop import MOST_EVALS, Inputs, Loop
from jaxfr._src.run.slices import Watch
from jaxfr._src.settings import is_rate, real_number, whole_number
from jaxfr._src.solver import Solver
from jaxfr._src.trees import PyTree, combine, is_staged, is_traced, partition

_DEFAULT_SOLVER = Memetic()


def minimize(
    fun: Callable[..., Any],
    lower: PyTree,
    upper: PyTree = None,
    *,
    x0: PyTree = None,
    starts: PyTree = None,
    args: Any = (),
    constraints: Any = (),
    integrality: PyTree = None,
    periodic: PyTree = None,
    solver: Solver | None = None,
    key: Any = 0,
    max_evals: Any = None,
    target: Any = None,
    has_aux: bool = False,
    stochastic: bool = False,
    samples: int | None = None,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    callback: Callable[[Result], Any] | None = None,
    max_seconds: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    engine: str = "auto",
) -> Result:
    """Find the global minimum of `fun` on a box. It can be jitted, vmapped and differentiated.

    Args:
      fun: `fun(x, *args) -> scalar`, written with jax.numpy. A plain call also takes one that JAX cannot
        trace, and differentiates it by finite differences.
      lower, upper: the bounds, both required: scalars, arrays or pytrees, broadcast against each
        other and `x0`. A list or tuple of numbers is one vector. Infinite bounds need `x0`.
      x0: a guess. It joins the population, and gives x its shape when the bounds are scalars.
      starts: several guesses: like x with a leading axis, as `result.minima.x` is. All are tried.
      args: passed on to `fun`. New values never recompile.
      constraints: a list of `Constraint`, or of SciPy's constraints. `x0` need not meet them.
      integrality: a mask, which broadcasts as a bound does, of the coordinates that take whole numbers.
      periodic: a mask, likewise, of the coordinates that wrap round their range.
      solver: None is `Memetic()`.
      key: an int, a typed key or a legacy PRNGKey.
      max_evals: a cap on `result.nfev`.
      target: stop once a value is at most this. It never steers the search.
      has_aux: `fun` returns `(value, aux)`.
      stochastic: `fun` is called as `fun(x, *args, key=...)`.
      samples: minimise the mean of so many draws: by default 256, or fewer within a small budget. `fun` and
        `fun_stderr` then come from as many fresh ones.
      chunk_size: the most points of one problem evaluated at once.
      mesh: spread the evaluations over these devices.
      progress: show a progress bar.
      callback: gets the `Result` so far after each iteration; a true answer stops the run.
      max_seconds: stop after this long, not counting compilation.
      checkpoint: a file to save to as the run goes, and to resume from if it exists.
      engine: "host" runs the search in NumPy and compiles only `fun`, so that the answer comes at once.
        "kernel" compiles each member of a batch into one function, and "xla" the whole run, which takes
        longer and can run anything. "auto" picks the quickest that can be had.

    `progress`, `callback`, `max_seconds` and `checkpoint` need a call that is not being traced.

    >>> import jax.numpy as jnp, jaxfr
    >>> result = jaxfr.minimize(lambda x: jnp.sum(x**2 - jnp.cos(9 * x)), [-3, -1], [2, 4])
    >>> bool(result.success), round(float(result.fun), 4)
    (True, -2.0)
    """
    return minimize_with(Checks(), Epilogue(), **locals())


OPTIONS: dict[str, Any] = minimize.__kwdefaults__ or {}  # which the fits take too


def minimize_with(
    checks: Checks,
    epilogue: Epilogue,
    /,
    fun: Callable[..., Any],
    lower: PyTree,
    upper: PyTree,
    *,
    device: Any = None,
    then: Callable[[Result], Result] = lambda result: result,
    **options: Any,
) -> Result:
    """`minimize`, for a fit, which has made `checks` of its own on traced input, and has an `epilogue`.

    `device` is that of data which it has read already. `then` gets the result before any rounding.
    """
    given = types.SimpleNamespace(**OPTIONS | options)
    solver = _checked_solver(given.solver)
    watch = _checked_watch(given.progress, given.callback, given.max_seconds, given.checkpoint)
    mesh = _checked_mesh(given.mesh)
    samples = checked_samples(given.samples, given.stochastic)
    constraints = as_constraints(given.constraints)
    check_limits(constraints, checks)
    cause = checks.cause  # now, in the precision in which its input was given
    rates, solver_static = partition(solver, is_rate)
    chunk_size = None if given.chunk_size is None else whole_number("chunk_size", given.chunk_size)
    functions = [declared(fun, given.args, bool(given.stochastic))]
    functions += [UserFunction(f"constraints[{i}]", c.fun, given.args) for i, c in enumerate(constraints)]
    bounds = lower, upper, given.x0, given.integrality, given.periodic, given.starts
    also = rates, key_words(given.key), _budget(given.max_evals), given.target, constraints

    with entered(functions, *bounds, float32=is_in_float32(watch.checkpoint), also=also) as entry:
        (fun, *limited), layout, box, (rates, key, max_evals, target, constraints), widened = entry
        epilogue.check(layout.size)
        constraints = [dataclasses.replace(c, fun=f) for c, f in zip(constraints, limited, strict=True)]
        fun, has_aux = with_constraints(fun, constraints, given.has_aux, layout.dtype)
        model, data = make_model(
            fun, layout, (), has_aux, given.stochastic, order=2 if is_traced(box) else 1, max_evals=max_evals
        )
        device = None if mesh or is_staged() else device or device_of(data)
        data = data if device is None or is_traced(data) else jax.device_put(data, device)

        def tell(result: Result) -> Any:
            with users_precision():
                return given.callback(_returned(with_held(layout, result), widened, device))

        inputs = Inputs(box, data, rates, key, max_evals, _target(target, layout.dtype), cause)
        loop = Loop(model, solver_static, chunk_size, mesh, on_accelerator(data, mesh), epilogue)
        watch = dataclasses.replace(watch, callback=given.callback and tell)
        plain = not (mesh or is_staged() or is_traced(inputs))
        if loop.wide and plain and stays_on_cpu(given.engine, model, solver):
            with jax.default_device(cpu := jax.local_devices(backend="cpu")[0]):
                on_cpu = (
                    dataclasses.replace(loop, wide=False),
                    inputs._replace(data=jax.device_put(data, cpu)),
                )
                result = jax.device_get(solve_over(samples, *on_cpu, watch, given.engine))
            result = jax.device_put(result)
        else:
            result = solve_over(samples, loop, inputs, watch, given.engine)
        return _returned(then(with_held(layout, result)), widened, device)


def _returned(result: Result, widened: bool, device: Any) -> Result:
    """In the user's precision, and on the device of the user's data."""
    tracers, rest = partition(result, is_traced)
    if widened and tracers and not is_staged() and (seen := opened(tracers)) and all(seen.batched):
        # A cast of each tracer would compile, and one of the batch behind them does not.
        result = combine(
            closed(jax.device_get(rounded(seen.tree)), seen.sizes, tracers, device_of(seen.tree)), rest
        )
    result = rounded(result) if widened else result
    if device is None or tracers:
        return result
    arrays, rest = partition(result, lambda leaf: isinstance(leaf, jax.Array))
    return combine(jax.device_put(arrays, device), rest)


def _checked_solver(solver: Any) -> Solver:
    if solver is None:
        return _DEFAULT_SOLVER
    if isinstance(solver, type):
        raise TypeError(f"solver must be an instance: write {solver.__name__}(), with brackets.")
    if not all(callable(getattr(solver, name, None)) for name in ("init", "step", "evals")):
        raise TypeError(f"solver must have init, step and evals, as jaxfr.PBFRM() has; got {solver!r}.")
    return solver


def _checked_watch(progress: Any, callback: Any, max_seconds: Any, checkpoint: Any) -> Watch:
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the result so far; got {callback!r}.")
    if max_seconds is not None and real_number("max_seconds", max_seconds) < 0:
        raise ValueError(f"max_seconds must not be negative; got {max_seconds}.")
    if checkpoint is not None and not isinstance(checkpoint, str | os.PathLike):
        raise TypeError(f"checkpoint must be the path of a file; got {checkpoint!r}.")
    return Watch(bool(progress), callback, max_seconds, checkpoint)


def _checked_mesh(mesh: Any) -> Mesh | None:
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, as from jax.make_mesh; got {mesh!r}.")
    if mesh is None or not jax.sharding.get_abstract_mesh().empty:
        return mesh
    # Explicit axes can only be differentiated inside jax.set_mesh, and here they make no difference.
    return Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,) * len(mesh.axis_names))


def _budget(max_evals: Any) -> Any:
    if is_traced(max_evals):
        return jnp.minimum(jnp.reshape(max_evals, ()), MOST_EVALS - 127).astype(jnp.int32)  # exact in float32
    if max_evals is None or real_number("max_evals", max_evals) >= MOST_EVALS:
        return np.int32(MOST_EVALS)
    return np.int32(whole_number("max_evals", max_evals, least=0))


def _target(target: Any, dtype: Any) -> Any:
    if is_traced(target):
        return jnp.reshape(target, ()).astype(jax.dtypes.canonicalize_dtype(dtype))
    with np.errstate(over="ignore"):
        return dtype.type(-np.inf if target is None else real_number("target", target))
