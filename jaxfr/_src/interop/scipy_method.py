"""jaxfr behind SciPy's protocol for a custom method."""

import collections
import contextlib
import dataclasses
import inspect
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning

from jaxfr._src.interop.last_point import LastPoint
from jaxfr._src.interop.numpy_objective import NumpyObjective
from jaxfr._src.memetic.solver import Memetic
from jaxfr._src.minimize import minimize
from jaxfr._src.problem.box import make_box
from jaxfr._src.problem.constraint import Constraint, as_constraints, is_linear
from jaxfr._src.results.result import Result
from jaxfr._src.settings import SmallBudget, real_number, whole_number
from jaxfr._src.solver import Status
from jaxfr._src.trees import is_traced

_OPTIONS = ("solver", "key", "max_evals", "target", "progress", "max_seconds", "checkpoint", "integrality")
_SCIPY_NAMES = {"maxfun": "max_evals", "maxfev": "max_evals", "seed": "key", "rng": "key", "disp": "progress"}
_SEEDS = 2**31 - 1  # a key is drawn below this, which every NumPy generator can do on every platform

# A compiled program belongs to its objective, so finished objectives are kept for the next call.
_idle: dict[tuple[bool, int | None], list[NumpyObjective]] = collections.defaultdict(list)


def method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    maxiter: int | None = None,
    **options: Any,
) -> OptimizeResult:
    """A global search, in float64, for `scipy.optimize.minimize(..., method=jaxfr.scipy.method)`.

    `options` may hold `maxiter` and these arguments of `jaxfr.minimize`: `solver`, `key` (or `rng`, `seed`),
    `max_evals` (or `maxfun`, `maxfev`), `target`, `progress` (or `disp`), `max_seconds`,
    `checkpoint` and `integrality`. `constraints` may have any of SciPy's three forms.
    `tol` is the solver's `tolerance` or `stop.ftol`. Hessians are not used.

    >>> import numpy as np, scipy.optimize, jaxfr
    >>> def ripples(x):
    ...     return np.sum(x**2 - np.cos(9 * x))
    >>> result = scipy.optimize.minimize(ripples, [2, 2], bounds=[(-3, 3)] * 2, method=jaxfr.scipy.method)
    >>> round(result.fun, 9)
    -2.0
    """
    x0, options = np.atleast_1d(np.asarray(x0, float)), _known(options)
    options["solver"] = _with_tolerance(options.get("solver") or Memetic(), tol)
    limit = np.inf if maxiter is None else whole_number("maxiter", maxiter, least=0)
    tell, sides = _teller(callback), _sides(bounds, x0)
    last, budget = LastPoint(fun, jac, args, *sides), _budget(options.get("max_evals"))
    if np.isfinite(budget):
        options["max_evals"] = budget - last.evals if budget > last.evals else budget

    def in_iterations(result: Result) -> Result:
        """Under a small budget a step is one call, but an iteration costs a gradient at least."""
        most = int(result.nfev) // (1 if jac else 2 * x0.size + 1)
        return dataclasses.replace(result, nit=jax.device_put(np.int32(min(int(result.nit), most))))

    def watch(result: Result) -> bool:
        answer = tell(result := in_iterations(result))
        return (isinstance(answer, bool | np.bool_) and bool(answer)) or bool(result.nit >= limit)

    with jax.enable_x64(True), _objective(fun, jac, args) as objective, contextlib.ExitStack() as stack:
        make_box(*sides, x0, options.get("integrality"))  # bad input is refused even if no search is made
        start = np.clip(x0, *sides)
        options["constraints"] = [_on_host(one, start, stack) for one in as_constraints(constraints)]
        if limit == 0:
            return last.unsearched(x0, Status.MAX_ITER, budget)
        try:
            watched = callback is not None or maxiter is not None
            result = minimize(objective, *sides, x0=x0, callback=watch if watched else None, **options)
        except SmallBudget as error:
            found = last.unsearched(x0, Status.MAX_EVALS, budget)
            found.message += f" This solver needs at least {error.least + last.evals}."
            return found
        result = in_iterations(result)
        if result.status == Status.CALLBACK and result.nit >= limit:
            result = dataclasses.replace(result, status=jax.numpy.int32(Status.MAX_ITER))
        return last.with_gradient(_for_scipy(result), budget)


def _budget(max_evals: Any) -> float:
    if max_evals is None or real_number("max_evals", max_evals) == np.inf:
        return np.inf
    return whole_number("max_evals", max_evals, least=0)


def _known(options: dict[str, Any]) -> dict[str, Any]:
    options = {_SCIPY_NAMES.get(name, name): value for name, value in options.items() if value is not None}
    if unknown := sorted(set(options) - set(_OPTIONS)):
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=4)
    if isinstance(options.get("key"), np.random.RandomState):
        options["key"] = options["key"].randint(_SEEDS)
    if isinstance(options.get("key"), np.random.Generator | np.random.BitGenerator | np.random.SeedSequence):
        options["key"] = np.random.default_rng(options["key"]).integers(_SEEDS)
    return {name: value for name, value in options.items() if name in _OPTIONS}


def _with_tolerance(solver: Any, tol: float | None) -> Any:
    if tol is None:
        return solver
    if hasattr(solver, "tolerance"):
        return dataclasses.replace(solver, tolerance=tol)
    if hasattr(solver, "stop"):
        return dataclasses.replace(solver, stop=dataclasses.replace(solver.stop, ftol=tol))
    raise ValueError(f"{type(solver).__name__} has no tolerance for tol to set. Leave tol out.")


def _sides(bounds: Any, x0: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if bounds is None:
        bounds = Bounds()
    if is_traced(bounds):
        raise TypeError(
            "bounds are being traced, and scipy.optimize.minimize cannot run under jit, vmap or grad. "
            "Call jaxfr.minimize there."
        )
    try:
        if isinstance(bounds, Bounds):
            lower, upper = bounds.lb, bounds.ub
        else:
            pairs = [(-np.inf if a is None else a, np.inf if b is None else b) for a, b in bounds]
            lower, upper = ([np.asarray(end).item() for end in side] for side in zip(*pairs, strict=True))
        return np.broadcast_to(np.asarray(lower, float), x0.shape), np.broadcast_to(
            np.asarray(upper, float), x0.shape
        )
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds must be a Bounds, or a (low, high) pair for each of x0's {x0.size} entries."
        ) from None


def _teller(callback: Callable[..., Any] | None) -> Callable[[Result], Any]:
    """SciPy tells its two kinds of callback apart by the name of the parameter."""
    if callback is None:
        return lambda result: None
    with contextlib.suppress(ValueError):  # a builtin may have no signature
        if set(inspect.signature(callback).parameters) == {"intermediate_result"}:
            return lambda result: callback(intermediate_result=_for_scipy(result))
    return lambda result: callback(np.array(result.x))


@contextlib.contextmanager
def _objective(
    fun: Callable[..., Any], jac: Any, args: tuple[Any, ...], size: int | None = None
) -> Iterator[NumpyObjective]:
    idle = _idle[bool(jac), size]
    try:
        objective = idle.pop()
    except IndexError:
        objective = NumpyObjective(fun, jac, size)
    objective.args = args
    objective.fun = lambda x: fun(x, *args)
    objective.jac = (lambda x: jac(x, *args)) if callable(jac) else jac
    try:
        yield objective
    finally:
        del objective.fun, objective.jac, objective.args  # so that the user's data can be freed
        idle.append(objective)


def _on_host(constraint: Constraint, x: np.ndarray, stack: contextlib.ExitStack) -> Constraint:
    """The constraint with its function called in NumPy. One call at x tells the length of its output."""
    if is_linear(constraint):
        return constraint
    size = np.size(constraint.fun(x.copy()))
    return dataclasses.replace(
        constraint, fun=stack.enter_context(_objective(constraint.fun, None, (), size))
    )


def _for_scipy(result: Result) -> OptimizeResult:
    names = ("fun", "success", "status", "nit", "nfev", "njev")
    scalars = {name: np.asarray(getattr(result, name)).item() for name in names}
    if result.multipliers is not None:
        scalars |= {
            "maxcv": float(np.asarray(result.violation)),
            "v": [np.array(v) for v in result.multipliers],
        }
    return OptimizeResult(x=np.array(result.x), message=result.message, **scalars)
