"""`jaxfr.map` loses nothing to a kill, Ctrl-C, a full disk or a mistaken call."""

import json
import os
import random
import shutil
import time
import zlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfr
from jaxfr._src.mapping.eager import Eager
from jaxfr._src.mapping.program import Program
from tests.helpers import ROOT, assert_same, output_of, start_python
from tests.map_runs import SEEDS, chaos

KILLS = int(os.environ.get("KILLS", 3))  # KILLS=20 is the long form
ROWS = np.arange(22.0).reshape(11, 2)
EXPECTED = {"large": ROWS.sum(axis=1) > 9, "squares": ROWS**2}
RECORD_BYTES = 8 + 2 * (1 + 16) + 4


def solve(row):
    return {"large": row.sum() > 9, "squares": row**2}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.map"


@pytest.fixture
def calls(monkeypatch):
    """A list that gains an entry whenever a block runs."""
    seen = []
    for kind in (Program, Eager):

        def counted(self, rows, real=kind.__call__):
            outputs = real(self, rows)
            seen.append(rows)
            return outputs

        monkeypatch.setattr(kind, "__call__", counted)
    return seen


def saved_bytes(path):
    return len(path.read_bytes().partition(b"\n")[2]) if path.exists() else 0


def test_kills_at_random_moments_change_no_answer(path):
    unbroken, moments = jaxfr.map(chaos, SEEDS), random.Random(0)
    for kill in range(KILLS):
        goal = saved_bytes(path) + moments.randrange(SEEDS.nbytes // (2 * KILLS))
        process = start_python("-m", "tests.map_runs", "to_be_killed", path, 1 + kill % 3)
        while process.poll() is None and saved_bytes(path) <= goal:
            time.sleep(0.002)
        time.sleep(moments.uniform(0, 0.01))
        process.kill()
        errors = process.communicate()[1]
        assert process.returncode < 0, errors
    output_of(start_python("-m", "tests.map_runs", "to_be_killed", path, 2))
    np.testing.assert_array_equal(np.load(f"{path}.npy"), unbroken)


def test_ctrl_c_in_an_endless_block_saves_the_rest_and_exits_cleanly(path):
    output_of(start_python("-m", "tests.map_runs", "interrupted", path), seconds=120)
    assert saved_bytes(path) == 8 + 8 + 4


def test_a_full_disk_keeps_what_was_saved(path, calls):
    output_of(start_python("-m", "tests.map_runs", "on_a_full_disk", path))
    kept = saved_bytes(path) // (8 + 16 * 8 + 4)
    np.testing.assert_array_equal(jaxfr.map(jnp.negative, SEEDS, checkpoint=path), -SEEDS)
    assert kept > 0 and len(calls) == 251 - kept


def test_only_torn_and_damaged_blocks_run_again(path, calls, capsys):
    jaxfr.map(solve, ROWS, checkpoint=path, block_size=2)
    content = bytearray(path.read_bytes())
    content[-3 * RECORD_BYTES + 12] ^= 1
    path.write_bytes(content[:-5])
    for expected_calls in (2, 0):
        calls.clear()
        assert_same(jaxfr.map(solve, jnp.asarray(ROWS), checkpoint=path, progress=True), EXPECTED)
        assert len(calls) == expected_calls and "11/11" in capsys.readouterr().err


def test_keys_and_odd_dtypes_are_saved(path, calls):
    def odd(i):
        return jax.random.key(i), i.astype(jnp.bfloat16), jnp.zeros(0)

    path.touch()  # as a temporary file is
    first, again = (jaxfr.map(odd, np.arange(3), checkpoint=path) for _ in range(2))
    assert len(calls) == 3 and all((a == b).all() for a, b in zip(first, again, strict=True))


def test_another_run_is_refused_and_the_file_kept(path):
    def capped(cap, table):
        return lambda row: jnp.minimum(row, cap) + jnp.take(table, row.astype(int))

    zeros = np.zeros(22)
    jaxfr.map(capped(30, zeros), ROWS, checkpoint=path, block_size=2)
    os.truncate(path, path.stat().st_size - 100)
    before = path.read_bytes()
    for function, rows, size, words in [  # each differs only in the last member
        (capped(30, zeros), np.minimum(ROWS, 20), 2, "different data"),
        (capped(30, zeros), ROWS[:-1], 2, "different data"),
        (capped(20, zeros), ROWS, 2, "different function"),
        (capped(30, np.eye(22)[-1]), ROWS, 2, "different function"),
        (capped(30, zeros), ROWS, 3, "block_size, which was 2"),
    ]:
        with pytest.raises(ValueError, match=words):
            jaxfr.map(function, rows, checkpoint=path, block_size=size)
    assert path.read_bytes() == before


def test_a_fit_that_widens_is_known_by_its_float64_data(path):
    def line_at(times):
        return lambda y: (
            jaxfr.curve_fit(lambda t, a: a * (t - 1e9), times, y, 0, 9, solver=jaxfr.Multistart()).x
        )

    times = 1e9 + np.arange(2.0)  # a second later is the same in float32
    with jax.enable_x64(False):
        jaxfr.map(line_at(times), ROWS, checkpoint=path)
        with pytest.raises(ValueError, match="different function"):
            jaxfr.map(line_at(times + 1), ROWS, checkpoint=path)


def test_a_host_function_is_known_by_its_values(path):
    def on_host(function):
        return lambda row: jax.pure_callback(function, row, row, vmap_method="expand_dims")

    for _ in range(2):
        np.testing.assert_array_equal(jaxfr.map(on_host(np.sin), ROWS, checkpoint=path), np.sin(ROWS))
    with pytest.raises(ValueError, match="different function"):
        jaxfr.map(on_host(np.cos), ROWS, checkpoint=path)


@pytest.mark.parametrize(
    "content, words",
    [
        (b"precious", "not a checkpoint"),
        (b"\xff\xfe\x00", "not a checkpoint"),
        (b"[1]\n", "not a checkpoint"),
        (b'{"format": "jaxfr.map", "version": 2}\n', "Upgrade jaxfr"),
    ],
)
def test_another_file_is_left_alone(path, content, words):
    path.write_bytes(content)
    with pytest.raises(ValueError, match=words):
        jaxfr.map(solve, ROWS, checkpoint=path)
    assert path.read_bytes() == content


def test_a_file_of_version_1_reads_as_documented_and_resumes(path, calls):
    shutil.copy(ROOT / "tests" / "data" / "map-v1.map", path)
    line, _, records = path.read_bytes().partition(b"\n")
    header, record = json.loads(line), records[:RECORD_BYTES]
    assert (header["version"], header["count"], header["block_size"]) == (1, 11, 2)
    assert zlib.crc32(record[:-4]) == int.from_bytes(record[-4:], "little")
    block = int.from_bytes(record[:8], "little")
    assert record[10:-4] == EXPECTED["squares"][2 * block : 2 * block + 2].astype("<f8").tobytes()

    # The file is from a version of jaxfr that never was, so its function is known by one block's values.
    with pytest.raises(ValueError, match="different function"):
        jaxfr.map(lambda row: solve(row + 1), ROWS, checkpoint=path)
    calls.clear()
    assert_same(jaxfr.map(solve, ROWS, checkpoint=path), EXPECTED)
    assert len(calls) <= 1 + 3


def test_whole_results_of_the_first_release_resume_though_the_search_has_changed(path, calls):
    def fit(y, stretch=1):
        solver = jaxfr.Multistart()
        return jaxfr.curve_fit(lambda t, rate: jnp.exp(-rate * t), stretch * t, y, 0, 5, solver=solver, key=1)

    t = np.linspace(0, 2, 8)
    curves = np.load(ROOT / "tests" / "data" / "map-v1-curves.npy")
    shutil.copy(ROOT / "tests" / "data" / "map-v1-results.map", path)  # three of four members, with key=0
    with pytest.raises(ValueError, match="other values"):
        jaxfr.map(lambda y: fit(y, 1.01), curves, checkpoint=path)
    calls.clear()
    resumed = jaxfr.map(fit, curves, checkpoint=path)
    assert_same(jaxfr.map(fit, curves, checkpoint=path), resumed)
    assert len(calls) == 1 + 1 and not resumed.cause.any()
    np.testing.assert_allclose(resumed.x, jaxfr.map(fit, curves).x, rtol=1e-6)
