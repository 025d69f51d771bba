"""`jaxfr.map` on several devices, on several processes, and on the workers of a Dask cluster."""

import re

import numpy as np
import pytest

import jaxfr
from tests.helpers import ROOT, output_of, outputs_of_two_processes, start_python


def test_four_devices(tmp_path):
    output_of(start_python("-m", "tests.map_runs", "four_devices", tmp_path / "run.map"))


def test_two_processes_share_the_blocks_fail_together_and_resume(tmp_path):
    outputs = outputs_of_two_processes("tests.map_runs", tmp_path / "run.map")
    first, second = (set(map(int, re.search("ran (.*)", output)[1].split())) for output in outputs)
    # The first round, of 48 members, was saved. Both processes check the function on its first block.
    assert first & second == {0, 1} and (first ^ second) == set(range(48, 101))
    assert 2 < len(first) < len(second)


def test_the_manuals_recipe_on_two_dask_workers():
    distributed, xarray = pytest.importorskip("distributed"), pytest.importorskip("xarray")
    page = (ROOT / "docs" / "many-problems.md").read_text()
    names = {"__name__": "__main__"}
    exec(re.search(r"## A Dask cluster.*?```py\n(.*?)```", page, re.DOTALL)[1], names)
    times, rates = np.linspace(0, 2, 16), np.linspace(0.5, 3, 12).reshape(2, 6)
    images = 2 * np.exp(-rates * times[:, None, None])
    stack = xarray.DataArray(images, {"time": times}, ("time", "y", "x")).chunk(y=2, x=2)
    solver = jaxfr.HXNUMGA(popsize=50, generations=500)  # the quickest to compile
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        maps = names["parameter_maps"](stack, solver).compute()
        used = client.run(lambda: "jaxfr" in __import__("sys").modules)
    assert list(used.values()) == [True, True] and maps.rate.dims == ("y", "x")
    np.testing.assert_allclose(maps.rate, rates, rtol=1e-2)
    np.testing.assert_allclose(maps.height, 2, rtol=1e-2)
