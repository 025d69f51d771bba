"""Measure `jaxfr.prove`, and write the tables at the end of docs/proofs.md: python -m experiments.proofs"""

import argparse
import json
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxfr
from experiments import paper, report
from experiments.designs import DESIGNS, Design

ROOT = Path(__file__).parent.parent
PAGE, HEADING = ROOT / "docs" / "proofs.md", "## Measured\n"
SMALL = 10  # coordinates: no larger design is tried


def _design(name, model, ranges, minimum, integers=()):
    """`model` returns the cost, and then the limits, which must not be positive."""
    lower, upper = np.array(ranges, float).T
    integer = np.isin(np.arange(len(lower)), integers)
    return Design(
        name, lambda x: model(*x)[0], lambda x: jnp.hstack(model(*x)[1:]), lower, upper, minimum, integer
    )


def _three_bars(outer, middle):
    stiffness = 2**0.5 * outer**2 + 2 * outer * middle
    stresses = (2**0.5 * outer + middle) / stiffness, middle / stiffness, 1 / (outer + 2**0.5 * middle)
    return 100 * (2**1.5 * outer + middle), *(stress - 1 for stress in stresses)


def _cantilever(*sides):
    return 0.0624 * sum(sides), sum(
        c / side**3 for c, side in zip((61, 37, 19, 7, 1), sides, strict=True)
    ) - 1


def _column(diameter, wall):
    stress = 2500 / (np.pi * diameter * wall)
    buckling = np.pi**2 * 0.85e6 * (diameter**2 + wall**2) / (8 * 250**2)
    return 9.82 * diameter * wall + 2 * diameter, stress - 500, stress - buckling


def _himmelblau(a, b, c, d, e):
    u = 85.334407 + 0.0056858 * b * e + 0.0006262 * a * d - 0.0022053 * c * e
    v = 80.51249 + 0.0071317 * b * e + 0.0029955 * a * b + 0.0021813 * c**2
    w = 9.300961 + 0.0047026 * c * e + 0.0012547 * a * c + 0.0019085 * c * d
    cost = 5.3578547 * c**2 + 0.8356891 * a * e + 37.293239 * a - 40792.141
    return cost, u - 92, -u, v - 110, 90 - v, w - 25, 20 - w


def _bearing(radius, recess, viscosity, flow):
    heating = 2 * (10 ** ((10.04 - jnp.log10(jnp.log10(8.122e6 * viscosity + 0.8))) / 3.55) - 560)
    friction, spread = 9336 * 0.0307 * 0.5 * flow * heating, jnp.log(radius / recess)
    film = (25 * np.pi) ** 2 * np.pi * viscosity / friction * (radius**4 - recess**4) / 2
    pressure = 6 * viscosity * flow * spread / (np.pi * film**3)
    load = np.pi * pressure * (radius**2 - recess**2) / (2 * spread)
    limits = 101000 - load, pressure - 1000, heating - 50, 0.001 - film, recess - radius
    inertia = 0.0307 / (386.4 * pressure) * flow / (2 * np.pi * radius * film)
    return (flow * pressure / 0.7 + friction) / 12, *limits, inertia - 0.001, pressure / (2 * spread) - 5000


CASES = [
    _design("three-bar truss", _three_bars, [(0, 1)] * 2, 263.895844),
    _design("tubular column", _column, [(2, 14), (0.2, 0.8)], 26.531328),
    _design("thrust bearing", _bearing, [(1, 16), (1, 16), (1e-6, 16e-6), (1, 16)], 1625.4428),
    _design("cantilever", _cantilever, [(0.01, 100)] * 5, 1.3399564),
    _design("Himmelblau's", _himmelblau, [(78, 102), (33, 45), *[(27, 45)] * 3], -30665.538),
    *(design for design in DESIGNS if len(design.lower) <= SMALL),
]


def _checked(proof, minimum):
    if proof.lower_bound > minimum:
        raise AssertionError(f"The bound {proof.lower_bound} is above the known minimum {minimum}.")
    return proof


def paper_rows():
    printed = paper.printed("tables-1-13.csv")
    for number, name in enumerate(jaxfr.problems.NAMES, 1):
        n, cells = max(int(row["n"]) for row in printed if int(row["problem"]) == number), []
        for shift in (None,) if name == "paviani" else (None, 0):
            problem, start = jaxfr.problems.get(number, n, shift=shift), time.perf_counter()
            proof = _checked(jaxfr.prove(problem.fun, problem.lower, problem.upper), problem.minimum)
            cells += [
                "yes" if proof.proved else "no",
                f"{proof.boxes:,}",
                f"{time.perf_counter() - start:.1f}",
            ]
        print(name, n, *cells, file=sys.stderr)
        yield [f"f{number} {name}", f"{n:,}", *cells, *["–"] * (6 - len(cells))]


def design_rows():
    """Each in a new process, so that the time counts the imports and all compilation."""
    for design in sorted(CASES, key=lambda design: len(design.lower)):
        start, command = time.perf_counter(), [sys.executable, "-m", __spec__.name, "--design", design.name]
        cells = json.loads(subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout)
        yield [design.name, len(design.lower), *cells, f"{time.perf_counter() - start:.1f}"]


def design_cells(design):
    options = {"constraints": jaxfr.Constraint(design.limits, upper=0), "integrality": design.integer}
    proof = _checked(
        jaxfr.prove(design.cost, design.lower, design.upper, max_seconds=20, **options), design.minimum
    )
    verdict = "yes" if proof.proved else "no: " + proof.message.removeprefix("Not proved: ").split(".")[0]
    return [verdict, f"{proof.fun:.7g}", f"{proof.lower_bound:.7g}", f"{proof.boxes:,}"]


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--design", choices=[design.name for design in CASES], help="print only this one's row"
    )
    name = parser.parse_args(arguments).design
    jax.config.update("jax_enable_x64", True)
    if name:
        return print(json.dumps(design_cells(next(design for design in CASES if design.name == name))))
    columns = ["Proved", "Boxes", "Seconds"]
    sections = [
        f"`python -m experiments.proofs` wrote this section at {report.provenance()}.\n",
        "These are the paper's problems, at the largest size that it prints. The last three\n"
        "columns are for the minimum moved to a random point. The seconds include `minimize`.\n",
        report.table(["Problem", "n", *columns, *(f"{column}, shifted" for column in columns)], paper_rows()),
        "These designs have constraints, and `max_seconds=20`. The seconds count from the start of Python.\n",
        report.table(["Design", "n", "Proved", "Best", "Lower bound", "Boxes", "Seconds"], design_rows()),
    ]
    PAGE.write_text(PAGE.read_text().partition(HEADING)[0] + HEADING + "\n".join(sections))


if __name__ == "__main__":
    main()
