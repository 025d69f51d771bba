"""`jaxfr.map` gives vmap's answer, for any input, and never from a stale program."""

import gc
import pickle
import threading
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxfr
from jaxfr._src.mapping import program, sizes
from tests.helpers import SOLVERS, assert_same, bowl, name_of

TABLE = np.arange(15.0).reshape(5, 3)
OFFSET = 0.0


def descend(centre):
    return jaxfr.minimize(bowl, [-4, -4], 4, args=(centre,), solver=jaxfr.FletcherReeves())


def double(row):
    return 2 * row


def on_host(function):
    return lambda x: jax.pure_callback(function, x, x, vmap_method="expand_dims")


@pytest.fixture(scope="module")
def results():
    return jaxfr.map(descend, np.array([-1, np.nan, 0.5, 2, 3]), block_size=2)


@pytest.mark.parametrize("count, block_size", [(1, None), (7, 3), (7, 50), (300, None), (4100, None)])
def test_it_gives_vmaps_answer_as_numpy(count, block_size):
    def solve(member, flag):
        total = member["a"].sum() * member["b"][0]
        return {"total": total, "rest": (None, ~flag, 3, jnp.zeros((0, 2)), (1j * total).astype("complex64"))}

    batched = (
        {"a": np.arange(count * 2.0).reshape(-1, 2), "b": [jnp.arange(count)]},
        np.arange(count) % 3 == 0,
    )
    answer = jaxfr.map(solve, *batched, block_size=block_size)
    assert all(type(leaf) is np.ndarray for leaf in jax.tree.leaves(answer))
    expected = jax.device_get(jax.jit(jax.vmap(solve))(*batched))
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), answer, expected)


def test_a_bad_member_spoils_only_itself(results):
    assert isinstance(results, jaxfr.Result) and results.success.tolist() == [True, False, True, True, True]
    np.testing.assert_allclose(results.x[results.success, 0], [-1, 0.5, 2, 3], atol=1e-4)


def test_results_pickle(results):
    assert_same(pickle.loads(pickle.dumps(results)), results)


@pytest.mark.parametrize("solver", SOLVERS, ids=name_of)
def test_solvers_pickle(solver):
    copy = pickle.loads(pickle.dumps(solver))
    assert copy == solver and jax.tree.structure(copy) == jax.tree.structure(solver)


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg"])
def test_typed_keys_go_in_and_come_out(impl):
    salt, keys = jax.random.key(1), jax.random.split(jax.random.key(0, impl=impl), 5)
    same, number = jaxfr.map(lambda key: (key, jax.random.bits(salt)), keys, block_size=2)
    assert same.dtype == keys.dtype and (same == keys).all() and (number == jax.random.bits(salt)).all()


def test_a_derivative_with_an_integer_argument():
    slope = jax.grad(lambda x, n: n * x**2, (0, 1), allow_int=True)
    by_x, by_n = jaxfr.map(slope, np.ones(3), np.arange(3))
    assert by_x.tolist() == [0, 2, 4] and by_n.dtype == jax.dtypes.float0


def test_an_empty_batch_gives_empty_results(compilations):
    answer = jaxfr.map(lambda row: {"outer": jnp.outer(row, row)}, np.zeros((0, 3)))
    assert answer["outer"].shape == (0, 3, 3) and not compilations


@pytest.mark.parametrize(
    "batched, options, error, words",
    [
        ((), {}, ValueError, "nothing to map"),
        ((TABLE, {"y": TABLE[:4]}), {}, ValueError, r"batched\[0\] has 5, batched\[1\]\['y'\] has 4"),
        ((TABLE, 2.0), {}, ValueError, r"batched\[1\] has no leading axis"),
        (([1, 2],), {}, ValueError, "turn a list"),
        ((object(),), {}, TypeError, "must be an array"),
        ((np.array(["a"]),), {}, TypeError, "must hold numbers"),
        ((np.zeros(2, "timedelta64[s]"),), {}, TypeError, "must hold numbers"),
        ((np.ma.masked_equal([1, 2], 2),), {}, TypeError, "masked entries"),
        ((TABLE,), {"block_size": 0}, ValueError, "block_size"),
        ((TABLE,), {"mesh": 2}, TypeError, "mesh"),
        ((TABLE,), {"checkpoint": True}, TypeError, "checkpoint"),
    ],
)
def test_bad_input_is_named(batched, options, error, words):
    with pytest.raises(error, match=words):
        jaxfr.map(double, *batched, **options)


@pytest.mark.parametrize(
    "call", [lambda x: jaxfr.map(double, x), lambda x: jaxfr.map(lambda y: x * y, TABLE)]
)
def test_it_refuses_to_be_traced(call):
    with pytest.raises(TypeError, match="inside solve"):
        jax.jit(call)(TABLE)


@pytest.mark.parametrize("kind", ["memmap", "big-endian", "pandas", "xarray", "h5py", "zarr", "dask.array"])
def test_arrays_of_other_libraries(kind, tmp_path):
    library = np if kind in ("memmap", "big-endian") else pytest.importorskip(kind)
    np.save(tmp_path / "table.npy", TABLE)
    array = {
        "memmap": lambda: np.load(tmp_path / "table.npy", mmap_mode="r"),
        "big-endian": lambda: np.asfortranarray(TABLE.astype(">f8")),
        "pandas": lambda: library.DataFrame(TABLE, index=[4.0, 3, 2, 1, 0]),
        "xarray": lambda: library.DataArray(TABLE, {"member": [4, 3, 2, 1, 0]}, ("member", "time")),
        "h5py": lambda: library.File(tmp_path / "table.h5", "w").create_dataset("table", data=TABLE),
        "zarr": lambda: library.array(TABLE, chunks=(3, 3)),
        "dask.array": lambda: library.from_array(TABLE, chunks=3),
    }[kind]()
    np.testing.assert_array_equal(jaxfr.map(double, array, block_size=2), 2 * TABLE, strict=True)


def test_missing_entries_become_nan():
    for array in np.ma.masked_equal([1.0, -9, 3], -9), pd.Series([1, None, 3], [2, 1, 0], "Float64"):
        np.testing.assert_array_equal(jaxfr.map(double, array), [2, np.nan, 6])


def test_memory_grows_only_by_the_results(tmp_path, monkeypatch):
    class Endless:
        shape, dtype = (5000, 10_000), np.dtype(float)  # 400 MB

        def __getitem__(self, rows):
            return np.broadcast_to(np.arange(5000.0)[rows, None], (rows.stop - rows.start, 10_000)).copy()

    monkeypatch.setattr(sizes, "usable_cores", lambda: 2)
    tracemalloc.start()
    try:
        answer = jaxfr.map(jnp.max, Endless(), checkpoint=tmp_path / "run")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 150e6 and answer.tolist() == list(range(5000))


def test_the_same_computation_compiles_once_for_any_count(compilations):
    for count in (20, 31, 3):
        weights = np.arange(300.0) * count
        answer = jaxfr.map(lambda i: jnp.take(weights, i) + 0.125, np.arange(count))  # noqa: B023
        np.testing.assert_array_equal(answer, weights[:count] + 0.125)
    assert len(compilations) == 1


def test_a_repeated_batch_of_fits_compiles_nothing(compilations):
    def solve(y):
        options = {"solver": jaxfr.Multistart(), "engine": "xla"}
        return jaxfr.curve_fit(lambda t, slope: slope * t, np.arange(3.0), y, -50, 50, **options).x

    first = jaxfr.map(solve, TABLE)
    compilations.clear()
    np.testing.assert_allclose(jaxfr.map(solve, 2 * TABLE), 2 * first, rtol=1e-5)
    assert not compilations


def test_arrays_inside_a_jitted_function_count_by_value(compilations):
    """The solvers hold such arrays, and JAX moves the larger ones out of a program's text."""
    for scale, compiled in [(1, 1), (1, 1), (2, 2)]:
        weights = np.arange(300.0) * scale
        look_up = jax.jit(lambda i: jnp.take(weights, i) + 0.375)  # noqa: B023
        np.testing.assert_array_equal(jaxfr.map(look_up, np.arange(3)), weights[:3] + 0.375)
        assert len(compilations) == compiled


def test_a_changed_function_is_never_stale(monkeypatch):
    table = np.zeros(3)

    def solve(row):
        return row + OFFSET + table

    jaxfr.map(solve, TABLE)
    monkeypatch.setitem(globals(), "OFFSET", 1.0)
    np.testing.assert_array_equal(jaxfr.map(solve, TABLE), TABLE + 1)
    table += 2
    np.testing.assert_array_equal(jaxfr.map(solve, TABLE), TABLE + 3)
    for one, other, expected in [
        (lambda a, b: a + 0.5, lambda a, b: b + 0.5, 0.5 - TABLE),
        (lambda a, b: on_host(np.sin)(a), lambda a, b: on_host(np.cos)(a), np.cos(TABLE)),
    ]:
        jaxfr.map(one, TABLE, -TABLE)
        np.testing.assert_array_equal(jaxfr.map(other, TABLE, -TABLE), expected)


def test_the_cache_drops_the_least_recent_program(compilations, monkeypatch):
    monkeypatch.setattr(program, "CACHED_PROGRAMS", 2)
    monkeypatch.setattr(program, "_cache", type(program._cache)())
    for function in (jnp.sin, jnp.cos, jnp.sin, jnp.exp, jnp.sin, jnp.cos):
        jaxfr.map(function, TABLE)
    assert len(compilations) == 4


@pytest.mark.parametrize("x64", [False, True])
def test_threads_keep_the_callers_precision(x64):
    jax.config.update("jax_enable_x64", not x64)
    try:
        with jax.enable_x64(x64):
            answer = jaxfr.map(on_host(np.negative), TABLE / 7)
    finally:
        jax.config.update("jax_enable_x64", True)
    np.testing.assert_array_equal(answer, -(TABLE / 7).astype(float if x64 else "float32"), strict=True)


def test_a_small_batch_runs_on_every_core_at_once(monkeypatch):
    monkeypatch.setattr(sizes, "usable_cores", lambda: 2)
    both = threading.Barrier(2, timeout=30)

    def meet(x):
        both.wait()
        return x

    assert jaxfr.map(on_host(meet), np.arange(4)).tolist() == [0, 1, 2, 3]


def test_the_blocks_do_not_depend_on_the_cores(monkeypatch):
    def block_totals(cores):
        monkeypatch.setattr(sizes, "usable_cores", lambda: cores)
        return jaxfr.map(on_host(lambda x: np.full_like(x, x.sum())), np.arange(260)).tolist()

    assert block_totals(1) == block_totals(5) and block_totals(1)[-1] == 256 + 257 + 258 + 259 * 13


def test_progress_counts_members_and_is_off_by_default(capsys):
    jaxfr.map(double, TABLE, block_size=2)
    assert capsys.readouterr() == ("", "")
    jaxfr.map(double, TABLE, block_size=2, progress=True)
    assert "5/5" in capsys.readouterr().err


def test_programs_that_leave_the_cache_are_freed():
    def live():
        gc.collect()
        return len(jax.devices()[0].client.live_executables())

    before = live()
    for i in range(3 * program.CACHED_PROGRAMS):
        jaxfr.map(lambda row, i=i: row * i + 0.625, TABLE)
    assert live() - before <= program.CACHED_PROGRAMS


@pytest.mark.parametrize(("setting", "bad"), [("debug_nans", -1.0), ("debug_infs", 0.0)])
def test_jaxs_debugging_settings_are_honoured(setting, bad):
    members = np.array([1, 1, 1, bad])
    with getattr(jax, setting)(True), pytest.raises(FloatingPointError, match="member 3"):
        jaxfr.map(jnp.log, members, block_size=2)
    jax.config.update(f"jax_{setting}", True)
    try:
        assert jaxfr.map(jnp.log, members[:3]).tolist() == [0, 0, 0]
        with pytest.raises(FloatingPointError, match="member 3"):
            jaxfr.map(jnp.log, members)
        with getattr(jax, setting)(False):
            assert not np.isfinite(jaxfr.map(jnp.log, members)[3])
    finally:
        jax.config.update(f"jax_{setting}", False)
