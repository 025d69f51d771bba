"""The hints to XLA's CPU compiler take effect, and change no answer."""

import re

import jax
import jax.numpy as jnp
import jaxlib.version
import numpy as np
import pytest
from jax import lax

import jaxfr
from jaxfr._src.cpu import calls, fitting
from jaxfr._src.cpu.kernels import in_few_kernels
from jaxfr._src.run.batch import MANY
from tests.helpers import SMALL_PBFRM, SOLVERS, name_of, output_of, ripples, start_python

needs_hints = pytest.mark.skipif(not calls.USE_HINTS, reason="this jaxlib gets no hints")
TIMES = np.linspace(0, 4, 32)


def tone(x, frequency):
    residual = x[0] * jnp.sin(x[1] * TIMES) - 2 * jnp.sin(frequency * TIMES)
    return jnp.sum(residual**2), residual[1]


def every_operation(x, words):
    """x is a matrix of numbers in (0, 1)."""
    key = jax.random.split(jax.random.fold_in(jax.random.wrap_key_data(words), 1))[0]
    bits, place = jax.random.bits(key, x.shape, jnp.uint32), jnp.argmax(x[0])
    unary = (jnp.abs, jnp.arctan, jnp.ceil, jnp.cos, lax.erf, lax.erf_inv, jnp.exp, jnp.expm1, jnp.floor)
    unary += (jnp.log, jnp.log1p, lax.logistic, jnp.negative, jnp.round, lax.rsqrt, jnp.sign, jnp.sin)
    unary += (jnp.sqrt, jnp.square, jnp.tan, jnp.tanh, jnp.isfinite, lax.stop_gradient, jnp.flip)
    binary = (lax.add, lax.atan2, lax.div, lax.max, lax.min, lax.mul, lax.pow, lax.rem, lax.sub)
    binary += (lax.eq, lax.ne, lax.lt, lax.le, lax.gt, lax.ge)
    sums = (jnp.sum, jnp.prod, jnp.max, jnp.min, jnp.argmin, jnp.all, jnp.any)
    return [
        *(f(x) for f in unary),
        *(f(x, 1 - x) for f in binary),
        *(f(x, axis=axis) for f in sums for axis in (0, 1, None)),
        jnp.cumsum(x, axis=1),
        jax.grad(lambda x: jnp.sum(x * x))(x),
        lax.clamp(x / 2, 1 - x, x) ** 3,
        jnp.where(x > 0.5, x, jnp.arange(x.shape[1], dtype=x.dtype)).T.reshape(-1),
        jnp.pad(x[1:], ((1, 0), (0, 0))),
        jnp.concatenate(jnp.split(x, [1])[::-1]),
        jnp.stack(jnp.unstack(x)[:2]),
        lax.dynamic_update_slice_in_dim(x, lax.dynamic_slice_in_dim(x, place, 1, 1), 0, 1),
        x[jnp.argmin(x, axis=1) % len(x)],
        lax.bitcast_convert_type((~bits & 255 | bits << 8) ^ bits >> 3, jnp.int32),
        jax.random.key_data(key),
    ]


def primitives_in(equations):
    inner = (primitives_in(fitting.inner_equations(equation)) for equation in equations)
    return {equation.primitive.name for equation in equations}.union(*inner)


@needs_hints
@pytest.mark.parametrize(("shape", "dtype"), [((3, 5), np.float32), ((3, fitting.TOO_LARGE // 3), float)])
def test_every_operation_that_is_let_into_a_kernel_works_there(shape, dtype):
    inputs = np.random.default_rng(0).uniform(0.1, 0.9, shape).astype(dtype), np.uint32([1, 2])
    equations = jax.make_jaxpr(every_operation)(*inputs).eqns
    untested = fitting.PLAIN - primitives_in(equations)
    assert untested <= {"jaxfr_stored", "jaxfr_wave", "jaxfr_waves"}  # the batch of tones covers these
    program = jax.jit(in_few_kernels(every_operation)).lower(*inputs)
    assert program.as_text().count("xla_cpu_small_call") == 1
    for ours, plain in zip(program.compile()(*inputs), jax.jit(every_operation)(*inputs), strict=True):
        np.testing.assert_allclose(ours, plain, rtol=100 * np.finfo(dtype).eps)


@needs_hints
def test_a_large_batch_is_one_kernel_and_keeps_its_derivatives():
    def solve(frequency):
        def fit(frequency):
            result = jaxfr.minimize(tone, [0.5, 1], [4, 9], args=(frequency,), has_aux=True)
            return result.x[1], result.aux

        return jax.value_and_grad(fit, has_aux=True)(frequency)

    frequencies = np.linspace(2, 8, MANY).reshape(2, -1)
    program = jax.jit(jax.vmap(jax.vmap(solve))).lower(frequencies)
    assert program.as_text().count("xla_cpu_small_call") == 1
    (found, residual), slope = program.compile()(frequencies)
    np.testing.assert_allclose(found, frequencies, atol=1e-7)
    np.testing.assert_allclose(residual, 0, atol=1e-7)
    np.testing.assert_allclose(slope, 1, atol=1e-6)


@needs_hints
@pytest.mark.parametrize(("version", "marked"), [((0, 10, 2), False), ((0, 11, 0), True)])
def test_outer_loops_are_marked_only_for_the_jaxlibs_that_merge_them(monkeypatch, version, marked):
    def doublings(x):
        return lax.while_loop(lambda x: x < 100, lambda x: 2 * x, x)

    monkeypatch.setattr(jaxlib.version, "__version_info__", version)
    program = jax.jit(lambda x: in_few_kernels(doublings)(x))
    assert ("stablehlo.sort" in program.lower(3.0).as_text()) == marked
    assert "stablehlo.sort" not in program.trace(3.0).lower(lowering_platforms=("cuda",)).as_text()
    assert (program(3.0), program(150.0)) == (192, 150)


@needs_hints
def test_a_gradient_takes_each_sine_and_cosine_once():
    objective = jaxfr.Objective.of(lambda x: tone(x, 0)[0], [0.5, 1], [4, 9])
    points = np.array([[1.0, 2.0]])
    program = jax.jit(lambda points: objective.values_and_grads(objective.new_tally(), points)[2])
    np.testing.assert_allclose(program(points)[0], jax.grad(lambda x: tone(x, 0)[0])(points[0]), rtol=1e-13)
    code = program.lower(points).compile().as_text()
    assert len(re.findall(r"\[1,32\]\S* sine\(", code)) == len(re.findall(r"\[1,32\]\S* cosine\(", code)) == 1


@pytest.mark.parametrize("solver", SOLVERS[1:], ids=name_of)
def test_a_large_noisy_batch_agrees_with_a_single_solve(solver):
    def noisy(x, key):
        return ripples(x, 0.4) + 1e-3 * jax.random.normal(key)

    def solve(key):
        return jaxfr.minimize(noisy, [-1, -1], 1, solver=solver, stochastic=True, key=key, max_evals=3000).x

    np.testing.assert_allclose(jax.vmap(solve)(jnp.arange(MANY))[5], solve(5), atol=1e-6)


def test_the_hints_can_be_turned_off():
    code = (
        "import jax, jaxfr; from tests.helpers import *;"
        "solve = jax.jit(lambda c: jaxfr.minimize(ripples, -4, 4, args=(c,), solver=SMALL_PBFRM).x);"
        "print('inlineable' in solve.lower(1.0).as_text(), float(solve(1.0)))"
    )
    hinted, x = output_of(start_python("-c", code, JAXFR_CPU_HINTS="0", JAX_ENABLE_X64="1")).split()
    assert hinted == "False"
    np.testing.assert_allclose(float(x), jaxfr.minimize(ripples, -4, 4, args=(1.0,), solver=SMALL_PBFRM).x)
