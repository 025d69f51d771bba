"""Launching: many kernels, huge buffers, other CPUs, and programs that outlive their process."""

import jax
import jax.numpy as jnp
import llvmlite.binding as llvm
import numpy as np
import pytest

from jaxfr._src.compiler import cpu, launch
from jaxfr._src.compiler.batch import Function, mapped
from jaxfr._src.jaxprs import Unreadable
from tests.compiler.helpers import compiled
from tests.helpers import output_of, start_python


def test_only_the_wanted_members_are_changed_in_place():
    rows, wanted = np.arange(37.0), np.arange(37) % 3 == 0
    double = Function(lambda x: 2 * x, rows[0], in_place=True)
    np.testing.assert_array_equal(double(wanted, (True,), rows), np.where(wanted, 2 * rows, rows))


def test_mapped_is_vmap_for_a_function_that_closes_over_tracers():
    def scaled(vmap, factor, rows):
        return vmap(lambda row: jnp.sin(factor * row).sum(), rows)

    rows, factors = np.random.default_rng(0).random((5, 20)), np.arange(3.0)
    ours, theirs = (
        jax.jit(jax.vmap(lambda factor, vmap=vmap: scaled(vmap, factor, rows)))(factors)
        for vmap in (mapped, lambda function, rows: jax.vmap(function)(rows))
    )
    np.testing.assert_allclose(ours, theirs, rtol=1e-14)


def test_a_program_still_runs_after_its_kernel_has_made_way():
    def adding(number):
        return jax.jit(lambda rows: mapped(lambda x: x + number, rows))

    first = adding(-1.0)
    assert first(np.zeros(2))[0] == -1
    assert [adding(float(k))(np.zeros(1))[0] for k in range(1, 2 + launch.LOADED)][-1] == 1 + launch.LOADED
    loader = launch._loader(cpu)
    assert len(loader._engines) == launch.LOADED and not loader._retired
    assert first(np.ones(2))[0] == 0


def test_a_buffer_may_have_more_elements_than_int32_counts():
    width = 2**29 + 8
    ends = Function(lambda row: row[-1], jax.ShapeDtypeStruct((width,), np.uint8))

    def last_of_each(values):
        return ends(np.ones(4, bool), (True,), jnp.broadcast_to(values[:, None], (4, width)))

    assert jax.jit(last_of_each)(np.arange(1, 5, dtype=np.uint8)).tolist() == [1, 2, 3, 4]


def _model(x):
    return jnp.sum(jnp.exp(-x) * jnp.sin(x)[::-1]), jnp.argmax(x), jnp.round(x[0])


@pytest.mark.parametrize(
    ("triple", "name"),
    [
        ("x86_64-linux-gnu", "haswell"),
        ("x86_64-linux-gnu", "skylake-avx512"),
        ("aarch64-linux-gnu", "generic"),
    ],
)
def test_code_for_other_cpus_calls_no_library(triple, name):
    llvm.initialize_all_targets(), llvm.initialize_all_asmprinters()
    machine = llvm.Target.from_triple(triple).create_target_machine(name, codemodel="small")
    (kernel,) = Function(_model, np.zeros(40)).routine.kernels([True])
    lines = machine.emit_assembly(cpu.optimised(cpu.source(kernel, 8)[0], machine)).splitlines()
    called = [line.split(None, 1)[1] for line in lines if line.split()[:1] in (["callq"], ["bl"])]
    assert called and all(name.startswith('"') or name == "next_members" for name in called)


@pytest.mark.parametrize("lanes", [1, 2, 16])
def test_the_width_of_a_vector_changes_nothing(lanes, monkeypatch):
    rows = np.random.default_rng(0).normal(size=(19, 40))
    usual = compiled(_model, rows)
    monkeypatch.setattr(cpu, "lanes_for", lambda width: lanes)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-13), compiled(_model, rows), usual)


def test_a_program_from_the_disk_cache_runs_in_a_new_process(tmp_path):
    code = """
import jax, numpy as np
from jaxfr._src.compiler.batch import mapped
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append(event.endswith("cache_hits")))
print(jax.jit(lambda rows: mapped(lambda x: x * x, rows))(np.arange(3.0)), any(hits))
"""
    cache = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    outputs = [output_of(start_python("-c", code, **cache)) for _ in range(2)]
    assert outputs == ["[0. 1. 4.] False\n", "[0. 1. 4.] True\n"]


def test_what_is_too_large_is_refused():
    with pytest.raises(Unreadable, match="bytes"):
        Function(lambda x: jnp.cumsum(x)[::-1].argmax(), np.zeros(10**6))
