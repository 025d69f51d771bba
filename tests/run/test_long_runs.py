import json
import os
import signal
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfr
from jaxfr import Status
from tests.helpers import ROOT, SMALL_PBFRM, assert_same, ripples, start_python
from tests.long_run import solve

FIXTURE = ROOT / "tests" / "data" / "checkpoint-v1.npz"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


def test_watching_changes_no_answer(path, capsys):
    seen = []
    watched = solve(
        progress=True, callback=lambda result: seen.append(result.nfev), max_seconds=1e6, checkpoint=path
    )
    assert_same(watched, solve())
    assert len(seen) == watched.nit and seen[-1] == watched.nfev
    bar = capsys.readouterr().err
    assert "best" in bar and "20.0k" in bar


def test_a_callback_or_the_clock_stops_a_run():
    stopped, timed = solve(callback=lambda result: result.nit == 5), solve(max_seconds=0)
    assert (stopped.nit, stopped.status, stopped.success) == (5, Status.CALLBACK, False)
    assert timed.status == Status.MAX_SECONDS and np.isfinite(timed.fun)


@pytest.mark.parametrize(
    "option", [{"progress": True}, {"callback": print}, {"max_seconds": 1}, {"checkpoint": "x"}]
)
def test_under_a_trace_they_are_refused(option):
    with pytest.raises(ValueError, match=f"{next(iter(option))} cannot be used under jit"):
        jax.jit(lambda: solve(**option))()


def test_ctrl_c_ends_a_plain_call():
    solve()
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_REAL, 0.3)
    try:
        with pytest.raises(KeyboardInterrupt):
            solve(max_evals=None)  # it would run for hours
    finally:
        signal.signal(signal.SIGALRM, previous)


@pytest.mark.parametrize("solver", [jaxfr.Memetic(patience=np.inf), SMALL_PBFRM])
def test_an_interrupted_run_resumes_and_a_larger_budget_carries_it_on(path, solver):
    def interrupt(result):
        if result.nit == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        solve(solver=solver, checkpoint=path, callback=interrupt)
    assert jaxfr.load(path).nit == 3
    for budget in (20_000, 20_000, 30_000):
        assert_same(
            solve(solver=solver, checkpoint=path, max_evals=budget), solve(solver=solver, max_evals=budget)
        )


def test_a_killed_run_ends_as_an_unbroken_one(path, tmp_path):
    """Set KILLS=20 for the long form."""
    random = np.random.default_rng(0)
    for _ in range(int(os.environ.get("KILLS", 3))):
        process = start_python(
            "-m", "tests.long_run", path, JAX_COMPILATION_CACHE_DIR=str(tmp_path / "cache")
        )
        for _ in range(random.integers(2, 30)):
            assert process.stdout.readline(), process.stderr.read()
        time.sleep(random.uniform(0, 0.02))
        process.kill()
        process.communicate()
    assert 0 < jaxfr.load(path).nfev < 19_000
    assert_same(solve(checkpoint=path), solve())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"upper": 5}, "bounds"),
        ({"args": (np.zeros(3),)}, "args"),
        ({"key": 1}, "key"),
        ({"fun": lambda x, centre: ripples(x, centre) + 1}, "values of fun"),
    ],
)
def test_another_problems_file_is_refused_and_kept(path, change, message):
    solve(checkpoint=path, max_evals=500)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"another problem.*{message}"):
        solve(checkpoint=path, **change)
    assert path.read_bytes() == before


def test_a_damaged_or_newer_file_is_refused_and_kept(path):
    arrays = dict(np.load(FIXTURE))
    header = json.loads(arrays["header"].tobytes()) | {"version": 99}
    np.savez(path, **{**arrays, "header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    for content, message in [
        (path.read_bytes(), "version 99"),
        (FIXTURE.read_bytes()[:-40], "cut short"),
        (b"", "cut"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            solve(checkpoint=path)
        assert path.read_bytes() == content


def test_a_path_that_cannot_be_written_fails_before_the_run(tmp_path):
    seen = []
    for path in (tmp_path / "missing" / "run.npz", tmp_path):
        with pytest.raises(OSError, match="Cannot write"):
            solve(checkpoint=path, callback=seen.append)
    assert not seen


def test_a_failed_save_keeps_the_last_good_file(path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    first = solve(checkpoint=path, max_evals=500)
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        solve(checkpoint=path)
    assert jaxfr.load(path).nfev == first.nfev and list(path.parent.iterdir()) == [path]


def test_a_version_1_file_opens_and_another_solver_carries_it_on(path):
    saved = jaxfr.load(FIXTURE)
    assert saved.fun == pytest.approx(ripples(saved.x, 1.0)) and saved.population.shape == (64, 3)
    assert 0 < saved.nfev == saved.history.nfev[-1] <= 100
    path.write_bytes(FIXTURE.read_bytes())
    with pytest.warns(UserWarning, match="starts again from its best point"):
        result = solve(checkpoint=path, solver=SMALL_PBFRM)
    assert result.fun <= saved.fun and (result.nfev - saved.nfev) % 2710 == 0


def test_a_batched_result_with_pytrees_is_saved_whole(path):
    def fit(centre):
        def fun(p):
            return jnp.sum((p["w"] - centre) ** 2), (p["w"] > 0, {"b": p["b"]})

        return jaxfr.minimize(fun, {"w": [-1, -1], "b": 0}, 1, has_aux=True, solver=SMALL_PBFRM)

    result = jax.vmap(fit)(jnp.array([0.1, -0.2]))
    jaxfr.save(path, result)
    assert_same(jaxfr.load(path), result)


def test_the_default_solver_carries_on_from_a_version_1_files_population(path):
    saved, seen = jaxfr.load(FIXTURE), []
    path.write_bytes(FIXTURE.read_bytes())
    with pytest.warns(UserWarning, match="starts again from its best point"):
        result = solve(checkpoint=path, callback=lambda result: seen.append(result) or len(seen) == 30)
    members = np.sort(saved.population_fun)[: np.isfinite(saved.population_fun).sum()]
    assert len(members) > 1 and np.all(np.sort(seen[0].population_fun)[: len(members)] <= members)
    assert result.fun <= saved.fun and seen[0].nfev == saved.nfev + 8
