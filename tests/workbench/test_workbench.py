import importlib
import json
import shutil
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxfr
from jaxfr._src.mapping import sizes
from jaxfr._src.workbench import study
from tests.helpers import QUICK, ROOT, SMALL_PBFRM, ripples

PROBLEMS = [jaxfr.problems.get("rastrigin", 2, shift=key) for key in (0, 1)]
SWEEP = {
    rate: jaxfr.PBFRM(popsize=3, generations=5, line_search=jaxfr.GeneticLineSearch(mutation_rate=rate))
    for rate in (0.0, 0.5)
}


@pytest.fixture(scope="module")
def rows():
    return jaxfr.study.run(SWEEP, PROBLEMS, keys=6)


@pytest.fixture
def ax():
    return Figure().subplots()


def test_a_sweep_compiles_once_and_its_rows_are_real_runs(rows):
    table = pd.DataFrame(rows)
    assert len(table) == 24 and (table.compile_seconds > 0).sum() == 6
    problem = PROBLEMS[1]
    alone = jaxfr.minimize(problem.fun, problem.lower, problem.upper, solver=SWEEP[0.5], key=5)
    assert (rows[-1]["fun"], rows[-1]["nfev"]) == pytest.approx((float(alone.fun), int(alone.nfev)), abs=1e-9)


def test_a_studys_rows_do_not_depend_on_the_cores(rows, monkeypatch, compilations):
    monkeypatch.setattr(sizes, "usable_cores", lambda: 5)
    again = jaxfr.study.run(SWEEP, PROBLEMS, keys=3)
    untimed = {"seconds": 0, "compile_seconds": 0, "setup": 0}
    assert [row | untimed for row in again] == [row | untimed for row in rows if row["key"] < 3]
    assert not compilations


def test_the_summary_agrees_with_pandas(rows):
    expected = pd.DataFrame(rows).groupby("solver").fun.agg(["mean", "std", "min", "max"])
    summary = pd.DataFrame(jaxfr.study.summarise(rows))
    np.testing.assert_allclose(summary[["mean", "sd", "best", "worst"]], expected)


def test_an_interrupted_study_keeps_its_rows(tmp_path, monkeypatch):
    real, calls, path = study._Batches.run, [], tmp_path / "rows.jsonl"

    def every_second_is_interrupted(*arguments):
        calls.append(arguments)
        if len(calls) % 2 == 0:
            raise KeyboardInterrupt
        return real(*arguments)

    monkeypatch.setattr(study._Batches, "run", every_second_is_interrupted)
    with pytest.warns(UserWarning, match="interrupted"):
        assert len(jaxfr.study.run(SWEEP, PROBLEMS[:1], keys=2)) == 2
    with pytest.raises(KeyboardInterrupt):
        jaxfr.study.run(SWEEP, PROBLEMS[:1], keys=2, path=path)
    assert len(pd.read_json(path, lines=True)) == 2
    assert len(jaxfr.study.run(SWEEP, PROBLEMS[:1], keys=2, path=path)) == 4 and len(calls) == 5


@pytest.mark.parametrize("wrap", [lambda fun: fun, jaxfr.scipy.from_numpy])
def test_a_changed_function_gets_new_rows(tmp_path, wrap):
    def rows_of(floor):
        problem = jaxfr.problems.Problem("mine", wrap(lambda x: x @ x + floor), -np.ones(1), 1, 0.0)
        return jaxfr.study.run([QUICK], [problem], keys=1, max_evals=2000, path=tmp_path / "rows.jsonl")

    first, second = rows_of(1.0), rows_of(2.0)
    assert [first[0]["fun"], second[0]["fun"]] == pytest.approx([1, 2], abs=1e-3)
    assert rows_of(1.0) == first


def test_a_study_of_the_first_release_resumes_whole(tmp_path, compilations):
    path = shutil.copy(ROOT / "tests" / "data" / "study-v1.jsonl", tmp_path)
    saved = [json.loads(line) for line in Path(path).read_text().splitlines()]
    problem = jaxfr.problems.get("rastrigin", 2, shift=0)
    compilations.clear()
    first, again = (jaxfr.study.run([SMALL_PBFRM, jaxfr.Memetic()], [problem], 2, path=path) for _ in "12")
    assert first == saved != again and not compilations
    assert [row | {"setup": 0} for row in again] == [row | {"setup": 0} for row in saved]


def test_a_study_does_not_overwrite_another_file(tmp_path):
    (tmp_path / "notes").write_text("precious")
    with pytest.raises(ValueError, match="does not hold the rows"):
        jaxfr.study.run(SWEEP, PROBLEMS, path=tmp_path / "notes")


def test_share_solved_rises_to_the_share(rows, ax):
    assert jaxfr.plot.share_solved(rows, ax=ax) is ax
    assert [line.get_ydata()[-1] for line in ax.lines] == [
        row["solved"] for row in jaxfr.study.summarise(rows)
    ]


def test_convergence_ends_at_the_median_and_has_a_band(ax):
    batch = jax.vmap(lambda key: jaxfr.minimize(ripples, [-4] * 9, 4, args=1.0, key=key, solver=SMALL_PBFRM))(
        np.arange(5)
    )
    assert jaxfr.plot.convergence(batch, ax=ax) is ax
    assert ax.lines[0].get_ydata()[-1] == np.median(batch.fun) and len(ax.collections) == 1


def test_a_slice_shows_each_members_path(ax):
    paths = []
    result = jaxfr.minimize(ripples, [-4] * 3, 4, args=1.0, solver=SMALL_PBFRM, callback=paths.append)
    assert jaxfr.plot.landscape(ripples, -4, 4, args=1.0, paths=paths, coordinates=(2, 0), ax=ax) is ax
    np.testing.assert_array_equal(
        [line.get_xydata()[-1] for line in ax.lines[:5]], result.population[:, [2, 0]]
    )


def test_the_line_search_plot_marks_its_lowest_point(ax):
    assert jaxfr.plot.line_search(ripples, -4, 4, [-3.0, 3.0], args=1.0, ax=ax) is ax
    tried = ax.collections[0].get_offsets()
    assert len(tried) == 630 and ax.lines[-1].get_ydata()[0] == pytest.approx(tried[:, 1].min())


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.delitem(sys.modules, "jaxfr.plot", raising=False)
    with pytest.raises(ImportError, match=r"\[plot\]"):
        importlib.import_module("jaxfr.plot")
