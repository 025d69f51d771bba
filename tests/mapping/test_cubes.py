"""Cubes in and maps out, and batches as tables."""

import h5py
import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxfr
import jaxfr.plot
from jaxfr._src.mapping import batch
from tests.helpers import MULTISTART, ROOT, SMALL_PBFRM, ripples

matplotlib.use("Agg")
RNG = np.random.default_rng(0)
CUBE, MASK = RNG.random((4, 5, 3, 6)), RNG.random((4, 5, 3)) < 0.4


def summary(row):
    return {"total": row.sum(), "ends": row[::5], "place": row.argmax(), "rises": row[1] > row[0]}


def assert_summarises(found, cube, mask):
    for name, fill in {"total": np.nan, "ends": np.nan, "place": 0, "rises": False}.items():
        wanted = np.array(jnp.apply_along_axis(lambda row, name=name: summary(row)[name], -1, cube))
        wanted[~mask] = fill
        np.testing.assert_allclose(np.asarray(found[name]), wanted, strict=True)


@pytest.mark.parametrize(
    "mask", [None, MASK, MASK.astype(int), MASK & False], ids=["all", "some", "ones", "none"]
)
@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, jnp.asarray, xr.DataArray])
def test_results_have_the_shape_of_the_members(form, mask):
    found = jaxfr.map(summary, form(CUBE), over=3, where=mask, block_size=7)
    assert_summarises(found, CUBE, np.ones_like(MASK) if mask is None else mask.astype(bool))


def test_a_cube_on_disk_is_read_in_parts(tmp_path, monkeypatch):
    sizes, usual = [], h5py.Dataset.__getitem__
    monkeypatch.setattr(batch, "MOST_BYTES", 8 * CUBE[0, 0, 0].nbytes)
    monkeypatch.setattr(
        h5py.Dataset, "__getitem__", lambda *given: sizes.append((a := usual(*given)).size) or a
    )
    with h5py.File(tmp_path / "cube.h5", "w") as file:
        found = jaxfr.map(summary, file.create_dataset("cube", data=CUBE), over=3, where=MASK)
    assert_summarises(found, CUBE, MASK)
    assert max(sizes) <= 8 * CUBE.shape[-1]


def test_a_skipped_member_costs_nothing():
    seen = []

    def noted(row):
        jax.debug.callback(lambda row: seen.append(row[0].item()), row)
        return row[0]

    jaxfr.map(noted, CUBE, over=3, where=MASK)
    assert sorted(seen) == sorted(CUBE[MASK][:, 0])


@pytest.mark.parametrize(
    "stored", [lambda stack: stack, lambda stack: stack.chunk(y=2)], ids=["memory", "dask"]
)
def test_an_xarray_goes_by_names_and_keeps_its_coordinates(stored):
    coords = {"y": [0.5, 1, 2, 4], "x": np.arange(5) + 10, "time": np.arange(6)}
    stack = xr.DataArray(CUBE[:, :, 0], coords, ("y", "x", "time")).transpose("time", "x", "y")
    mask = xr.DataArray(MASK[:, :, 0].T, dims=("x", "y"))
    found = jaxfr.map(summary, stored(stack), over=("y", "x"), where=mask, block_size=3)
    assert_summarises(found, CUBE[:, :, 0], MASK[:, :, 0])
    assert found["ends"].dims[:2] == ("y", "x") and found["total"].y.values.tolist() == coords["y"]
    assert [ax.get_title() for ax in jaxfr.plot.maps(found)] == ["place", "rises", "total"]
    with pytest.raises(ValueError, match="other coordinates along 'y'"):
        jaxfr.map(summary, stack, over=("y", "x"), where=mask.assign_coords(y=coords["y"][::-1]))


@pytest.mark.parametrize(
    ("cube", "options", "cause"),
    [
        (CUBE, {"over": 5}, "over counts 5 axes"),
        (CUBE, {"over": 0}, "over must be"),
        (CUBE, {"over": 2, "where": MASK}, r"where has the shape \(4, 5, 3\)"),
        (CUBE, {"over": 3, "where": 2 * MASK}, "only True and False"),
        (xr.DataArray(CUBE), {"over": ("dim_0", "z")}, "over names 'z'"),
    ],
)
def test_bad_axes_and_masks_are_named(cube, options, cause):
    with pytest.raises(ValueError, match=cause):
        jaxfr.map(summary, cube, **options)


def test_a_checkpoint_of_another_mask_is_refused_and_left(tmp_path):
    path, same = tmp_path / "maps", np.ones_like(CUBE)
    for _ in range(2):
        assert_summarises(jaxfr.map(summary, same, over=3, where=MASK, checkpoint=path), same, MASK)
    saved = path.read_bytes()
    with pytest.raises(ValueError, match="mask"):
        jaxfr.map(summary, same, over=3, where=MASK[::-1], checkpoint=path)
    assert path.read_bytes() == saved


def test_a_batch_of_fits_is_a_table_and_a_fit_with_no_data_has_no_x():
    t, rates = np.arange(6.0), np.linspace(0.2, 1, 6).reshape(2, 3)
    cube = RNG.normal(np.exp(-rates[..., None] * t), 0.001)
    cube[1, 2] = np.nan

    def solve(y):
        def decay(t, rate, fun):
            return fun * jnp.exp(-rate * t), {"halves": jnp.log(2) / rate * jnp.arange(1, 3)}

        return jaxfr.curve_fit(decay, t, y, 0, 5, nan_policy="omit", has_aux=True, solver=MULTISTART)

    results = jaxfr.map(solve, cube, over=2)
    table = pd.DataFrame(results.columns())
    assert list(table)[:4] == ["rate", "rate_stderr", "rate_at_bound", "x.fun"] and "aux.halves[1]" in table
    np.testing.assert_allclose(table["rate"], np.append(rates.ravel()[:-1], np.nan), atol=0.01)
    assert table["success"].tolist() == [True] * 5 + [False]
    assert pd.DataFrame(results[0, 1].columns()).equals(table[1:2].reset_index(drop=True))


def test_maps_leave_gaps_blank_and_name_what_they_cannot_draw():
    (ax,) = jaxfr.plot.maps({"rate": np.where(MASK[..., 0], CUBE[..., 0, 0], np.nan), "cube": CUBE})
    assert (ax.images[0].get_array().mask == ~MASK[..., 0]).all() and ax.images[0].colorbar
    with pytest.raises(ValueError, match="no 2-D array"):
        jaxfr.plot.maps(CUBE)


SOLVERS = {
    "quick": jaxfr.PBFRM(popsize=2, generations=1, stop=jaxfr.Stopping(max_iter=2)),
    "slow": SMALL_PBFRM,
}
OWN = jaxfr.problems.Problem("own", lambda x: 7 + ripples(x, 1.0), [-4, -4], [4, 4])


def test_a_problem_with_no_known_minimum_is_judged_by_the_best_run(tmp_path):
    rows = jaxfr.study.run(SOLVERS, [OWN], keys=3, path=tmp_path / "rows")
    best = min(row["fun"] for row in rows)
    assert [row["solved"] for row in rows] == [row["fun"] <= best + 1e-4 for row in rows]
    assert not any(row["solved"] for row in rows[:3]) and any(row["cost_to_solve"] for row in rows[3:])
    assert jaxfr.study.run(SOLVERS, [OWN], keys=3, path=tmp_path / "rows") == rows
    ax = jaxfr.plot.convergence(pd.DataFrame(rows))
    assert [line.get_label() for line in ax.lines] == list(SOLVERS) and len(ax.collections) == 2
    with pytest.raises(ValueError, match="needs a known minimum"):
        jaxfr.study.run(SOLVERS, [OWN], stop_at_target=True)


@pytest.mark.parametrize("version", [1, 2])
def test_the_rows_of_each_version_can_be_drawn(version):
    rows = pd.read_json(ROOT / "tests" / "data" / f"study-v{version}.jsonl", lines=True)
    assert len(jaxfr.plot.convergence(rows).lines) == rows["solver"].nunique()


@pytest.mark.parametrize("kept", [0, 2])
def test_the_message_counts_no_skipped_member_as_solved(kept):
    t, mask = np.arange(4.0), np.arange(6).reshape(2, 3) < kept
    cube = np.broadcast_to(2 * t + np.cos(9 * t), (2, 3, 4))
    fits = jaxfr.map(lambda y: jaxfr.curve_fit(lambda t, a: a * t, t, y, 0, 9), cube, over=2, where=mask)
    assert fits.message.startswith(f"The mask left out {6 - kept} of 6.") and "NaN" not in fits.message
    assert ("2 of 2: " in fits.message) == bool(kept)


@pytest.mark.parametrize("call", [jaxfr.least_squares, jaxfr.likelihood_fit])
def test_a_fit_that_closes_over_missing_data_has_no_x(call):
    rows = np.array([[1.0, 3.0], [np.nan, np.nan]])

    def solve(row):
        return call(lambda x: x - row if call is jaxfr.least_squares else (x - row) ** 2, -5, 5).x

    np.testing.assert_allclose(jaxfr.map(solve, rows), [2, np.nan], atol=1e-6)
    slopes = jax.grad(lambda rows: jnp.nansum(jax.vmap(solve)(rows)))(rows)
    np.testing.assert_allclose(slopes, [[0.5, 0.5], [0, 0]], atol=1e-6)
