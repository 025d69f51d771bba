"""Objectives written with the real equinox, diffrax and pandas."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxfr
from tests.helpers import QUICK, assert_same, bowl


class Unit(eqx.Module):
    linear: eqx.nn.Linear
    activation: object
    label: str = "unit"
    enabled: bool = True
    unused: None = None

    def __call__(self, t):
        return self.activation(self.linear(t))


UNIT = Unit(eqx.nn.Linear("scalar", "scalar", use_bias=False, key=jax.random.key(0)), jnp.tanh)


def misfit(unit, weight):
    assert unit.label == "unit" and unit.enabled is True
    return (unit(jnp.ones(())) - jnp.tanh(weight)) ** 2


def fit(weight, **options):
    return jaxfr.minimize(misfit, -2, 2, x0=UNIT, args=(weight,), solver=QUICK, **options)


def test_a_whole_module_is_fitted_watched_saved_and_resumed(tmp_path):
    seen, path = [], tmp_path / "run.npz"
    fit(0.5, checkpoint=path, callback=lambda result: seen.append(result.x.activation) or True)
    result = fit(0.5, checkpoint=path)
    assert result.x(jnp.ones(())) == pytest.approx(np.tanh(0.5), abs=1e-4)
    assert seen == [jnp.tanh] and result.population.label == "unit" and "tanh" in str(result)
    assert eqx.tree_equal(result, fit(0.5))
    jaxfr.save(path, result)
    assert_same(jaxfr.load(path, like=UNIT), result)
    assert jaxfr.load(path).x["activation"] is None
    assert jaxfr.check_derivative(misfit, -2, 2, result, args=(0.5,)).regular


def test_a_module_under_jit_vmap_and_grad():
    def fitted(weight):
        result = fit(weight)
        return result.x.linear.weight.sum(), result.x

    batch = eqx.filter_vmap(eqx.filter_grad(fitted, has_aux=True))
    slopes, units = eqx.filter_jit(batch)(jnp.array([0.2, -0.7]))
    np.testing.assert_allclose(slopes, 1, atol=1e-3)
    np.testing.assert_allclose(units.linear.weight.ravel(), [0.2, -0.7], atol=1e-3)
    assert units.activation is jnp.tanh


def test_a_partition_serves_as_the_guess_and_as_bounds():
    params, static = eqx.partition(eqx.nn.MLP(1, 1, 2, 1, key=jax.random.key(0)), eqx.is_array)
    whole, lower = eqx.combine(params, static), jax.tree.map(lambda a: a - 1, params)
    everywhere = jax.tree.map(lambda _: 9.0, whole)
    for bounds, x0 in [((-9, 9), params), ((lower, 9), None), ((lower, everywhere), whole)]:
        objective = jaxfr.Objective.of(lambda p: eqx.combine(p, static)(jnp.ones(1)), *bounds, x0=x0)
        assert objective.n == 7
        assert jax.tree.structure(objective.unflatten(objective.box.lower)) == jax.tree.structure(params)


@pytest.mark.parametrize(
    ("lower", "upper", "x0", "message"),
    [
        ([0, None], [1, None], None, r"lower\[1\].*open side"),
        ({"a": 0, "b": None}, {"a": 1, "b": 1}, None, r"lower\['b'\].*open side"),
        ({"a": 0, "b": None}, 1, {"a": 0, "b": 0}, r"lower\['b'\].*open side"),
        (None, 1, 0, "lower.*open side"),
        (0, 1, [0.5, "0.5"], r"x0\[1\] must hold real numbers"),
        (0, 1, {"name": "a"}, "must hold real numbers"),
    ],
)
def test_none_is_not_an_open_side(lower, upper, x0, message):
    with pytest.raises(TypeError, match=message):
        jaxfr.Objective.of(lambda x: 0.0, lower, upper, x0=x0)


class Column:
    def __array__(self, dtype=None, copy=None):
        return np.array([1.0, 3.0])


TABLE = pd.DataFrame({"y": [1.0, 3.0], "name": ["a", "b"]}, index=[7, 8])


@pytest.mark.parametrize(
    ("fun", "data"),
    [
        (bowl, TABLE["y"]),
        (bowl, TABLE[["y"]]),
        (bowl, Column()),
        (lambda x, data: bowl(x, data["y"]), {"y": TABLE["y"].astype(int)}),
        (lambda x, table: bowl(x, table["y"].to_numpy()), TABLE),
        (lambda x, table: bowl(x, table.y.to_numpy()), TABLE[["y"]]),
    ],
)
def test_anything_with_an_array_in_it_is_data(fun, data):
    objective = jaxfr.Objective.of(fun, 0, 1, args=(data,))
    assert objective.values(objective.new_tally(), jnp.zeros((1, 1)))[1] == 10


TIMES = np.linspace(0.2, 1, 3)


def decay(rate):
    term, saved = diffrax.ODETerm(lambda t, y, rate: -rate * y), diffrax.SaveAt(ts=TIMES)
    return diffrax.diffeqsolve(term, diffrax.Heun(), 0, 1, 0.02, 1.0, rate, saveat=saved, max_steps=64).ys


def ode_misfit(rate, true_rate):
    return bowl(decay(rate), jnp.exp(-true_rate * TIMES))


def test_a_fit_through_the_default_adjoint_has_a_derivative():
    def fitted(true_rate):
        return jaxfr.minimize(ode_misfit, 0.1, 3.0, args=(true_rate,), solver=QUICK).x

    np.testing.assert_allclose(jax.value_and_grad(fitted)(1.3), [1.3, 1], rtol=2e-3)


def test_an_unchanged_ode_is_the_same_computation():
    first, second = (jaxfr.Objective.of(ode_misfit, 0.1, 3, args=(rate,)) for rate in (1.0, 2.0))
    assert first.model is second.model
