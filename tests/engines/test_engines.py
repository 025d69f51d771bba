"""The host engine and the xla engine run one algorithm."""

import dataclasses
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfr
from jaxfr._src.dispatch import plan
from jaxfr._src.engines import host
from jaxfr._src.evaluation import device
from jaxfr._src.evaluation.width import CPU_LANES
from jaxfr._src.memetic import solver as memetic
from tests.helpers import MULTISTART, QUICK, Watched, assert_same, bowl, ripples

T = np.sort(np.random.default_rng(0).uniform(0, 20, 60))
Y = np.sin(17.3 * T + 1) + 0.8 * np.random.default_rng(1).normal(size=60)
DISC = jaxfr.Constraint(lambda x, centre: x @ x, upper=2.0)


def tone(t, height, frequency, phase):
    return height * jnp.sin(frequency * t + phase)


def rugged(dtype=float, **options):
    return jaxfr.minimize(ripples, np.full(6, -4, dtype), 4, args=(np.ones(6, dtype),), **options)


def design(dtype=float, **options):
    options |= {"args": (np.ones(3, dtype),), "constraints": DISC, "integrality": [True, False, False]}
    return jaxfr.minimize(ripples, np.full(3, -4, dtype), 4, **options)


def fit(dtype=float, **options):
    return jaxfr.curve_fit(tone, T, Y, np.zeros(3, dtype), [5, 60, 6.3], loss="soft_l1", **options)


@pytest.mark.parametrize(("solve", "steps"), [(rugged, 24), (design, 4), (fit, 10)])
def test_the_engines_agree_step_by_step(solve, steps):
    """They draw the same numbers, so they part only when rounding tips a choice, as it may for some keys."""

    def trail(key, engine):
        seen = []
        solve(key=key, engine=engine, callback=lambda now: seen.append(now) or now.nit == steps)
        return [(int(now.nfev), pytest.approx(float(now.fun), rel=1e-6, abs=1e-9)) for now in seen]

    assert sum(trail(key, "host") == trail(key, "xla") for key in range(8)) >= 5
    here, xla = solve(engine="host"), solve(engine="xla")
    assert here.success and xla.success and here.fun == pytest.approx(float(xla.fun), abs=1e-8)
    assert jax.tree.structure(here) == jax.tree.structure(xla)
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(here))
    assert jax.tree.map(jax.typeof, here) == jax.tree.map(jax.typeof, xla)


@pytest.mark.parametrize("solve", [rugged, design, fit])
@pytest.mark.parametrize("solver", [jaxfr.Memetic(), jaxfr.Memetic(direction="polak-ribiere"), MULTISTART])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_numpy_never_widens_the_state(solve, solver, dtype, monkeypatch):
    seen, advance = set(), host.Steps._advance

    def watched(self, run, until):
        found = advance(self, run, until)
        seen.update(tuple(leaf.dtype for leaf in jax.tree.leaves(each)) for each in (run, found[0]))
        return found

    monkeypatch.setattr(host.Steps, "_advance", watched)
    assert solve(dtype, solver=solver, max_evals=8000, callback=lambda _: False).x.dtype == dtype
    assert len(seen) == 1 and set(*seen) == set(map(np.dtype, (dtype, np.int32, bool)))


@pytest.mark.parametrize("solve", [rugged, fit])
@pytest.mark.parametrize(("first", "second"), [("host", "xla"), ("xla", "host")])
def test_a_checkpoint_resumes_under_the_other_engine(solve, first, second, tmp_path):
    seen, path = [], tmp_path / "run.npz"
    begun = solve(engine=first, checkpoint=path, callback=lambda now: now.nit == 8)
    ended = solve(engine=second, checkpoint=path, callback=seen.append)
    assert seen[0].nit == 9 and seen[0].nfev > begun.nfev and seen[0].fun <= begun.fun
    assert ended.success and ended.fun == pytest.approx(float(solve().fun), abs=1e-8)


@pytest.mark.filterwarnings("error")
def test_a_search_with_no_budget_widens_and_resumes_exactly(tmp_path):
    def gradients_a_round(**options):
        seen, last = [], memetic.WIDEN_AFTER + 9
        rugged(callback=lambda now: seen.append(now.njev) or now.nit == last, **options)
        return np.median(np.diff(seen[-9:]))

    assert gradients_a_round(max_evals=10**5) == CPU_LANES * memetic.TICKS
    assert gradients_a_round(checkpoint=tmp_path / "run.npz") == plan.HOST_LANES * memetic.TICKS
    assert_same(rugged(checkpoint=tmp_path / "run.npz"), rugged())


def test_a_long_run_is_handed_to_xla_at_a_count(monkeypatch):
    staged, stage = [], host.program_for

    monkeypatch.setattr(plan, "HANDOVER", 11)
    monkeypatch.setattr(host, "program_for", lambda loop: staged.append(1) or stage(loop))
    assert rugged(engine="host").success and not staged
    handed = rugged()
    assert staged and handed.success and handed.fun < 1e-10
    assert_same(handed, rugged(callback=lambda _: False))


@pytest.mark.parametrize("kind", ["rugged", "design", "fit", "constrained fit"])
def test_a_host_run_compiles_fun_at_most_three_times_and_nothing_else(kind, compilations):
    def own(fun):
        return lambda *arguments: (1 + len(kind) / 8) * fun(*arguments)

    def solve():
        if "fit" in kind:
            limit = [jaxfr.Constraint(lambda x: x[0] * x[1], upper=100)] * (kind != "fit")
            return jaxfr.curve_fit(own(tone), T, Y, [0, 0, 0], [5, 60, 6.3], constraints=limit)
        limit = [DISC] * (kind == "design")
        return jaxfr.minimize(own(ripples), [-4] * 6, 4, args=(1.0,), constraints=limit)

    jaxfr.minimize(bowl, -1, 1, args=(0.0,))
    compilations.clear()
    assert int(solve().nfev) > 1000 and 1 <= len(compilations) <= 3


def test_a_fit_counts_every_point_and_stays_in_its_box():
    def residual(x):
        return tone(T, *x) - Y

    watched = Watched(residual)
    result = jaxfr.least_squares(watched, [0, 0, 0], [5, 60, 6.3])
    assert result.nfev == len(watched.points) and np.all(
        (watched.points >= 0) & (watched.points <= [5, 60, 6.3])
    )


def test_the_host_is_refused_with_the_reason():
    def solve(**options):
        return jaxfr.minimize(bowl, -1, 1, args=(0.0,), **{"engine": "host"} | options)

    with pytest.raises(ValueError, match="engine='host' cannot be used under jit"):
        jax.jit(solve)()
    assert jax.vmap(lambda key: solve(key=key))(jnp.arange(2)).success.all()
    with pytest.raises(ValueError, match="with FletcherReeves"):
        solve(solver=QUICK)
    with pytest.raises(ValueError, match="with a mesh"):
        solve(mesh=jax.make_mesh((1,), ("x",)))
    with pytest.raises(ValueError, match="engine must be one of auto, host, kernel, xla"):
        solve(engine="numpy")


def test_widths_follow_the_device_in_use(monkeypatch):
    def lanes(n):
        return jaxfr.Memetic().evals(jaxfr.Objective.of(jnp.sum, np.zeros(n), 1), None)

    assert lanes(5) == 8
    monkeypatch.setattr(jax, "local_devices", lambda backend: [types.SimpleNamespace(platform="gpu")])
    assert (lanes(5), lanes(100_000)) == (256, 10)
    assert not device.on_accelerator([jax.device_put(1.0, jax.devices("cpu")[0])])
    with jax.default_device(jax.devices("cpu")[0]):
        assert lanes(5) == 8


def test_a_small_plain_call_stays_on_the_host_beside_an_accelerator(monkeypatch):
    usual = fit()
    monkeypatch.setattr(plan, "on_accelerator", lambda *_: True)
    assert_same(beside := fit(), usual)
    assert not beside.x.committed


@pytest.mark.parametrize("solve", [rugged, design, fit])
def test_an_accelerator_s_widths_solve_and_lower_for_cuda(solve, monkeypatch):
    narrow = solve()
    monkeypatch.setattr(plan, "on_accelerator", lambda *_: True)
    wide = solve(engine="host", max_evals=400_000)
    look = 8 * (solve is fit)  # for periods
    assert wide.history.nfev[0] == 256 + look and wide.fun == pytest.approx(float(narrow.fun), abs=1e-8)
    batch = jax.jit(jax.vmap(lambda key: solve(key=key).x))
    assert jax.export.export(batch, platforms=["cuda"])(jnp.arange(3)).platforms == ("cuda",)


def test_a_subclass_is_the_user_s_own_solver():
    @dataclasses.dataclass(frozen=True)
    class Mine(jaxfr.Multistart):
        def step(self, objective, state, key):
            return super().step(objective, state, jax.random.split(key)[0])

    assert jaxfr.minimize(bowl, -1, 1, args=(0.25,), solver=Mine()).x == pytest.approx(0.25)
