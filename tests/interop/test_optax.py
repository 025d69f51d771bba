import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxfr


def loss(params):
    return jnp.sum(jnp.array([1.0, 20.0]) * (params["w"] - 2) ** 2) + (params["b"] - params["w"][0]) ** 2


def train(optimiser, steps=60, fun=loss, traces=1, **extra):
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(n=traces)
    def step(params, state):
        value, grad = optax.value_and_grad_from_state(fun)(params, state=state, **extra)
        updates, state = optimiser.update(grad, state, params, value=value, grad=grad, value_fn=fun, **extra)
        return optax.apply_updates(params, updates), state

    params = {"w": jnp.zeros(2), "b": jnp.zeros(())}
    state, path = optimiser.init(params), []
    for _ in range(steps):
        params, state = step(params, state)
        assert optax.tree.get(state, "value") == pytest.approx(float(fun(params, **extra)), abs=1e-12)
        path.append(params)
    return path


@pytest.mark.parametrize(
    "make",
    [
        jaxfr.optax.fletcher_reeves,
        lambda: optax.lbfgs(linesearch=jaxfr.optax.scale_by_genetic_linesearch(key=0)),
        lambda: optax.chain(optax.adam(1.0), jaxfr.optax.scale_by_genetic_linesearch(key=jax.random.key(1))),
    ],
)
def test_the_value_falls_and_never_rises(make):
    values = [loss(params) for params in train(make())]
    assert np.all(np.diff(np.array(values)) <= 1e-12) and values[-1] < 0.02 * values[0]


def test_fletcher_reeves_works_with_optaxs_own_line_search():
    # optax's state for it starts weakly typed, which costs a second trace.
    search = optax.scale_by_zoom_linesearch(30, curv_rtol=0.1)
    assert (
        loss(
            train(optax.chain(jaxfr.optax.scale_by_fletcher_reeves(), optax.scale(-1), search), 20, traces=2)[
                -1
            ]
        )
        < 1e-10
    )


def test_bounds_hold_at_every_step():
    path = train(jaxfr.optax.fletcher_reeves(lower=-1, upper={"w": [0.3, 5], "b": 5}))
    assert all(params["w"][0] <= 0.3 for params in path)
    np.testing.assert_allclose([*path[-1]["w"], path[-1]["b"]], [0.3, 2, 0.3], atol=1e-6)


def test_extra_keywords_reach_the_loss():
    def shifted(params, shift):
        return loss(params) + 2 * shift * params["b"]

    last = train(jaxfr.optax.fletcher_reeves(), fun=shifted, shift=1.0)[-1]
    assert last["b"] == pytest.approx(0, abs=1e-5)


def test_the_direction_is_the_formula():
    rule, first, second = (
        jaxfr.optax.scale_by_fletcher_reeves(),
        jnp.array([2.0, 0, 1]),
        jnp.array([0.0, 1, 0]),
    )
    update, state = rule.update(first, rule.init(first))
    np.testing.assert_array_equal(update, first)
    np.testing.assert_allclose(rule.update(second, state)[0], second + first / 5)
