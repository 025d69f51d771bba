"""The call: settle the user's functions, and hand the problem on."""

import dataclasses
import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxfr._src.calling.entry import entered
from jaxfr._src.calling.tracing import declared
from jaxfr._src.calling.user import UserFunction
from jaxfr._src.dispatch.eager import closed, opened
from jaxfr._src.evaluation.device import device_of
from jaxfr._src.evaluation.evaluator import Evaluator
from jaxfr._src.evaluation.keys import key_words
from jaxfr._src.evaluation.model import make_model
from jaxfr._src.noise.samples import solve_over
from jaxfr._src.options import Options
from jaxfr._src.problem.causes import Checks
from jaxfr._src.problem.constraint import check_limits, with_constraints
from jaxfr._src.problem.precision import rounded, users_precision
from jaxfr._src.results.result import Result
from jaxfr._src.results.static_leaves import with_held
from jaxfr._src.run.checkpoint import is_in_float32
from jaxfr._src.run.epilogue import Epilogue
from jaxfr._src.run.loop import Inputs, Loop
from jaxfr._src.settings import is_rate, real_number
from jaxfr._src.solver import Solver
from jaxfr._src.trees import PyTree, combine, is_staged, is_traced, partition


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
    given = Options.checked(
        x0=x0,
        starts=starts,
        args=args,
        constraints=constraints,
        integrality=integrality,
        periodic=periodic,
        solver=solver,
        key=key,
        max_evals=max_evals,
        target=target,
        has_aux=has_aux,
        stochastic=stochastic,
        samples=samples,
        chunk_size=chunk_size,
        mesh=mesh,
        progress=progress,
        callback=callback,
        max_seconds=max_seconds,
        checkpoint=checkpoint,
        engine=engine,
    )
    return minimize_with(Checks(), Epilogue(), fun, lower, upper, given)


OPTIONS: dict[str, Any] = minimize.__kwdefaults__ or {}  # which the fits take too


def minimize_with(
    checks: Checks,
    epilogue: Epilogue,
    fun: Callable[..., Any],
    lower: PyTree,
    upper: PyTree,
    given: Options,
    device: Any = None,
    then: Callable[[Result], Result] = lambda result: result,
) -> Result:
    """`minimize`, for a fit, which has made `checks` of its own on traced input, and has an `epilogue`.

    `device` is that of data which it has read already. `then` gets the result before any rounding.
    """
    watch, mesh, constraints = given.watch, given.mesh, given.constraints
    check_limits(constraints, checks)
    cause = checks.cause  # now, in the precision in which its input was given
    rates, solver_static = partition(given.solver, is_rate)
    functions = [declared(fun, given.args, given.stochastic)]
    functions += [UserFunction(f"constraints[{i}]", c.fun, given.args) for i, c in enumerate(constraints)]
    bounds = lower, upper, given.x0, given.integrality, given.periodic, given.starts
    also = rates, key_words(given.key), given.max_evals, given.target, constraints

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

        def tell(callback: Callable[[Result], Any], result: Result) -> Any:
            with users_precision():
                return callback(_returned(with_held(layout, result), widened, device))

        inputs = Inputs(box, data, rates, key, max_evals, _target(target, layout.dtype), cause)
        loop = Loop(model, solver_static, Evaluator(given.chunk_size), mesh, epilogue)
        watch = dataclasses.replace(
            watch, callback=watch.callback and functools.partial(tell, watch.callback)
        )
        result = solve_over(given.samples, loop, inputs, watch, given.engine)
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


def _target(target: Any, dtype: Any) -> Any:
    if is_traced(target):
        return jnp.reshape(target, ()).astype(jax.dtypes.canonicalize_dtype(dtype))
    with np.errstate(over="ignore"):
        return dtype.type(-np.inf if target is None else real_number("target", target))
