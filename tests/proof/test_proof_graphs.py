"""Whole functions against JAX and mpmath: no point of a box lies outside any of its bounds."""

import operator

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from jax import lax, nn
from jax.scipy import special

from jaxfr._src.jaxprs import Unreadable
from jaxfr._src.proof.graph import Graph
from jaxfr._src.proof.intervals import Interval, down, up
from jaxfr._src.proof.parts import separate
from jaxfr._src.proof.program import Program, take
from jaxfr._src.proof.reading import Reader, Varying
from jaxfr._src.proof.relaxation import Relaxation
from jaxfr._src.proof.search import Search

N, BOXES, STEPS = 4, 200, 4
TABLE, MATRIX = np.array([3.0, -1, 4, 1, -5]), np.array([[1.0, 0, 2, -1], [0.5, 3, 0, 1], [0, -2, 1, 4]])
ROUNDING = 1e-11  # of JAX's own values


def graph_of(jaxpr):
    graph = Graph([False] * N)
    reader = Reader(graph)
    (out,) = reader.call(jaxpr, [Varying(np.arange(N, dtype=np.int32))])
    return graph, reader.nodes(out).ravel().tolist()


def trace(fun):
    return jax.make_jaxpr(fun)(np.zeros(N))


def boxes(random):
    """Points, many of them on jumps and poles, and a box round each that often ends there."""
    x = np.where(
        random.random((N, BOXES)) < 0.4,
        random.integers(-4, 5, (N, BOXES)) / 2,
        random.normal(0, 2, (N, BOXES)),
    )
    reach = random.random((2, N, BOXES)) * random.choice([1e-6, 0.01, 0.3, 3], BOXES)
    reach *= random.random((2, N, BOXES)) < 0.8
    return x, x - reach[0], x + reach[1]


def check(program, lo, hi, x, values, random):
    """`values` holds the outputs at x. Every stage must keep each x whose outputs are finite."""
    lo, hi, x = (a[program.coordinates] for a in (lo, hi, x))
    table, finite = program.enclose(lo, hi), np.isfinite(values.lo).all(0)
    out = take(table, program.outputs.rows)
    assert not (np.isfinite(values.lo) & ((out.lo > values.hi) | (out.hi < values.lo))).any()
    assert (out.nan | out.unbounded)[~np.isfinite(values.lo)].all()

    reach = random.choice([0, 0.1, np.inf], (2, *values.lo.shape))
    assert program.narrow(table, Interval(values.lo - reach[0], values.hi + reach[1]))[finite].all()
    weights = np.vstack([np.ones(BOXES), random.normal(size=(len(values.lo) - 1, BOXES))])
    bound, kept, _ = Relaxation(program, table).bound(weights, values.hi[0])
    assert (bound <= values.hi[0])[finite].all()
    assert ((kept.lo <= x) & (x <= kept.hi))[:, finite].all()


@jax.custom_jvp
def lying(x):
    return x**3


lying.defjvp(lambda x, dx: (x[0] ** 3, -dx[0]))


@jax.custom_vjp
def blind(x):
    return jnp.sin(x)


blind.defvjp(lambda x: (jnp.sin(x), None), lambda _, dy: (0 * dy,))

FAMILIES = {
    "elementary": lambda x: [
        getattr(jnp, name)(x[0])
        for name in (
            *(
                "sin",
                "cos",
                "tan",
                "arcsin",
                "arccos",
                "arctan",
                "sinh",
                "cosh",
                "tanh",
                "arcsinh",
                "arccosh",
            ),
            *("arctanh", "exp", "exp2", "expm1", "log", "log2", "log10", "log1p", "sqrt", "cbrt", "square"),
            *("abs", "sign", "floor", "ceil", "round", "trunc", "reciprocal"),
        )
    ],
    "special": lambda x: [special.erf(x[0]), special.erfc(x[0]), special.xlogy(x[0], x[1]), lax.rsqrt(x[2])],
    "by definition": lambda x: [
        *(f(y) for f in (jnp.sinc, special.ndtr) for y in (x[0], x[1] / 9, 1 / x[2], jnp.log(x[3]))),
        special.log_ndtr(x[0]),
        jnp.hypot(x[:2], 2),
        jnp.hypot(1 / x[0], jnp.sqrt(x[1])) > 9,
        *(
            jnp.interp(x[0], jnp.arange(5) / 2 - 1, jnp.asarray(TABLE), **ends)
            for ends in ({}, {"left": 7.0}, {"right": 7.0}, {"left": x[1], "right": -8}, {"period": 3.0})
        ),
        jnp.interp(x[:2], np.arange(5) / 2 - 1, TABLE, left="extrapolate", right=7.0),
        jnp.interp(x[0], np.arange(4.0), x),
    ],
    "activations": lambda x: [
        getattr(nn, name)(x)
        for name in (
            *("relu", "relu6", "sigmoid", "softplus", "silu", "gelu", "elu", "selu", "celu", "leaky_relu"),
            *("softmax", "log_softmax", "logsumexp", "hard_tanh", "mish", "soft_sign", "log_sigmoid"),
        )
    ],
    "powers": lambda x: [
        x[0] ** x[1],
        2 ** x[0],
        x**-2,
        x**1.5,
        x**-0.5,
        x**3.0,
        x[0] ** 0,
        3 * x[0] * x[1] * x[0],
        x * jnp.log(x),
    ],
    "pairs": lambda x: [
        jnp.arctan2(x[0], x[1]),
        jnp.hypot(x[0], x[1]),
        x % 1.5,
        x // 2,
        jnp.clip(x, -1, x[0]),
        lax.clamp(-1.0, x, 1.0),
        lax.round(x),
    ],
    "past a pole": lambda x: [
        jnp.arctan(1 / -x[0]),
        jnp.exp(1 / x[1]),
        jnp.log(abs(x[0])) ** -1.5,
        jnp.tanh((-x[0]) ** x[1]),
        1 / (1 + 1 / x),
    ],
    "past a NaN": lambda x: [
        jnp.where(jnp.sqrt(x) > 1, 5, -5),
        jnp.nan_to_num(jnp.log(x), nan=-7, neginf=-9),
        jnp.where(x > 0, x, jnp.nan),
        jnp.where(x > 0, jnp.inf, x),
        jnp.isfinite(1 / x),
        jnp.isnan(0 * jnp.log(x)),
        jnp.sqrt(x[0]) ** x[1],
        x[1] ** jnp.sqrt(x[0]),
        jnp.nansum(jnp.sqrt(x)),
        jnp.sort(jnp.sqrt(x)),
        jnp.argmax(jnp.sqrt(x)),
        jnp.argmin(jnp.sqrt(x)),
        jnp.interp(jnp.log(x[:2]), np.arange(5) / 2 - 1, TABLE),
        jnp.nansum((x - np.array([1, np.nan, 2, 3])) ** 2),
    ],
    "reductions": lambda x: (
        [
            f(x)
            for f in (
                jnp.sum,
                jnp.prod,
                jnp.max,
                jnp.min,
                jnp.std,
                jnp.cumsum,
                jnp.cumprod,
                lax.cummax,
                jnp.median,
                jnp.linalg.norm,
            )
        ]
        + [
            lax.cumsum(x, reverse=True),
            jnp.all(x > 0),
            jnp.any(x > 0),
            (x > 0) ^ ~(x < 1),
            (x > 0).sum(),
            (MATRIX * x).sum(0),
        ]
    ),
    "products": lambda x: [
        MATRIX @ x,
        x @ x,
        jnp.outer(x, x[:2]),
        jnp.einsum("bij,bkj->bki", (MATRIX * x).reshape(2, 3, 2), x.reshape(2, 1, 2) + TABLE[:2, None]),
        np.arange(4) @ x,
        jnp.polyval(TABLE, x),
        jax.grad(lambda x: jnp.sum(x * jnp.tanh(x)))(x),
    ],
    "moves": lambda x: [
        x[::-1],
        x[1::2],
        jnp.roll(x, 1),
        jnp.tile(x, 2),
        jnp.pad(x, 1),
        jnp.diag(x),
        jnp.stack([*x]),
        jnp.split(x, [1])[1],
        (MATRIX * x).T,
        x[np.array([3, 0, 0])],
        x.at[np.array([7])].get(mode="fill"),
        x.at[1].set(2.0),
        x.at[np.array([1, 1, 9])].add(x[:3]),
        x.at[2].mul(x[0]),
        (MATRIX * x).at[:, np.array([2, 0])].max(x[:2]),
    ],
    "integers": lambda x: [
        jnp.asarray(TABLE)[x[0].astype(int)],
        jnp.asarray(TABLE)[x.astype(int)],
        jnp.take(TABLE, (2 * x).astype(int)),
        jnp.asarray(MATRIX)[x[:2].astype(int), x[2:].astype(int)],
        lax.dynamic_update_slice(x, x[:2], [x[3].astype(int)]),
        x.astype(int) // 2,
        x.astype(int) % 3,
        x.astype(np.int8) * np.int8(100),
        x.astype(np.uint8) - np.uint8(1),
        x.astype(bool),
        jnp.sqrt(x).astype(int),
    ],
    "control": lambda x: [
        lax.fori_loop(0, 3, lambda i, y: y * x[i] + 1, x[3]),
        *lax.scan(lambda c, row: (c * x[0] + row[0], c - row[1]), x[1], (x, TABLE[:4]), reverse=True),
        lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, jnp.sin(c[1])), (0, x))[1],
        lax.cond(x[0] > 0, jnp.log, jnp.cos, x),
        lax.switch(x[0].astype(int), [jnp.sin, jnp.exp, jnp.abs], x[1]),
        jax.checkpoint(jax.jit(lying))(x) + blind(x) + lax.stop_gradient(x),
    ],
}


@pytest.mark.parametrize("name", FAMILIES)
def test_primitives_against_jax(name, seed=0):
    def fun(x):
        return jnp.concatenate([jnp.ravel(out).astype(float) for out in FAMILIES[name](x)])

    random = np.random.default_rng(seed)
    (graph, outputs), (x, lo, hi) = graph_of(trace(fun)), boxes(random)
    x[:, 0] = lo[:, 0] = hi[:, 0] = 1.3, 1.7, 1.1, 1.9  # away from every jump
    values = np.asarray(jax.jit(jax.vmap(fun, 1, 1))(x))
    with np.errstate(all="ignore"):
        near = Interval(values - ROUNDING * (1 + abs(values)), values + ROUNDING * (1 + abs(values)))
        for k, node in enumerate(outputs):
            program = Program(graph, [node])
            check(program, lo, hi, x, Interval(near.lo[k : k + 1], near.hi[k : k + 1]), random)
            out = program.values(x[program.coordinates, :1])  # the bounds are of use, too
            assert out.hi - out.lo <= near.hi[k, 0] - near.lo[k, 0] or not np.isfinite(values[k, 0]), k


def guarded(function, domain=lambda *a: True):
    """mpmath's function where the result is a real number. Elsewhere IEEE arithmetic decides."""
    return lambda ieee, *a: function(*a) if all(map(mp.isfinite, a)) and domain(*a) else ieee(*a)


OPERATIONS = [
    (2, lambda xp: xp.add, guarded(operator.add)),
    (2, lambda xp: xp.subtract, guarded(operator.sub)),
    (2, lambda xp: xp.multiply, guarded(operator.mul)),
    (2, lambda xp: xp.multiply, guarded(operator.mul)),
    (2, lambda xp: xp.divide, guarded(operator.truediv, lambda a, b: b != 0)),
    (2, lambda xp: xp.maximum, guarded(max)),
    (2, lambda xp: xp.minimum, guarded(min)),
    (4, lambda xp: lambda a, b, c, d: xp.where(a < b, c, d), lambda _, a, b, c, d: c if a < b else d),
    (2, lambda xp: lambda a, b: xp.where(xp.isnan(a), b, a), lambda _, a, b: b if mp.isnan(a) else a),
    (1, lambda xp: lambda a: 0.3 * a - 1, guarded(lambda a: 0.3 * a - 1)),
    (1, lambda xp: lambda a: a**3, guarded(lambda a: a**3)),
    (1, lambda xp: xp.square, guarded(lambda a: a**2)),
    (1, lambda xp: xp.abs, guarded(abs)),
    (1, lambda xp: xp.floor, guarded(mp.floor)),
    (1, lambda xp: xp.sin, guarded(mp.sin)),
    (1, lambda xp: xp.arctan, guarded(mp.atan)),
    (1, lambda xp: xp.exp, guarded(mp.exp, lambda a: abs(a) < 1e3)),
    (1, lambda xp: xp.log, guarded(mp.log, lambda a: a > 0)),
    (1, lambda xp: xp.sqrt, guarded(mp.sqrt, lambda a: a >= 0)),
]


@pytest.mark.parametrize("seed", range(40))
def test_random_compositions_against_mpmath(seed):
    """The last value is the objective, and the two before it are constraints."""
    random, recipe = np.random.default_rng(seed), []
    for count in range(N, N + 10):
        arity, library, exact = OPERATIONS[random.integers(len(OPERATIONS))]
        recipe.append((library, exact, random.integers(max(count - 6, 0), count, arity)))

    def run(apply, x):
        values = list(x)
        for library, exact, inputs in recipe:
            values.append(apply(library, exact, *(values[i] for i in inputs)))
        return values[:-4:-1]

    def exactly(library, exact, *a):
        return exact(lambda *a: mp.mpf(float(library(np)(*map(np.float64, a)))), *a)

    graph, outputs = graph_of(trace(lambda x: jnp.stack(run(lambda library, _, *a: library(jnp)(*a), x))))
    x, lo, hi = boxes(random)
    with np.errstate(all="ignore"), mp.workprec(400):
        values = np.array([run(exactly, map(mp.mpf, point)) for point in x.T.tolist()], float).T
        values = np.where(np.isfinite(values), [down(values), up(values)], np.nan)
        check(Program(graph, outputs), lo, hi, x, Interval(*values), random)

        # However high the cut, a search must never raise its bound above a feasible point.
        for count in (1, 3):
            feasible = np.isfinite(values[:, :count]).all((0, 1)) & (values[1, 1:count] <= 1).all(0)
            lowest, limits = values[1, 0, feasible].min(initial=np.inf), np.full(count - 1, 1.0)
            search = Search(
                Program(graph, outputs[:count]), x.min(1), x.max(1), Interval(-np.inf * limits, limits)
            )
            for _ in range(STEPS):
                if not search.is_over(lowest + 1):
                    search.step(lowest + 1)
            assert search.bound(lowest + 1) <= lowest


def test_a_sum_comes_apart_where_its_terms_share_nothing():
    def fun(x):
        return (jnp.sum(x**2) - 3 * (jnp.sin(x[0] * x[1]) - x[3])) / 7 + 2

    graph, (output,) = graph_of(trace(fun))
    parts, x = separate(graph, output), np.array([0.3, -1.2, 2.0, 0.7])
    assert sorted(Program(graph, [part]).coordinates.tolist() for part in parts) == [[0, 1], [2], [3]]
    with np.errstate(all="ignore"):
        assert Program(graph, parts).values(x[:, None]).lo.sum() == pytest.approx(float(fun(x)), rel=1e-13)


def test_only_the_true_interp_is_taken_for_it():
    @jax.jit
    def _interp(x, knots, values):
        return -jnp.interp(x, knots, values)

    graph, outputs = graph_of(trace(lambda x: _interp(x[0], np.arange(5.0), TABLE)))
    with np.errstate(all="ignore"):
        assert Program(graph, outputs).values(np.array([[0.5]])).lo == pytest.approx(-1)


@pytest.mark.parametrize(
    ("fun", "exact"),
    [
        (jnp.sinc, mp.sincpi),
        (special.ndtr, mp.ncdf),
        (lambda x: jnp.hypot(x, 3 * x), lambda x: mp.hypot(x, 3 * x)),
    ],
    ids=["sinc", "ndtr", "hypot"],
)
def test_definitions_against_mpmath(fun, exact):
    random = np.random.default_rng(0)
    x = np.append(random.normal(size=300) * 10.0 ** random.integers(-9, 2, 300), [0, 1, 0.5 / np.pi])
    graph, outputs = graph_of(trace(lambda x: fun(x[0])))
    with np.errstate(all="ignore"), mp.workprec(200):
        out = Program(graph, outputs).values(x[None])
        for point, lo, hi in zip(x.tolist(), out.lo[0].tolist(), out.hi[0].tolist(), strict=True):
            assert lo <= exact(mp.mpf(point)) <= hi <= lo + ROUNDING * (1 + abs(lo))


def test_a_parameter_that_a_later_jax_adds_is_refused():
    jaxpr = trace(lax.sin)
    jaxpr.eqns[0].params["degrees"] = True
    with pytest.raises(Unreadable, match=r"sin.*degrees"):
        graph_of(jaxpr)
