"""The code for a GPU, as far as it can be checked with none: run on the CPU, and assembled."""

import concurrent.futures
import ctypes
import shutil
import subprocess
import threading
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfr
from jaxfr._src.compiler import cpu, handler, launch, nvidia
from jaxfr._src.compiler.batch import Function
from tests.compiler.helpers import by_xla
from tests.helpers import MULTISTART, SMALL_PBFRM, ripples

WORD, ADDRESS = ctypes.c_int32, ctypes.c_void_p
SHUFFLE = """
@exchange = global ptr null
define i32 @shuffle(i32 %value, i32 %rank) {
  %exchange = load ptr, ptr @exchange
  %found = call i32 %exchange(i32 %value, i32 %rank)
  ret i32 %found
}"""


def run_threads(kernel, team, buffers, count):
    """Each member's team runs on as many threads of the CPU, which meet at every shuffle."""
    engine = cpu.loaded(cpu.object_code(nvidia.thread_source(kernel, team) + SHUFFLE))
    thread = ctypes.CFUNCTYPE(None, ADDRESS, ctypes.c_int64, ctypes.c_int64)(
        engine.get_function_address("thread")
    )
    meeting, own, values, shuffles = threading.Barrier(team, timeout=20), threading.local(), [0] * team, []

    @ctypes.CFUNCTYPE(WORD, WORD, WORD)
    def exchange(value, rank):
        values[own.rank] = value
        meeting.wait()
        shuffles.append(found := values[rank])
        meeting.wait()
        return found

    def work(rank):
        own.rank = rank
        for member in range(count + 1):  # a launch has threads to spare
            thread(buffers, member * team + rank, count * team)

    ADDRESS.from_address(engine.get_global_value_address("exchange")).value = ctypes.cast(
        exchange, ADDRESS
    ).value
    with concurrent.futures.ThreadPoolExecutor(team) as pool:
        list(pool.map(work, range(team)))
    return len(shuffles)


def in_threads(function, rows, team):
    member = Function(function, rows[0])
    (kernel,) = member.routine.kernels([True])
    outputs = [np.zeros(kind.shape, kind.dtype) for kind in member.types(len(rows))]
    arrays = [np.ones(len(rows), bool), rows, *outputs]
    return outputs, run_threads(
        kernel, team, (ADDRESS * len(arrays))(*(a.ctypes.data for a in arrays)), len(rows)
    )


def line_search(x):
    steps = jnp.linspace(0, 1, 19, dtype=x.dtype)
    values = jax.vmap(lambda step: ripples(step * x, 0.3))(steps)
    ranks = (values[:, None] > values).sum(1)
    end = jax.lax.while_loop(lambda v: v > 1, lambda v: v / 2, values.sum())
    return values.argmin(), (ranks * steps).sum(), end, (values[:, None] < values / 2).any(1).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("team", [1, 4])
def test_a_thread_and_a_team_give_what_xla_gives(team, dtype):
    rows = np.random.default_rng(0).normal(size=(3, 20)).astype(dtype)
    outputs, shuffles = in_threads(line_search, rows, team)
    for ours, theirs in zip(outputs, by_xla(line_search, rows), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=100 * np.finfo(dtype).eps)
    assert bool(shuffles) == (team > 1)


def _fits(y):
    def decay(t, height, rate):
        return height * jnp.exp(-rate * t) * jnp.cos(t * rate)

    return jaxfr.curve_fit(
        decay, np.arange(20.0), y, [0, 0], [9, 9], solver=MULTISTART, engine="kernel"
    ).stderr


def _runs(y):
    return jaxfr.minimize(ripples, [-4] * 20, 4, args=(y,), solver=SMALL_PBFRM, engine="kernel").x


@pytest.mark.parametrize(("solve", "teams"), [(_fits, {1}), (_runs, {nvidia.WARP})])
def test_every_kind_of_kernel_becomes_ptx(solve, teams, monkeypatch, tmp_path):
    codes, usual = [], launch.Code.launch
    monkeypatch.setattr(launch.Code, "launch", lambda code, *given: codes.append(code) or usual(code, *given))
    text = jax.jit(jax.vmap(solve)).trace(np.ones((3, 20))).lower(lowering_platforms=("cuda",)).as_text()
    assert "jaxfr_kernel" in text and {code.team for code in codes} == teams
    for code in codes:
        assert b".entry kernel(" in code.text and b".extern" not in code.text
        assert (b"shfl.sync" in code.text) == (code.team > 1)
        if assembler := shutil.which("ptxas"):
            (tmp_path / "kernel.ptx").write_bytes(code.text)
            subprocess.run([assembler, "-O1", f"-arch={nvidia.CHIP}", "kernel.ptx"], cwd=tmp_path, check=True)


def test_the_handler_gives_the_driver_its_stream_grid_and_parameters():
    """XLA's structures and the driver are stood in for by ctypes."""
    engine, seen = cpu.loaded(cpu.object_code(handler.HANDLER + nvidia.RUN)), []

    def words(*values):
        return (ctypes.c_int64 * len(values))(*(v if isinstance(v, int) else address(v) for v in values))

    def address(thing, kept=[]):  # noqa: B006
        kept.append(thing)
        return ctypes.cast(thing, ADDRESS).value

    def read(place, count):
        return list((ctypes.c_int64 * count).from_address(place))

    @ctypes.CFUNCTYPE(ADDRESS, ctypes.POINTER(ctypes.c_int64))
    def stream_get(question):
        question[3] = question[2] + 1

    @ctypes.CFUNCTYPE(WORD, ADDRESS, *[WORD] * 7, ADDRESS, ADDRESS, ADDRESS)
    def launch_kernel(kernel, *rest):
        buffers, threads = read(rest[8], 2)
        seen.append((kernel, rest[:8], read(buffers, 3), read(threads, 1)))
        return 0

    def listed(*places):
        return 0, 0, len(places), 0, words(*(words(0, 0, 0, place, 0, 0) for place in places))

    attributes = words(words(0, 0), words(0, words(130)), words(0, words(77)))
    api = words(0, 0, 0, 0, 0, 0, 0, 0, 0, 0, stream_get)
    frame = words(0, 0, api, 500, 0, *listed(11, 12), *listed(13), 0, 0, 3, 0, 0, attributes)
    driver = types.SimpleNamespace(cuLaunchKernel=launch_kernel)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(nvidia, "driver", lambda: driver)
        patch.setattr(nvidia, "_library", lambda code: 900)
        kernel = nvidia.loaded_kernel(b"", engine)[1]
    ctypes.CFUNCTYPE(None, WORD, ctypes.c_int64, ADDRESS)(engine.get_function_address("install"))(
        0, 77, kernel
    )
    assert ctypes.CFUNCTYPE(ADDRESS, ADDRESS)(engine.get_function_address("handler"))(frame) is None
    assert seen == [(900, (3, 1, 1, nvidia.BLOCK, 1, 1, 0, 501), [11, 12, 13], [130])]
