import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfr
from tests.helpers import (
    MULTISTART,
    SMALL_PBFRM,
    SOLVERS,
    Watched,
    guess_for,
    name_of,
    output_of,
    outputs_of_two_processes,
    ripples,
    start_python,
)


def test_four_devices():
    assert "passed" in output_of(start_python("-m", "tests.on_devices", "four_devices"))


def test_two_processes_with_a_checkpoint(tmp_path):
    outputs = outputs_of_two_processes("tests.on_devices", tmp_path / "run.npz")
    first, second = (output.partition("answer")[2] for output in outputs)
    assert first == second and int(first.split()[1]) == jaxfr.load(tmp_path / "run.npz").nfev


@pytest.mark.parametrize("solver", SOLVERS, ids=name_of)
def test_it_lowers_for_cuda_and_tpu_batched_and_differentiated(solver):
    def solve(centre):
        lower = jnp.full(3, -4, jnp.float32)
        options = {"solver": solver, "engine": "xla"} | guess_for(solver, lower / 2)
        return jaxfr.minimize(ripples, lower, 4, args=(centre,), **options).x.sum()

    program = jax.jit(jax.vmap(jax.grad(solve)))
    code = jax.export.export(program, platforms=["cuda", "tpu"])(np.zeros(17, np.float32)).mlir_module()
    assert "callback" not in code
    assert "tensor<17xi1>" in code  # members run side by side, each with its own stopping flag


@pytest.mark.parametrize("solver", [MULTISTART, SMALL_PBFRM], ids=name_of)
def test_chunks_bound_the_points_at_once_and_change_no_answer(solver):
    whole, chunked = Watched(ripples), Watched(ripples)
    options = {"args": (1.0,), "solver": solver, "max_evals": 6000}
    expected = jaxfr.minimize(whole, [-4, -4], 4, **options)
    result = jaxfr.minimize(chunked, [-4, -4], 4, chunk_size=4, **options)
    assert max(map(len, chunked.batches)) <= 4 < max(map(len, whole.batches))
    assert result.nfev == expected.nfev == len(chunked.points)
    np.testing.assert_allclose(result.x, expected.x, atol=1e-7)
