"""Rebuild the paper's Tables 1–14: python -m experiments.paper [--quick].

Finished rows are kept in the output folder, so an interrupted run carries on.
The figures in printed/ are those of Bhunia, Pal and Chattopadhyay (2015), misprints included.
"""

import argparse
import csv
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy import stats

import jaxfr
from experiments.report import OUT, provenance, publish, table

SOLVED = 1e-4
PRINTED_ZERO = 5e-6  # the paper prints five decimals, so a run stops once its error rounds to 0
DEFAULT_RUNS = 5
FAIR_BUDGET = 200_000
POLYNOMIALS = (3, 7, 8, 9, 10, 11)  # with no trigonometry, they are several times cheaper


def printed(name: str) -> list[dict[str, str]]:
    with open(Path(__file__).parent / "printed" / name) as file:
        return list(csv.DictReader(file))


def effort(number: int, dim: int, solver: jaxfr.PBFRM) -> tuple[int, int | None]:
    """(runs, max_evals): 30 runs with no cap, unless those could take over two minutes."""
    evals = 2 * solver.popsize * (solver.line_search.evals + 1)
    seconds = evals * (dim + 10) * (4e-9 if number in POLYNOMIALS else 16e-9)  # an iteration, roughly
    if 30 * 200 * seconds <= 120:
        return 30, None
    return 5, evals * max(3, round(2 / seconds))


def rebuilt_row(row: dict[str, str], folder: Path, most_runs: int) -> Iterator[list[Any]]:
    number, dim = int(row["problem"]), int(row["n"])
    figures = [row[name] for name in ("mean", "sd", "best", "worst", "evaluations", "cpu_seconds")]
    yield [dim, f"printed (popsize {row['popsize']}, m_gen {row['generations']})", "", *figures, ""]
    problem, sizes = jaxfr.problems.get(number, dim), (int(row["popsize"]), int(row["generations"]))
    solvers = {f"PBFRM {init}": jaxfr.PBFRM(*sizes, init) for init in ("uniform", "diagonal")}
    for label, solver in solvers.items():
        runs, cap = effort(number, dim, solver)
        options = {"tolerance": PRINTED_ZERO, "stop_at_target": True, "path": folder / f"f{number}.jsonl"}
        rows = jaxfr.study.run({label: solver}, [problem], min(runs, most_runs), max_evals=cap, **options)
        (found,) = jaxfr.study.summarise(rows)
        solved = f"{sum(run['fun'] <= problem.minimum + SOLVED for run in rows)}/{len(rows)}"
        values = [f"{found[name]:.5f}" for name in ("mean", "sd", "best", "worst")]
        yield [dim, label, solved, *values, found["nfev"], found["seconds"], f"{cap:,}" if cap else ""]


def default_rows(rows: list[dict[str, str]], runs: int) -> Iterator[list[Any]]:
    """The default solver on the printed problems and sizes. Those of one size share a compilation."""
    for dim in sorted({int(row["n"]) for row in rows}):
        problems = [jaxfr.problems.get(row["problem"], dim) for row in rows if int(row["n"]) == dim]

        @jax.jit
        def solve(
            index: int, lower: Any, upper: Any, target: float, key: int, problems: Any = problems
        ) -> Any:
            def fun(x: jax.Array) -> jax.Array:
                return jax.lax.switch(index, [problem.fun for problem in problems], x)

            result = jaxfr.minimize(fun, lower, upper, target=target, key=key)
            return result.fun, result.nfev

        for i, problem in enumerate(problems):
            limits = problem.lower, problem.upper, problem.minimum + PRINTED_ZERO
            values, counts = np.array([solve(i, *limits, key) for key in range(runs)]).T
            yield [problem.name, dim, f"{np.sum(values <= problem.minimum + SOLVED)}/{runs}", counts.mean()]


def fair_row(number: int, shift: int | None, folder: Path, runs: int) -> list[Any]:
    """Both methods at one n and one budget, with a Mann-Whitney test on the final errors."""
    problem = jaxfr.problems.get(number, 10 if number == 12 else 30, shift=shift)
    solvers = {"rival": jaxfr.HXNUMGA(), "uniform": jaxfr.PBFRM(), "diagonal": jaxfr.PBFRM(init="diagonal")}
    options = {"tolerance": PRINTED_ZERO, "stop_at_target": True, "path": folder / f"f{number}.jsonl"}
    rows = jaxfr.study.run(solvers, [problem], runs, max_evals=FAIR_BUDGET, **options)
    errors, cells = {}, [f"f{number}", "plain" if shift is None else "shifted"]
    for label in solvers:
        mine = [row for row in rows if row["solver"] == label]
        errors[label] = np.maximum([row["fun"] - problem.minimum for row in mine], PRINTED_ZERO)
        cells.append(f"{np.median(errors[label]):.2g} ({np.mean([row['cost'] for row in mine]) / 1000:.0f}k)")
        if label != "rival":
            cells.append(_verdict(errors[label], errors["rival"]))
    return cells


def _verdict(mine: np.ndarray, rivals: np.ndarray) -> str:
    if np.ptp([*mine, *rivals]) == 0:
        return "tie"
    test = stats.mannwhitneyu(mine, rivals)
    word = (
        "tie"
        if test.pvalue >= 0.01
        else "better"
        if test.statistic < len(mine) * len(rivals) / 2
        else "worse"
    )
    return f"{word} (p={test.pvalue:.1g})"


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="three runs of the smallest row of Table 2")
    parser.add_argument("--tables", type=int, nargs="+", default=range(1, 14), help="problem numbers")
    parser.add_argument("--default", action="store_true", help="run the default solver on these rows")
    parser.add_argument("--out", type=Path, default=OUT / "paper")
    options = parser.parse_args(arguments)
    options.out.mkdir(parents=True, exist_ok=True)
    numbers, runs = ([2], 3) if options.quick else (options.tables, 30)
    if options.default:
        rows = [row for row in printed("tables-1-13.csv") if int(row["problem"]) in numbers]
        lines = sorted(default_rows(rows, DEFAULT_RUNS), key=lambda line: jaxfr.problems.NAMES.index(line[0]))
        return publish(options.out / "default.md", table(["problem", "n", "solved", "evaluations"], lines))

    parts = [
        "# The paper's tables, rebuilt\n",
        f"Written by `make paper` at {provenance()}. [The paper](paper.md) says how to read them.\n",
    ]
    header = ["n", "source", "solved", "mean", "SD", "best", "worst", "evaluations", "seconds", "cap"]
    for number in numbers:
        rows = [row for row in printed("tables-1-13.csv") if int(row["problem"]) == number]
        lines = [
            line
            for row in rows[: 1 if options.quick else None]
            for line in rebuilt_row(row, options.out, runs)
        ]
        parts += [f"## Table {number}: {jaxfr.problems.NAMES[number - 1]}\n", table(header, lines)]
        jax.clear_caches()
    comparison = printed("table-14.csv")
    parts += [
        "## Table 14, as printed\n",
        table(list(comparison[0]), [list(row.values()) for row in comparison]),
    ]
    fair = [
        fair_row(k, shift, options.out, runs) for k in numbers for shift in (None, 0) if (k, shift) != (12, 0)
    ]
    header = [
        "problem",
        "optimum",
        "HXNUMGA",
        "PBFRM uniform",
        "against HXNUMGA",
        "PBFRM diagonal",
        "against HXNUMGA",
    ]
    parts += [
        "## Table 14, made fair\n",
        f"n=30 (f12: 10), {runs} runs, at most {FAIR_BUDGET:,} evaluations. "
        f"Cells give the median error and the mean cost. Errors under {PRINTED_ZERO:g} count as equal; "
        "a verdict needs p < 0.01 in a Mann-Whitney test.\n",
        table(header, fair),
    ]
    publish(options.out / "paper-tables.md", "\n".join(parts))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
