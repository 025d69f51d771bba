"""Solvers × problems × keys, as tidy rows."""

import itertools
import json
import re
import time
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxfr._src.calling.fingerprint import digest, fingerprint
from jaxfr._src.calling.tracing import trace, values_inside
from jaxfr._src.mapping.answers import Answers
from jaxfr._src.mapping.batch import Batch
from jaxfr._src.mapping.program import Program, outside_any_mesh
from jaxfr._src.mapping.sizes import default_block_size, local_devices
from jaxfr._src.mapping.threads import run_blocks
from jaxfr._src.minimize import minimize
from jaxfr._src.paper.problems import Problem
from jaxfr._src.problem.box import make_box
from jaxfr._src.results.result import Result
from jaxfr._src.results.storage import FilePath, check_writable, replacing
from jaxfr._src.settings import is_rate, whole_number
from jaxfr._src.solver import Solver, Status
from jaxfr._src.trees import combine, is_data, is_numeric, partition

Row = dict[str, Any]
PROBES = 16  # points at which a host function is known again: few beside the evaluations of any run


def run(
    solvers: Mapping[Any, Solver] | Sequence[Solver],
    problems: Iterable[Problem],
    keys: int = 30,
    *,
    tolerance: float = 1e-4,
    stop_at_target: bool = False,
    max_evals: int | None = None,
    stochastic: bool = False,
    chunk_size: int | None = None,
    path: FilePath | None = None,
) -> list[Row]:
    """Run every solver on every problem, with the keys 0 … `keys` − 1, on every core.

    Solvers that differ only in their rates share one compilation.

    Args:
      solvers: by label; in a list they are labelled by their class.
      problems: from `jaxfr.problems.get`, or your own `Problem`s.
      keys: how many runs each pair gets.
      tolerance: a run is solved if it ends within this of the problem's minimum. If that is not known,
        the best that any of the solvers found stands in for it.
      stop_at_target: end a run as soon as it is solved.
      max_evals, stochastic, chunk_size: as for `minimize`.
      path: a JSON Lines file that gains each pair's rows as it finishes. The same call later skips
        those pairs, unless a problem's function has changed. Without it, Ctrl-C returns the
        finished rows, with a warning.

    Returns:
      A dict for each run, which `pandas.DataFrame` reads: `solver`, `problem`, `dim`, `key`, `fun`,
      `solved`, `status`, `nit`, `nfev`, `njev`, `cost`, `cost_to_solve` (None if it was not),
      `seconds` (its share of the batch), `compile_seconds` (the batch's), `setup` (a digest) and
      `history` (pairs of a cost and the best value then).

    >>> import jaxfr
    >>> rows = jaxfr.study.run([jaxfr.PBFRM()], [jaxfr.problems.get("sphere", 2)], keys=3)
    >>> [(row["solver"], row["runs"], row["solved"]) for row in jaxfr.study.summarise(rows)]
    [('PBFRM', 3, 1.0)]
    """
    labelled, problems, keys = _labelled(solvers), list(problems), whole_number("keys", keys)
    if not all(isinstance(problem, Problem) for problem in problems):
        raise TypeError("problems must hold Problem objects, as from jaxfr.problems.get.")
    if stop_at_target and (unknown := [problem.name for problem in problems if problem.minimum is None]):
        raise ValueError(f"stop_at_target needs a known minimum, and the problem {unknown[0]!r} has none.")
    options = {"max_evals": max_evals, "stochastic": stochastic, "chunk_size": chunk_size}
    stored, batches, rows = _read(path), _Batches(keys, options), []
    unknowns: dict[Problem, list[Row]] = {}  # the runs on each problem whose minimum is not known
    try:
        for problem, (label, solver) in itertools.product(problems, labelled.items()):
            goal = None if problem.minimum is None else problem.minimum + tolerance
            settings = _digest(label, solver, problem, goal, [keys, stop_at_target, max_evals, stochastic])
            setup = _digest(settings, _function(problem, stochastic))
            # The first release saved no digest of the function. Its rows are taken as this one's from now on.
            found = [row for row in stored if row["setup"] in (setup, settings)]
            if any(row["setup"] == settings for row in found):
                stored = [row | {"setup": setup} if row["setup"] == settings else row for row in stored]
                _write(path, stored)
            if not found:
                result, times = batches.run(solver, problem, goal if stop_at_target else -np.inf)
                dim = sum(leaf[0].size for leaf in jax.tree.leaves(result.x))
                names = {"solver": label, "problem": problem.name, "dim": dim}
                found = [{**names, **_outcome(result, key), **times, "setup": setup} for key in range(keys)]
                _judge(found, -np.inf if goal is None else goal)
                stored += found
                _write(path, stored)
            rows += found
            if goal is None:
                rivals = unknowns.setdefault(problem, [])
                rivals += found
                _judge(rivals, min(row["fun"] for row in rivals) + tolerance)
                _write(path, stored)
    except KeyboardInterrupt:
        if path is not None:
            raise
        warnings.warn(f"The study was interrupted; these are its {len(rows)} finished rows.", stacklevel=2)
    return rows


def summarise(rows: Iterable[Row]) -> list[Row]:
    """The paper's statistics, a dict for each solver, problem and dim.

    They are `runs`, the share `solved`, the `mean`, `sd`, `best` and `worst` value, the mean
    `nfev`, `cost` and `seconds` of a run, and `compile_seconds`.
    """
    groups: dict[Any, list[Row]] = {}
    for row in rows:
        groups.setdefault((row["solver"], row["problem"], row["dim"]), []).append(row)
    summary = []
    for (solver, problem, dim), group in groups.items():
        values = np.array([row["fun"] for row in group], float)
        mean = {name: float(np.mean([row[name] for row in group])) for name in _AVERAGED}
        spread = float(values.std(ddof=1)) if len(group) > 1 and np.isfinite(values).all() else np.nan
        summary.append(
            {
                "solver": solver,
                "problem": problem,
                "dim": dim,
                "runs": len(group),
                "solved": mean.pop("solved"),
                "mean": float(values.mean()),
                "sd": spread,
                "best": float(values.min()),
                "worst": float(values.max()),
                **mean,
            }
        )
    return summary


_AVERAGED = ("solved", "nfev", "cost", "seconds", "compile_seconds")


class _Batches:
    """Compiles ahead of each run, so that the two times can be told apart."""

    def __init__(self, keys: int, options: dict[str, Any]) -> None:
        self._keys, self._options = Batch((np.arange(keys),)), options
        self._programs: dict[Any, Program] = {}

    def run(self, solver: Solver, problem: Problem, target: Any) -> tuple[Result, dict[str, float]]:
        """`jaxfr.map` over the keys, in its two steps. Pairs that share a program are traced only once."""
        rates, solver_rest = partition(solver, is_rate)
        data, fun_rest = partition(problem.fun, is_data)
        bounds = problem.lower, problem.upper

        def solve(rates: list[Any], data: list[Any], target: jax.Array, key: jax.Array) -> Result:
            fun, options = combine(data, fun_rest), {**self._options, "solver": combine(rates, solver_rest)}
            return minimize(fun, *bounds, key=key, target=target, **options)

        inputs, compile_seconds = (rates, data, float(target)), 0.0
        signature = solver_rest, fun_rest, _digest(bounds), tuple(map(jax.typeof, jax.tree.leaves(inputs)))
        with outside_any_mesh():
            if signature not in self._programs:
                began, devices = time.perf_counter(), local_devices(None)
                program = Program(solve, self._keys, default_block_size(self._keys, devices), devices, inputs)
                program.compile()
                self._programs[signature], compile_seconds = program, time.perf_counter() - began
            program, began = self._programs[signature], time.perf_counter()
            program.share(inputs)
            answers = Answers(program, self._keys.count)
            run_blocks(program, self._keys, answers, range(answers.blocks))
        seconds = (time.perf_counter() - began) / answers.count
        return answers.tree(), {"seconds": seconds, "compile_seconds": compile_seconds}


def _labelled(solvers: Any) -> dict[Any, Solver]:
    if isinstance(solvers, Mapping):
        return {
            label if isinstance(label, str | int | float) else str(label): s for label, s in solvers.items()
        }
    if not isinstance(solvers, Sequence):
        raise TypeError(f"solvers must be a list of solvers, or a dict of them by label; got {solvers!r}.")
    labelled = {type(solver).__name__: solver for solver in solvers}
    if len(labelled) < len(solvers):
        raise ValueError("Two solvers are of one class. Pass a dict, to give each a label.")
    return labelled


def _outcome(result: Result, key: int) -> Row:
    history, fun = result.history, float(result.fun[key])
    costs, values = history.nfev[key] + 2 * history.njev[key].astype(np.int64), history.fun[key]
    changes = np.append(True, values[1:] != values[:-1])
    counts = {name: int(getattr(result, name)[key]) for name in ("nit", "nfev", "njev")}
    return {
        "key": key,
        "fun": fun,
        "solved": False,
        "status": Status(int(result.status[key])).name,
        **counts,
        "cost": counts["nfev"] + 2 * counts["njev"],
        "cost_to_solve": None,
        "history": [
            list(pair) for pair in zip(costs[changes].tolist(), values[changes].tolist(), strict=True)
        ],
    }


def _judge(rows: list[Row], goal: float) -> None:
    for row in rows:
        row["solved"] = bool(row["fun"] <= goal < np.inf)
        first = next((cost for cost, value in row["history"] if value <= goal), row["cost"])
        row["cost_to_solve"] = first if row["solved"] else None


def _function(problem: Problem, stochastic: bool) -> str:
    """A digest of what the problem's function computes. A host callback shows that only in its values."""
    layout, box = make_box(problem.lower, problem.upper, None)
    found = trace(problem.fun, layout, (), False, stochastic)
    code = fingerprint(found.closed.jaxpr, found.closed.consts)
    return code.digest(found.numbers, values_inside(found, box, PROBES) if code.calls_back else None)


def _digest(*things: Any) -> str:
    """Of settings, and the same in every process: arrays go in whole, and addresses are left out."""
    parts = []
    for thing in things:
        leaves, structure = jax.tree.flatten(vars(thing) if isinstance(thing, Problem) else thing)
        parts += [
            np.asarray(part).tobytes() if is_numeric(part) else re.sub(r" at 0x\w+", "", repr(part)).encode()
            for part in (structure, *leaves)
        ]
    return digest(parts)[:16]


def _read(path: FilePath | None) -> list[Row]:
    if path is None:
        return []
    check_writable(path)
    try:
        rows = [json.loads(line) for line in Path(path).read_text().splitlines() if line.strip()]
    except FileNotFoundError:
        return []
    except ValueError:
        rows = [None]
    if not all(isinstance(row, dict) and "setup" in row for row in rows):
        raise ValueError(f"{path} does not hold the rows of a study. Choose a new path.")
    return rows


def _write(path: FilePath | None, rows: list[Row]) -> None:
    if path is not None:
        with replacing(path) as file:
            file.writelines(json.dumps(row).encode() + b"\n" for row in rows)
