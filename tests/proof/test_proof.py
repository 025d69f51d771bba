"""`prove` as a user calls it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.special import ndtr

import jaxfr
from experiments.designs import DESIGNS
from jaxfr._src.proof import boxes, limits


def assert_proves(proof, minimum, near_zero=0.01):
    assert proof.proved, proof.message
    assert proof.lower_bound <= minimum
    assert 0 <= proof.fun - proof.lower_bound <= 1e-4 * max(abs(proof.fun), near_zero)


def camel(x):
    a, b = x
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + (4 * b**2 - 4) * b**2


def needle(x):
    return jnp.sum(x**2) - 30 * jnp.exp(-1e8 * jnp.sum((x - np.array([3.1, -2.7])) ** 2))


@jax.custom_jvp
def misleading(x):
    return needle(x)


misleading.defjvp(lambda x, dx: (needle(x[0]), 2 * x[0] @ dx[0]))


@pytest.mark.parametrize(
    ("fun", "lower", "upper", "minimum"),
    [
        (camel, [-3, -2], [3, 2], -1.0316284535),
        (needle, [-5, -5], 5, 3.1**2 + 2.7**2 - 30),
        (misleading, [-5, -5], 5, 3.1**2 + 2.7**2 - 30),
        (lambda x: x + 1 / x, 0, 10, 2),
        (lambda x: x * jnp.log(x), 0, 1, -1 / np.e),
        (lambda x: x - 2 * jnp.sqrt(x), -4, 4, -1),
        (lambda x: jnp.where(jnp.sqrt(x + 1e-7) < 9, x, -5.0), -2e-7, 4, -5),
        (lambda x: jnp.where(abs(x - 0.7) < 1e-9, -1, x * x - x), -1, 1, -1),
        (lambda x: x * x - x, 0.25, 0.25, -0.1875),
        (lambda x: 3.0, 0, 1, 3),
        (lambda x: jnp.floor(3 * x[0]) * jnp.floor(x[1]) + x[0], [-2, -2], 2, -14),
        (lambda x: -jnp.hypot(*x) * jnp.exp(-x @ x), [-2, -2], 2, -np.exp(-0.5) / np.sqrt(2)),
        (lambda x: -jnp.sinc(x - 0.3), -9, 9, -1),
        (lambda x: ndtr(x - 1) - ndtr(x + 1), -9, 7, -0.6826894921),
        (lambda x: jnp.interp(x, jnp.arange(4.0), jnp.array([3.0, -1, 4, 0]), left=2.0), -1, 5, -1),
    ],
    ids=[
        "camel",
        "needle",
        "false slope",
        "pole",
        "entropy",
        "half NaN",
        "NaN chooses",
        "slot",
        "held",
        "flat",
        "step on a wall",
        "hypot",
        "sinc",
        "ndtr",
        "table",
    ],
)
def test_it_proves(fun, lower, upper, minimum):
    proof = jaxfr.prove(fun, lower, upper)
    assert_proves(proof, minimum)
    assert proof.fun == pytest.approx(float(fun(proof.x)), rel=1e-12)


def test_a_sum_is_proved_a_part_at_a_time():
    proof = jaxfr.prove(lambda x: jnp.mean(x**4 - 16 * x**2 + 5 * x), np.full(30, -5), 5)
    assert_proves(proof, -78.3323314075)


def test_a_small_function_gets_a_small_tolerance():
    assert_proves(jaxfr.prove(lambda x: 1e-12 * camel(x), [-3, -2], [3, 2]), -1.0316284535e-12, 1e-10)


@pytest.mark.parametrize("design", [DESIGNS[0], DESIGNS[4]], ids=lambda design: design.name)
def test_designs(design):
    limit = jaxfr.Constraint(design.limits, upper=0)
    proof = jaxfr.prove(
        design.cost, design.lower, design.upper, constraints=limit, integrality=design.integer
    )
    assert_proves(proof, design.minimum)


def test_pytrees_args_and_a_table_in_float32(capsys):
    def cost(p, prices, label):
        return prices[p["kind"].astype(int)] + jnp.sum((p["size"] - 0.1 * p["kind"]) ** 2) + len(label)

    with jax.enable_x64(False):
        upper, mask = {"kind": 3, "size": np.ones(2)}, {"kind": True, "size": False}
        proof = jaxfr.prove(
            cost, 0, upper, args=(np.array([4, 2, 0.5, 3]), "ab"), integrality=mask, progress=True
        )
    assert_proves(proof, 2.5)
    assert proof.x["kind"] == 2 and proof.x["size"].dtype == np.float32
    assert "boxes" in capsys.readouterr().err


def test_an_equality_is_bounded_over_all_that_its_tolerance_allows():
    ring = jaxfr.Constraint(lambda x: x @ x, 2, 2, tolerance=0.25)
    assert_proves(jaxfr.prove(jnp.sum, [-3, -3], 3, constraints=ring), -np.sqrt(4.5))


def test_a_limit_that_is_met_but_for_rounding_counts_as_met():
    weight = jaxfr.Constraint(lambda x: 0.1 * x[0] + 0.2 * x[1] - 0.3, 0, 0)
    assert_proves(jaxfr.prove(jnp.sum, [0, 0], 5, constraints=weight, integrality=True), 2)


def test_no_feasible_point():
    both = [jaxfr.Constraint(lambda x: x @ x, upper=1), jaxfr.Constraint(jnp.prod, lower=0.51)]
    proof = jaxfr.prove(jnp.sum, [-3, -3], 3, constraints=both)
    assert proof.proved and proof.lower_bound == proof.fun == np.inf and "no feasible point" in proof.message


def test_an_infinite_bound_that_the_rules_can_close():
    assert_proves(jaxfr.prove(lambda x: (x - 1) ** 2 + jnp.sin(5 * x), -np.inf, np.inf, x0=0.0), -0.99693615)


NOISE = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("fun", "cause"),
    [
        (lambda x: lax.lgamma(x + 2), "no rule for lgamma"),
        (lambda x: lax.while_loop(lambda y: y < 3, lambda y: y + 1, lax.stop_gradient(x)), "while loop"),
        (lambda x: x.astype(jnp.bfloat16).astype(float), "bfloat16"),
        (lambda x: float(np.cos(x)), "cannot trace"),
        (lambda x: x**2 + NOISE.normal(), "noise"),
        (lambda x: 1 / (x - 0.3), "pole"),
        (lambda x: jnp.sqrt(x - 2), "not finite"),
    ],
    ids=["no rule", "while", "half precision", "NumPy", "noise", "pole", "all NaN"],
)
@pytest.mark.filterwarnings("ignore:fun gives different values")
def test_it_says_why_not(fun, cause):
    proof = jaxfr.prove(fun, -1, 1)
    assert not proof.proved and cause in proof.message
    assert proof.lower_bound == (np.inf if cause == "not finite" else -np.inf)


def test_a_value_that_float32_gets_wrong_is_not_proved():
    with jax.enable_x64(False):
        proof = jaxfr.prove(lambda x: jnp.log(1 + 1e-9 * x) * 1e9, 1, 2)
    assert not proof.proved and "exact arithmetic" in proof.message


def test_at_a_limit_the_bound_still_holds(monkeypatch):
    proof = jaxfr.prove(camel, [-3, -2], [3, 2], max_seconds=0)
    assert not proof.proved and "max_seconds" in proof.message and proof.lower_bound < -1.04
    monkeypatch.setattr(boxes, "POOL_BYTES", 1000)
    proof = jaxfr.prove(camel, [-3, -2], [3, 2])
    assert not proof.proved and "memory" in proof.message and -np.inf < proof.lower_bound < -1.04
    monkeypatch.setattr(limits, "MOST_NODES", 12)
    assert "more than 12 operations" in jaxfr.prove(camel, [-3, -2], [3, 2]).message


@pytest.mark.parametrize("bad", [{"tolerance": 0}, {"tolerance": "tight"}, {"max_seconds": -1}])
def test_bad_options_are_named(bad):
    with pytest.raises((ValueError, TypeError), match=next(iter(bad))):
        jaxfr.prove(camel, [-3, -2], [3, 2], **bad)


def test_a_mistake_in_the_function_is_raised_as_minimize_raises_it():
    with pytest.raises((ValueError, TypeError), match="scalar"):
        jaxfr.prove(lambda x: x, [0, 0], 1)
    with pytest.raises(ZeroDivisionError):
        jaxfr.prove(lambda x: x[0] + 1 // 0, [0, 0], 1)


def test_it_refuses_to_be_traced():
    with pytest.raises(ValueError, match="prove cannot be used under jit"):
        jax.jit(lambda: jaxfr.prove(camel, [-3, -2], [3, 2]))()
