"""A call solves the function as it is now, and compiles only for a computation that is new."""

import dataclasses
import functools
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfr
from jaxfr._src.evaluation.model import CACHED_FUNCTIONS
from tests.helpers import QUICK, Watched, bowl, output_of, start_python

CENTRE = 1.0


def objective(fun, args=()):
    return jaxfr.Objective.of(fun, [-5, -5], 5, args=args)


def model(fun, args=()):
    return objective(fun, args).model


def value(fun, args=()):
    found = objective(fun, args)
    return float(found.values(found.new_tally(), jnp.zeros((1, 2)))[1][0])


def slope(fun):
    found = objective(fun)
    return float(found.values_and_grads(found.new_tally(), jnp.ones((1, 2)))[2][0, 0])


@dataclasses.dataclass
class Spring:
    centre: float

    def loss(self, x):
        return bowl(x, self.centre)


def test_a_changed_attribute_moves_the_minimum():
    spring = Spring(1.0)
    for spring.centre in (1.0, 3.0):
        assert jaxfr.minimize(spring.loss, -5, 5, solver=QUICK).x == pytest.approx(spring.centre, abs=1e-3)


def test_a_changed_global_closure_or_object_in_args_counts(monkeypatch):
    spring, centre = Spring(1.0), 1.0
    calls = [
        (lambda x: bowl(x, CENTRE), ()),
        (lambda x: bowl(x, centre), ()),
        (lambda x, spring: spring.loss(x), (spring,)),
        (lambda x: jax.lax.cond(x[0] < 1, lambda: bowl(x, centre), lambda: 0.0), ()),
        (lambda x: jax.jit(lambda x: bowl(x, np.full(2, centre)))(x), ()),
    ]
    assert [value(*call) for call in calls] == [2] * 5
    spring.centre = centre = 3.0
    monkeypatch.setitem(globals(), "CENTRE", 3.0)
    assert [value(*call) for call in calls] == [18] * 5


@pytest.mark.parametrize(("x64", "shape"), [(True, ()), (True, (2,)), (False, (2,))])
@pytest.mark.parametrize(
    "loss",
    [
        bowl,
        lambda x, c: jax.nn.relu(bowl(x, c)),
        lambda x, c: jax.lax.fori_loop(0, 1, lambda _, total: total + bowl(x, c), 0.0),
    ],
)
def test_an_array_changed_in_place_counts(x64, shape, loss):
    centre = np.ones(shape)
    with jax.enable_x64(x64):
        for expected in (2, 8, 18):
            assert value(lambda x: loss(x, centre)) == value(loss, (centre,)) == expected
            centre[...] += 1


def test_a_constant_changed_in_place_does_not_spoil_a_function_with_its_old_value():
    def nested(centre):
        return lambda x: jax.jit(lambda x: 7 * bowl(x, centre))(x)

    first = np.ones(2)
    model(nested(first))
    first += 1
    assert value(nested(np.ones(2))) == 14


def test_a_new_lambda_over_new_arrays_is_traced_once_and_compiles_nothing(compilations):
    traces = []

    def solve(centre):
        return jaxfr.minimize(lambda x: traces.append(x) or bowl(x, centre), -5, 5, solver=QUICK).x

    solve(np.zeros(2))
    compilations.clear()
    for i in range(4):
        assert solve(np.full(2, float(i))) == pytest.approx(i, abs=1e-3)
    assert not compilations and sum(isinstance(x, jax.core.Tracer) for x in traces) == 5


def on_host(function, x):
    return jax.pure_callback(function, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="sequential")


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: jnp.sum(jax.nn.relu(x) + jax.nn.softplus(x)),
        lambda x: jnp.sum(jax.scipy.special.logit(x) + jax.scipy.special.xlogy(x, x)),
        lambda x: jnp.linalg.solve(jnp.eye(2) + x, x)[0] + jnp.linalg.det(jnp.outer(x, x)),
        lambda x: jnp.interp(x[0], jnp.arange(3.0), np.ones(3)) + jnp.einsum("i,i", x, jnp.sort(x)),
        lambda x: jax.lax.scan(lambda c, a: (c * a + jnp.nan, None), 1.0, x)[0],
        lambda x: jax.lax.while_loop(lambda c: c < 9, lambda c: c + 1 + jax.nn.relu(x[0]), 0.0),
        lambda x: jax.checkpoint(lambda x: x.at[0].add(1))(x) @ jax.random.normal(jax.random.key(0), (2,)),
        lambda x: on_host(lambda x: np.sum(x), x),
        lambda x: jax.debug.callback(lambda x: None, x) or x[0],
        Watched(jnp.sum),
        jaxfr.scipy.from_numpy(np.sum),
        jaxfr.scipy.from_numpy(np.sum, np.ones_like),
    ],
)
def test_an_unchanged_function_is_the_same_computation(fun):
    assert model(fun) is model(fun)


def scaled_jvp(scale):
    same = jax.custom_jvp(lambda x: x)
    same.defjvp(lambda primals, tangents: (primals[0], scale() * tangents[0]))
    return same


def scaled_vjp(scale):
    same = jax.custom_vjp(lambda x: x)
    same.defvjp(lambda x: (x, None), lambda _, cotangent: (scale() * cotangent,))
    return same


@pytest.mark.parametrize("scaled", [scaled_jvp, scaled_vjp])
@pytest.mark.parametrize("kind", [float, functools.partial(np.full, 2)])
def test_rules_that_print_alike_are_told_apart(scaled, kind):
    def fun(x):
        return jnp.sum(same(x))

    scale = 2.0
    same = scaled(lambda: kind(scale))
    first = model(fun)
    scale = 3.0
    assert slope(fun) == 3
    same = scaled(lambda: kind(2.0))
    assert model(fun) is first and slope(fun) == 2


def test_a_rule_inside_a_rule_counts_where_second_derivatives_do():
    def curvature(scale):
        inner, square = scaled_jvp(lambda: scale), jax.custom_jvp(lambda x: x**2 / 2)
        square.defjvp(lambda primals, tangents: (primals[0] ** 2 / 2, inner(primals[0]) * tangents[0]))

        def of(weight):
            found = jaxfr.Objective.of(lambda x: weight * square(x), -1, 1)
            return jax.jacfwd(lambda x: found.model.value_and_grad(x, found.data, None)[1])(jnp.ones(1))

        return jax.vmap(of)(jnp.ones(1)).item()

    assert [curvature(2.0), curvature(3.0)] == [2, 3]


def test_callbacks_that_print_alike_are_told_apart():
    def returning(number):
        return lambda x: on_host(lambda x: np.float64(number), x)

    def counting():
        count = 0

        def call(x):
            nonlocal count
            count += 1
            return np.float64(0)

        return (lambda x: on_host(call, x)), lambda: count

    def recording(seen):
        return lambda x: on_host(lambda x: seen.append(x) or np.float64(0), x)

    assert [value(returning(1)), value(returning(2))] == [1, 2]
    (first, _), (second, count), seen = counting(), counting(), []
    model(first), model(recording([]))
    value(second), value(recording(seen))
    assert count() == len(seen) == 1


@dataclasses.dataclass(frozen=True)
class Hidden:
    """All instances are equal, and hash alike."""

    given: dataclasses.InitVar[float]

    def __post_init__(self, given):
        object.__setattr__(self, "centre", given)

    def __call__(self, x):
        return np.sum((x - self.centre) ** 2)


def test_a_host_function_knows_objects_by_identity():
    wrapped, kept = jaxfr.scipy.from_numpy(lambda x, hidden, *rest: hidden(x)), Hidden(1.0)
    for fun in (
        lambda hidden: (wrapped, (hidden,)),
        lambda hidden: (lambda x: on_host(hidden, x),),
        lambda hidden: (lambda x: on_host(hidden.__call__, x),),
        lambda hidden: (lambda x: on_host(functools.partial(Hidden.__call__, hidden), x),),
    ):
        assert [value(*fun(Hidden(centre))) for centre in (1.0, 3.0)] == [2, 18]
        assert model(*fun(kept)) is model(*fun(kept))
    assert model(wrapped, (kept, "name", 1.0)) is model(wrapped, (kept, "name", 2.0))


def test_a_digest_is_the_same_in_every_process():
    code = """
import jax, jaxfr, numpy as np
from jaxfr._src.calling.fingerprint import fingerprint
fit = lambda y: jaxfr.curve_fit(lambda t, a: jax.nn.relu(a * t), np.arange(3.0), y, 0, 1)
print(fingerprint(jax.make_jaxpr(jax.vmap(fit))(np.ones((2, 3))).jaxpr).digest())
"""
    assert len({output_of(start_python("-c", code, PYTHONHASHSEED=seed)) for seed in "12"}) == 1


def test_no_data_and_few_models_are_kept():
    models, data = weakref.WeakSet(), jnp.arange(2.0)
    kept = weakref.ref(data)
    for i in range(2 * CACHED_FUNCTIONS):
        models.add(model(lambda x, i=i, data=data: x @ data * i))
    del data
    gc.collect()
    assert len(models) == CACHED_FUNCTIONS and kept() is None
