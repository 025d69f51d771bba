"""What a checkpoint accepts, what it refuses, and how a solver's state is read back."""

import collections
import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxfr
from jaxfr._src.results import storage
from tests.helpers import ROOT, SMALL_PBFRM, assert_same, bowl
from tests.long_run import solve
from tests.stored_runs import RUNS

DATA = ROOT / "tests" / "data"
Private = collections.namedtuple("Private", "key shrink decay")
Reordered = collections.namedtuple("Private", "key decay shrink")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


@dataclasses.dataclass(frozen=True)
class Darts:
    """Random search that keeps its key, with the fields of its state in a chosen order."""

    kind: type = Private

    def evals(self, objective, state):
        return 4

    def init(self, objective, key):
        private = self.kind(key=key, shrink=1.0, decay=0.9)
        points = objective.starts(jnp.full((4, objective.n), 0.5, objective.dtype))
        return jaxfr.State(objective.new_tally(), points, jnp.full(4, jnp.inf, objective.dtype), private)

    def step(self, objective, state, key):
        old = state.private
        key, draw = jax.random.split(old.key)
        points = state.tally.x + old.shrink * jax.random.normal(draw, (4, objective.n), objective.dtype)
        tally, values = objective.values(state.tally, points)
        private = old._replace(key=key, shrink=old.decay * old.shrink)
        return jaxfr.State(tally, objective.box.clip(points), values, private)


def throw(fun=bowl, max_evals=400, solver=Darts(), args=(0.5,), **options):
    return jaxfr.minimize(fun, [-2, -2], 2, args=args, solver=solver, max_evals=max_evals, **options)


def test_a_state_with_a_key_resumes_even_after_it_is_reordered(path):
    throw(max_evals=40, checkpoint=path)
    assert_same(throw(checkpoint=path, solver=Darts(Reordered)), throw())


def test_a_version_1_state_with_a_key_resumes(path, recwarn):
    path.write_bytes((DATA / "checkpoint-v1-key.npz").read_bytes())
    result = throw(checkpoint=path)
    assert result.nit == 100 and result.fun < 1e-6 < jaxfr.load(DATA / "checkpoint-v1-key.npz").fun
    assert not recwarn


def test_a_version_2_file_resumes_with_its_state(path, recwarn):
    path.write_bytes((DATA / "checkpoint-v2.npz").read_bytes())
    saved = jaxfr.load(path)
    result = solve(checkpoint=path, solver=SMALL_PBFRM)
    assert saved.nit == 2 < result.nit and result.fun <= saved.fun and not recwarn
    assert result.nfev == result.nit * saved.nfev // 2


def test_the_default_solver_adopts_another_s_population(path):
    saved, seen = throw(max_evals=40, checkpoint=path), []
    with pytest.warns(UserWarning, match="starts again from its best point"):
        result = throw(checkpoint=path, solver=None, max_evals=None, callback=seen.append)
    assert result.success and seen[0].nfev == saved.nfev + 8 and seen[0].fun <= saved.fun
    assert set(saved.population_fun.tolist()) <= set(seen[0].population_fun.tolist())


@pytest.mark.parametrize(
    ("wrap", "cause"), [(lambda f: f, "data that fun closes over"), (jax.jit, "data inside")]
)
def test_slightly_moved_data_is_refused(path, wrap, cause):
    def mean_square(numbers):
        return wrap(lambda x: jnp.mean((x[0] - numbers) ** 2))

    numbers = np.random.default_rng(0).normal(size=10_000).astype(np.float32)
    with jax.enable_x64(False):
        throw(mean_square(numbers), args=(), checkpoint=path)
        with pytest.raises(ValueError, match=f"another problem.*{cause}"):
            throw(mean_square(numbers + np.float32(0.02)), args=(), checkpoint=path)


def test_a_slightly_moved_number_in_the_code_is_refused(path):
    with jax.enable_x64(False):
        throw(lambda x: 1 + bowl(x, 0.5), args=(), checkpoint=path)
        with pytest.raises(ValueError, match="values of fun"):
            throw(lambda x: 1 + bowl(x, 0.51), args=(), checkpoint=path)


def test_other_code_for_the_same_function_is_accepted(path):
    first = throw(checkpoint=path, max_evals=2000)
    assert first.fun < 1e-20
    again = throw(lambda x, c: x @ x - 2 * c * jnp.sum(x) + 2 * c**2, checkpoint=path, max_evals=2000)
    assert again.nfev == first.nfev


def test_a_run_that_found_nothing_begins_again_once_fun_is_mended(path):
    assert throw(lambda x, c: bowl(x, c) * jnp.nan, checkpoint=path).status == jaxfr.Status.NO_FINITE_VALUE
    assert_same(throw(checkpoint=path), throw())


def test_new_args_through_scipy_are_refused(path):
    def run(data):
        options = {"checkpoint": path, "solver": Darts(), "maxfun": 40}
        return optimize.minimize(
            lambda x, data: np.sum((x - data) ** 2), [0], (data,), jaxfr.scipy.method, options=options
        )

    assert run(np.array([1.0, np.nan])).status == jaxfr.Status.NO_FINITE_VALUE
    with pytest.raises(ValueError, match=r"another problem.*args"):
        run(np.array([1.0, 2.0]))


def test_a_file_may_lack_a_field_of_result_or_have_one_more(path, monkeypatch):
    arrays = dict(np.load(DATA / "checkpoint-v2.npz"))
    header = json.loads(arrays["header"].tobytes())
    header["result"]["dropped"] = None
    np.savez(path, **{**arrays, "header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    later = dataclasses.make_dataclass("Later", [("added", int, 7)], bases=(jaxfr.Result,), frozen=True)
    monkeypatch.setattr(storage, "Result", later)
    assert jaxfr.load(path).added == 7


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.parametrize("name", RUNS)
def test_each_version_of_a_solver_s_state_resumes_where_it_stood(name, version, path):
    path.write_bytes((DATA / f"state-v{version}-{name}.npz").read_bytes())
    saved, seen, run = jaxfr.load(path), [], RUNS[name][1]
    result = run(checkpoint=path, callback=seen.append)
    assert saved.status == jaxfr.Status.RUNNING and seen[0].nit == saved.nit + 1
    assert saved.minima is None or seen[0].minima.found >= saved.minima.found
    assert result.success and result.fun == pytest.approx(float(run().fun), abs=1e-9)
