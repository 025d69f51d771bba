"""A batch of results is indexed as its arrays are."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxfr
from tests.helpers import assert_same

T = np.arange(9.0)


@pytest.fixture(scope="module")
def fits():
    def line(t, slope, offset):
        return slope * t + offset

    return [jaxfr.curve_fit(line, T, k * T + np.cos(T), -9, 9, x0=0, solver=jaxfr.Local()) for k in range(4)]


@pytest.fixture(scope="module", params=[np.asarray, jax.device_put])
def batch(fits, request):
    return jax.tree.map(lambda *each: request.param(np.stack(each)), *fits)


def test_a_loop_gives_each_member_as_a_single_run(fits, batch, compilations):
    assert [str(member) for member in batch] == [str(fit) for fit in fits] and not compilations
    assert_same(batch[-1], fits[3])
    with pytest.raises(IndexError):
        batch[4]


@pytest.mark.parametrize("index", [slice(1, None, 2), [1, 3], np.arange(4) % 2 == 1, jnp.array([1, 3])])
def test_slices_lists_and_masks_give_a_batch(batch, index):
    assert_same(batch[index], jax.tree.map(lambda leaf: np.asarray(leaf)[1::2], batch))


def test_an_index_reaches_only_the_axes_of_the_batch(fits, batch):
    grid = jax.tree.map(lambda leaf: leaf.reshape(2, 2, *leaf.shape[1:]), batch)
    for member in grid[1, 0], grid[1][0], grid[..., 0][1], jax.jit(lambda i: batch[i])(2):
        assert_same(member, fits[2])
    with pytest.raises(IndexError):
        batch[0, 0]


def test_a_single_result_says_why_it_has_no_members(fits):
    with pytest.raises(TypeError, match="single run"):
        list(fits[0])
    with pytest.raises(TypeError, match=r"write result\.x"):
        fits[0]["x"]


def test_a_result_is_no_sequence(fits, batch):
    assert np.asarray(batch).shape == () and np.array(fits).shape == (4,) and fits[0] and batch[:0]
    assert pd.DataFrame({"k": [0, 1], "fit": batch}).fit[1] is batch


def test_the_error_of_a_mean_is_printed_and_saved(fits, tmp_path):
    fit = dataclasses.replace(fits[0], fun_stderr=np.float64(0.125))
    jaxfr.save(tmp_path / "fit", fit)
    assert "fun_stderr: 0.125" in str(jaxfr.load(tmp_path / "fit"))
