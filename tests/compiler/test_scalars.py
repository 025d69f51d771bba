"""Each rule that works element by element, against XLA, on every pair of awkward numbers."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxfr._src.compiler import elementary, scalars
from tests.compiler.helpers import FLOATS, assert_as_xla, awkward, by_xla, compiled

INTEGERS = [np.int8, np.uint8, np.int16, np.int32, np.uint32, np.int64, np.uint64]
BINARY = {"add", "sub", "mul", "div", "rem", "pow", "atan2", "min", "max", "complex", "and", "or", "xor"}
BINARY |= {"lt", "le", "gt", "ge", "eq", "ne", "shift_left", "shift_right_logical", "shift_right_arithmetic"}


def _primitive(name):
    return getattr(lax, f"{name}_p").bind


SPECIAL = {
    "add_any": lambda x, y: jax.vjp(lambda z: (z, z), x)[1]((x, y))[0] if x.dtype.kind in "fc" else x,
    "clamp": lambda x, y: lax.clamp(y, x, y + y) if x.dtype != bool else x,
    "integer_pow": lambda x, y: [x**k for k in (0, 1, 2, 3, 5, *([-1, -2] if x.dtype.kind in "fc" else []))],
    "round": lambda x, y: [lax.round(x, method) for method in lax.RoundingMethod],
    "polynomial": lambda x, y: lax.polynomial(x, [y, jnp.ones_like(x), y]),
    "bitcast_convert_type": lambda x, y: lax.bitcast_convert_type(x, np.dtype(f"u{x.dtype.itemsize}")),
    **{name: lambda x, y, name=name: getattr(lax, name)(x, y, x) for name in ("fma", "fmuladd")},
    **{name: lambda x, y, name=name: _primitive(name)(x, y) for name in ("lt_to", "le_to", "eq_to")},
    **{name: lambda x, y, name=name: getattr(lax, f"bitwise_{name}")(x, y) for name in ("and", "or", "xor")},
    "not": lambda x, y: ~x,
    "abs": lambda x, y: jnp.abs(x),
}
NEWER = {"polynomial", "fma", "fmuladd", "one_minus_square", "log2"}  # than the oldest JAX
# JAX 0.10 is no reference for these: its exp2(1000) is 300 roundings off, and its digamma(0) is NaN.
MENDED_SINCE = {"exp2", "digamma"} if jax.__version__.startswith("0.10.") else set()


def every_rule(names):
    def apply(name, x, y):
        return SPECIAL[name](x, y) if name in SPECIAL else getattr(lax, name)(*(x, y)[: 1 + (name in BINARY)])

    names = [name for name in names if name not in MENDED_SINCE and (name not in NEWER or hasattr(lax, name))]
    return lambda x, y: {name: apply(name, x, y) for name in names}


def pairs_of(values):
    return tuple(np.array(list(itertools.product(values, values)), values.dtype).T)


@pytest.mark.parametrize("dtype", [bool, *INTEGERS])
def test_whole_numbers_wrap_divide_and_shift_as_in_xla(dtype):
    values = awkward(dtype)
    values = np.r_[values, -values] if np.dtype(dtype).kind == "i" else values
    assert_as_xla(every_rule(scalars.RULES[values.dtype.kind]), *pairs_of(values))


@pytest.mark.parametrize("dtype", FLOATS)
def test_arithmetic_gives_xla_s_numbers_and_the_signs_of_its_zeros(dtype):
    names = scalars.RULES["f"].keys() - elementary.PRIMITIVES.keys()
    function, given = every_rule(sorted(names)), pairs_of(awkward(dtype))
    assert_as_xla(function, *given, roundings=4, floor=0)
    ours, theirs = compiled(function, *given), by_xla(function, *given)
    for name in ("add", "mul", "div", "neg", "abs", "min", "max", "sign", "sqrt", "floor", "ceil"):
        zero = theirs[name] == 0
        np.testing.assert_array_equal(np.signbit(ours[name][zero]), np.signbit(theirs[name][zero]), name)


@pytest.mark.parametrize("dtype", FLOATS)
def test_elementary_functions_at_awkward_numbers(dtype):
    """XLA's own lgamma and digamma have fewer digits."""
    x, y = pairs_of(awkward(dtype))
    rough = ["digamma", "lgamma"]
    assert_as_xla(every_rule(sorted(elementary.PRIMITIVES.keys() - rough)), x, y, floor=1e-20)
    assert_as_xla(every_rule(rough), x, y, roundings=256)
    odd = ["sin", "tan", "expm1", "log1p", "asin", "atan", "sinh", "tanh", "asinh", "atanh", "erf", "cbrt"]
    zeros = np.array([0.0, -0.0], dtype)
    assert all(
        np.signbit(a).tolist() == [False, True] for a in compiled(every_rule(odd), zeros, zeros).values()
    )


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_complex_numbers(dtype):
    rng = np.random.default_rng(0)
    x, y = (rng.normal(size=(2, 200)) + 1j * rng.normal(size=(2, 200))).astype(dtype)
    x[:5], y[:2] = [-2, 2, 3j, -1j, 1], [0.5, 2]
    assert_as_xla(every_rule(scalars.RULES["c"]), x, y)
    assert_as_xla(every_rule(["div", "abs", "log", "sqrt"]), 1e25 * x, 1e25 * y)
    assert_as_xla(every_rule(["abs", "sqrt", "exp", "tanh", "pow"]), 0 * x, abs(y).astype(dtype))


@pytest.mark.filterwarnings("ignore:Casting complex")
@pytest.mark.parametrize("source", [bool, *INTEGERS, *FLOATS])
def test_conversions(source):
    def function(x):
        found = [lax.convert_element_type(x, dtype) for dtype in (bool, *INTEGERS, *FLOATS, np.complex64)]
        return [*found, lax.convert_element_type(found[-1], np.float32)]

    assert_as_xla(function, awkward(source), roundings=0)


@pytest.mark.parametrize("dtype", [np.int32, np.uint8, *FLOATS])
def test_constants_fold_to_what_they_would_have_been(dtype):
    """Each operand in turn is known, and then both."""
    values = awkward(dtype)[:: 1 if np.dtype(dtype).kind != "f" else 3]
    names = (BINARY - {"complex", "atan2"}) & scalars.RULES[values.dtype.kind].keys()
    function = every_rule(sorted(names))
    whole = compiled(jax.vmap(function), *(a.reshape(len(values), -1) for a in pairs_of(values)))
    rows = compiled(lambda x: jax.vmap(function, (None, 0))(x, values), values)
    columns = compiled(lambda y: jax.vmap(function, (0, None))(values, y), values)
    both = compiled(lambda _: jax.vmap(jax.vmap(function, (None, 0)), (0, None))(values, values), values[:1])
    for name in names:
        for found in (rows[name], columns[name].T, both[name][0]):
            np.testing.assert_allclose(found, whole[name], 4e-7, err_msg=name)


def test_zero_times_infinity_is_nan_unless_the_zero_is_a_mask():
    found = compiled(lambda x: (0 * x, jnp.eye(2)[0, 1] * x, (x < 0) * x), np.array([np.inf]))
    np.testing.assert_array_equal(np.ravel(found), [np.nan, np.nan, 0])
