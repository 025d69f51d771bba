"""Each rule for arrays against XLA: on short axes, which are written out, and on long ones, which loop."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import ad_checkpoint, lax

from jaxfr._src import jaxprs
from jaxfr._src.compiler import indexing, moves, sums
from tests.compiler.helpers import assert_as_xla, awkward, primitives_of

SHAPES = [(3, 4), (3, 20), (20, 4), (18, 20)]


def moved(a, k):
    rows, columns = a.shape
    return [
        a.T,
        a.reshape(2, -1),
        a.reshape(rows, 2, 1, -1).transpose(1, 2, 3, 0).squeeze(1),
        lax.reshape(a, (a.size,), (1, 0)),
        a[::-1, 1::2],
        a[1:] - a[:-1],
        jnp.tile(a[:2], (2, 3)),
        jnp.broadcast_to(a[:, None, :1], (rows, 17, 2)),
        jnp.split(a, [1, 1, 3], 1),
        jnp.unstack(a[:3]),
        jnp.stack([a, 2 * a], 1),
        jnp.concatenate([a[:0], a, a[:2] ** 2]),
        lax.pad(a, a[0, 0], [(1, 2, 0), (-1, 3, 2)]),
        jnp.roll(a, 3, 1) + jnp.arange(columns),
        lax.select_n(jnp.clip(k[:1, None] + 0 * a.real.astype(k.dtype), 0, 2), a, -a, a * a),
        jnp.where(a.real > 0, a, jnp.copy(lax.stop_gradient(lax.optimization_barrier(-a)))),
        jnp.empty(2, a.dtype).at[:].set(jax.device_put(a[0, :2])),
        ad_checkpoint.checkpoint_name(a[0], "row"),
    ]


def indexed(a, k):
    """The places in k run beyond both ends."""
    modes = [(a.at[k].get(mode=mode), a.at[k[:2], k[2:4]].get(mode=mode)) for mode in ("clip", "fill")]
    changes = [
        getattr(a.at[:, k], how)(a[:, :1])
        for how in ("add", "subtract", "min", "max")[: 2 + 2 * (a.dtype.kind != "c")]
    ]
    return [
        *modes,
        *changes,
        a[k[0]],
        lax.dynamic_slice(a, k[:2], (2, 3)),
        lax.dynamic_update_slice(a, -a[:2, :3], k[:2]),
        jnp.take_along_axis(a, k[: a.shape[1]][None].repeat(len(a), 0), 1),
        a.at[k[0]].set(7),
        a.at[k[0], k[1]].set(7, mode="clip"),
        a.at[np.array([2, 0])].multiply(a[:2]),
        jax.vmap(lambda row, at: row.at[at].add(1))(a, k[: len(a)]),
        jax.grad(lambda a: jnp.sum(a[k].real ** 2))(a) if a.dtype.kind in "fc" else a,
    ]


def combined(a, k):
    axes, finite = (0, 1, None), jnp.where(jnp.isfinite(a), a, 0)  # XLA's convolution mixes members' NaNs
    found = [
        [f(a, axis) for f in (jnp.sum, jnp.cumsum) for axis in axes],
        lax.cumsum(a, 1, reverse=True),
        a[:0].sum(0),
        a @ a.T,
        a.T @ a[:, 0],
        jnp.einsum("ij,ik->ijk", a, a[:, :2]).sum(1),
        jnp.convolve(finite[0], finite[1, :3]),
        jnp.convolve(finite.ravel(), finite[:, 0], "same"),
        a - a.sum(1, keepdims=True),
    ]
    if a.dtype.kind == "c":
        return found
    return [
        *found,
        [f(a, axis) for f in (jnp.prod, jnp.min, jnp.max, jnp.argmin, jnp.argmax) for axis in axes],
        [f(a > 0, 1) for f in (jnp.any, jnp.all, jnp.argmax, jnp.max)],
        [f(a, 0) for f in (lax.cumprod, lax.cummin, lax.cummax)],
        lax.reduce_xor(k, (0,)),
        [f(a, axis) for f in (jnp.sort, jnp.argsort) for axis in (0, 1)],
        lax.sort((k % 3, k % 2, jnp.arange(len(k))), num_keys=2),
    ]


def arguments(shape, dtype, spoilt=False):
    rng = np.random.default_rng(sum(shape))
    a = rng.normal(size=(11, *shape)) + (
        1j * rng.normal(size=(11, *shape)) if np.dtype(dtype).kind == "c" else 0
    )
    a = (3 * a if np.dtype(dtype).kind == "i" else a).astype(dtype)
    if spoilt:
        a = np.where(
            rng.random(a.shape) < 0.1, rng.choice(awkward(dtype)[[0, 5, 17, 18, -2, -1]], a.shape), a
        )
    return a, rng.integers(-25, 25, (11, 20), np.int32) // rng.integers(1, 8, (11, 1), np.int32)


@pytest.mark.parametrize("function", [moved, indexed, combined])
@pytest.mark.parametrize(
    ("shape", "dtype"),
    [*zip(SHAPES, [np.float32, np.float64] * 2, strict=True), ((3, 20), np.complex128), ((20, 4), np.int32)],
)
def test_a_rule_gives_what_xla_does(function, shape, dtype):
    assert_as_xla(function, *arguments(shape, dtype, spoilt=np.dtype(dtype).kind == "f"), roundings=256)


@pytest.mark.parametrize("batched", [(True, False), (False, True)])
def test_either_input_may_be_shared(batched):
    given = (a if own else a[0] for a, own in zip(arguments((3, 20), np.float64), batched, strict=True))
    assert_as_xla(lambda a, k: (indexed(a, k), combined(a, k)), *given, batched=batched, roundings=256)


def test_every_rule_is_tried():
    tried = set().union(*(primitives_of(f, *arguments((3, 4), float)) for f in (moved, indexed, combined)))
    by_version = {"tile", "stack", "unstack", "empty", "empty2", "stage", "scatter-sub", "stop_gradient"}
    assert {*moves.RULES, *indexing.RULES, *sums.RULES} - tried <= by_version
    assert not jaxprs.CALLS.keys() & moves.RULES.keys()


@pytest.mark.parametrize(
    "options",
    [
        {"window_strides": (2, 1), "padding": "SAME"},
        {
            "window_strides": (1, 1),
            "padding": [(2, -1), (0, 3)],
            "lhs_dilation": (2, 1),
            "rhs_dilation": (1, 2),
        },
        {"window_strides": (1, 1), "padding": "VALID", "feature_group_count": 2},
        {"window_strides": (1, 1), "padding": "VALID", "batch_group_count": 2},
    ],
)
def test_convolutions_of_every_form(options):
    rng = np.random.default_rng(0)
    weights = rng.normal(size=(3, 2, 3, 2 // options.get("feature_group_count", 1), 4))
    options |= {"dimension_numbers": ("NHWC", "HWIO", "NCHW")}
    assert_as_xla(
        lambda a, w: lax.conv_general_dilated(a, w, **options), rng.normal(size=(3, 2, 5, 20, 2)), weights
    )


@pytest.mark.parametrize("size", [5, 40])
def test_library_functions_that_models_use(size):
    knots = np.sort(np.random.default_rng(0).uniform(-2, 2, size))

    def function(x):
        return [
            jnp.interp(x, knots, knots**2),
            jax.jacfwd(lambda y: jnp.interp(x, knots + y[0], y[1] * knots))(x[:2]),
            jax.grad(lambda y: jnp.interp(knots, jnp.sort(x), y).sum())(x),
            [
                f(x)
                for f in (jnp.sinc, jnp.median, jnp.std, jnp.gradient, jnp.trapezoid, jnp.i0, jax.nn.softmax)
            ],
            [f(x) for f in (jax.scipy.special.log_ndtr, jax.scipy.special.logsumexp, jax.nn.softplus)],
            jnp.polyval(x[:4], x) + jnp.hypot(x, 2) + x % 0.7 + jnp.copysign(1.0, x),
        ]

    assert_as_xla(function, np.random.default_rng(1).normal(size=(9, size)), roundings=4096)
