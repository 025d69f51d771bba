"""The `jaxfr` command."""

import argparse
import importlib.util
import json
import math
import re
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

import jax
import numpy as np

import jaxfr
from jaxfr._src.results.storage import check_writable

SOLVERS = {
    name.lower(): name
    for name in ("Memetic", "Multistart", "PBFRM", "FletcherReeves", "SteepestDescent", "HXNUMGA")
}
RESULT_FIELDS = ("x", "fun", "success", "status", "nit", "nfev", "njev", "bad_grads")
PROOF_FIELDS = ("x", "fun", "proved", "lower_bound", "boxes")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        # argparse would take -1e3 and -inf for options.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf)", re.IGNORECASE)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxfr: {message}\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxfr", description="Find the global minimum of a function on a box.")
    parser.add_argument("--version", action="version", version=f"jaxfr {jaxfr.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("problems", help="list the built-in problems")
    add = commands.add_parser("solve", help="minimise a built-in problem, or your own").add_argument
    add("problem", help="a built-in name or number, or FILE.py:FUNCTION")
    add("--dim", type=int, help="the number of coordinates (built-in problems: 10)")
    add("--lower", type=float, nargs="+", metavar="X", help="one bound for each coordinate, or one for all")
    add("--upper", type=float, nargs="+", metavar="X")
    add("--x0", type=float, nargs="+", metavar="X", help="a guess; needed with an infinite bound")
    add("--solver", default="Memetic", help=f"{', '.join(SOLVERS.values())} (default: Memetic)")
    add("--key", type=int, default=0, help="the random seed")
    add("--max-evals", type=float, metavar="N", help="a cap on the evaluations")
    add("--prove", action="store_true", help="also prove that the minimum is global")
    add("--tolerance", type=float, metavar="SHARE", help="of |f|, for --prove (default: 1e-4)")
    add("--max-seconds", type=float, metavar="S", help="a time limit (default: none, or 60 for --prove)")
    add("--json", action="store_true", help="print the result's fields as JSON")
    add("--plot", metavar="FILE", help="write a convergence plot")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 0, or 1 for a run that found no finite value or no proof, or 2 for a mistake."""
    options = _parser().parse_args(arguments)
    try:
        with jax.enable_x64(True):
            if options.command == "problems":
                return _list_problems()
            return _prove(options) if options.prove else _solve(options)
    except KeyboardInterrupt:
        print("jaxfr: interrupted", file=sys.stderr)
        return 130
    except Exception as error:  # the user's own file can raise anything
        kind = (
            ""
            if isinstance(error, ValueError | TypeError | OSError | ImportError)
            else f"{type(error).__name__}: "
        )
        print(f"jaxfr: {kind}{str(error).strip().partition(chr(10))[0]}", file=sys.stderr)
        return 2


def _list_problems() -> int:
    print(f"{'':3} {'name':16} {'box (dim 10)':16} minimum")
    for number, name in enumerate(jaxfr.problems.NAMES, 1):
        problem = jaxfr.problems.get(name)
        box = f"[{problem.lower[0]:.4g}, {problem.upper[0]:.4g}]"
        print(f"{number:3} {name:16} {box:16} {problem.minimum:.7g}")
    return 0


def _solve(options: argparse.Namespace) -> int:
    if options.tolerance is not None:
        raise ValueError("--tolerance is that of a proof, so it needs --prove.")
    solver = SOLVERS.get(re.sub("[-_]", "", options.solver.lower()))
    if solver is None:
        raise ValueError(f"There is no solver {options.solver!r}. Choose {', '.join(SOLVERS.values())}.")
    fun, lower, upper, x0 = _task(options)
    save_plot = _plotter(options.plot) if options.plot else None
    result = jaxfr.minimize(
        fun,
        lower,
        upper,
        x0=x0,
        solver=getattr(jaxfr, solver)(),
        key=options.key,
        max_evals=options.max_evals,
        max_seconds=options.max_seconds,
        progress=sys.stderr.isatty(),
    )
    print(_as_json(result, RESULT_FIELDS) if options.json else result)
    if save_plot:
        save_plot(result)
    return 0 if math.isfinite(result.fun) else 1


def _prove(options: argparse.Namespace) -> int:
    plain = _parser().parse_args(["solve", options.problem])
    for name in ("solver", "key", "max_evals", "plot"):
        if vars(options)[name] != vars(plain)[name]:
            raise ValueError(f"--{name.replace('_', '-')} cannot be used with --prove.")
    fun, lower, upper, x0 = _task(options)
    given = {name: vars(options)[name] for name in ("tolerance", "max_seconds")}
    limits = {name: value for name, value in given.items() if value is not None}
    proof = jaxfr.prove(fun, lower, upper, x0=x0, progress=sys.stderr.isatty(), **limits)
    print(_as_json(proof, PROOF_FIELDS) if options.json else proof)
    return 0 if proof.proved else 1


def _task(options: argparse.Namespace) -> tuple[Callable[..., Any], Any, Any, Any]:
    """The function, its bounds and the guess."""
    if options.dim is not None and options.dim < 1:
        raise ValueError(f"--dim must be at least 1; got {options.dim}.")
    vectors = {name: vars(options)[name] for name in ("lower", "upper", "x0") if vars(options)[name]}
    dim = options.dim or max(map(len, vectors.values()), default=1)
    if ":" in options.problem or options.problem.endswith(".py"):
        if not (options.lower and options.upper):
            raise ValueError("Your own function needs --lower and --upper.")
        fun = _load_function(options.problem)
    else:
        dim = options.dim or (dim if dim > 1 else 10)
        problem = jaxfr.problems.get(options.problem, dim)
        fun, vectors = problem.fun, {"lower": problem.lower, "upper": problem.upper, **vectors}
    for name, vector in vectors.items():
        if len(vector) not in (1, dim):
            raise ValueError(f"--{name} has {len(vector)} numbers for {dim} coordinates. Give {dim}, or one.")
        vectors[name] = np.broadcast_to(vector, dim)
    return fun, vectors["lower"], vectors["upper"], vectors.get("x0")


def _load_function(reference: str) -> Callable[..., Any]:
    file, _, name = reference.rpartition(":")
    if not (file.endswith(".py") and name):
        raise ValueError(f"Name the file and the function, as in model.py:loss; got {reference!r}.")
    spec = importlib.util.spec_from_file_location("_jaxfr_model", file)
    if not Path(file).is_file() or spec is None or spec.loader is None:
        raise FileNotFoundError(f"There is no file {file}.")
    sys.path.insert(0, str(Path(file).resolve().parent))  # it may import its neighbours
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    if not callable(getattr(module, name, None)):
        raise ValueError(f"{file} has no function {name!r}.")
    return getattr(module, name)


def _plotter(file: str) -> Callable[[jaxfr.Result], None]:
    """Whatever could stop the plot is found now, before the run."""
    convergence = jaxfr.plot.convergence
    from matplotlib.figure import Figure

    figure = Figure(layout="constrained")
    formats = figure.canvas.get_supported_filetypes()
    if Path(file).suffix[1:].lower() not in formats:
        raise ValueError(f"--plot needs a file ending in one of {', '.join(formats)}; got {file!r}.")
    check_writable(file)

    def save(result: jaxfr.Result) -> None:
        convergence(result, ax=figure.subplots())
        figure.savefig(file, dpi=150)

    return save


def _as_json(result: Any, names: Sequence[str]) -> str:
    """Strict JSON, so a value that is not finite becomes null."""

    def plain(value: Any) -> Any:
        if isinstance(value, list):
            return [plain(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    fields = {name: plain(np.asarray(getattr(result, name)).tolist()) for name in names}
    return json.dumps({**fields, "message": result.message})
