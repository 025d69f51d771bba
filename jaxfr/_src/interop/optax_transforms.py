"""The paper's direction rule and line search, behind optax's protocols."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree

from jaxfr._src.arrays.portable import largest
from jaxfr._src.descent import conjugate
from jaxfr._src.evaluation.keys import key_words, typed_key
from jaxfr._src.paper.line_search import GeneticLineSearch
from jaxfr._src.paper.ray import across
from jaxfr._src.problem.box import Box, make_box
from jaxfr._src.settings import whole_number
from jaxfr._src.trees import PyTree, is_numeric, is_traced


class ScaleByFletcherReevesState(NamedTuple):
    last_grad: PyTree
    last_direction: PyTree
    since_restart: jax.Array


class ScaleByGeneticLinesearchState(NamedTuple):
    """`value` and `grad` are those of the new point, for `optax.value_and_grad_from_state`."""

    learning_rate: jax.Array
    value: jax.Array
    grad: PyTree
    key_data: jax.Array


def scale_by_fletcher_reeves(
    *,
    lower: PyTree = None,
    upper: PyTree = None,
    beta: conjugate.Beta | None = None,
    restart_every: int | None = None,
) -> optax.GradientTransformation:
    """Turn gradients into conjugate directions: u′ = g′ + β·u, with β = ‖g′‖² / ‖g‖².

    Like optax's other `scale_by_*` rules it points uphill: chain it with `optax.scale(-1)`.

    Args:
      lower, upper: optional bounds. Components that push into a touched bound are dropped.
      beta: the rule for β; see `jaxfr.operators`. The default is Fletcher and Reeves's.
      restart_every: take the plain gradient this often. The default is the number of parameters.
    """
    # No default is callable, because optax.inject_hyperparams would take it for a schedule.
    rule = conjugate.fletcher_reeves if beta is None else beta
    if restart_every is not None and not is_traced(restart_every):
        restart_every = whole_number("restart_every", restart_every)

    def init(params: PyTree) -> ScaleByFletcherReevesState:
        zeros = jax.tree.map(lambda leaf: jnp.zeros(jnp.shape(leaf), jnp.result_type(leaf)), params)
        return ScaleByFletcherReevesState(zeros, zeros, jnp.zeros((), jnp.int32))

    def update(updates: PyTree, state: Any, params: PyTree = None) -> tuple[PyTree, Any]:
        if params is None and not (lower is None and upper is None):
            raise ValueError("With bounds, pass the parameters too: update(grads, state, params).")
        params = updates if params is None else params
        (grad, unflatten), x, box = ravel_pytree(updates), ravel_pytree(params)[0], _box(lower, upper, params)
        grad, last_grad = -box.project(x, -grad), ravel_pytree(state.last_grad)[0]
        # The same gradient again means that the last step went nowhere.
        restart = (state.since_restart >= (len(x) if restart_every is None else restart_every)) | jnp.all(
            grad == last_grad
        )
        last_direction = jnp.where(restart, 0, ravel_pytree(state.last_direction)[0])
        direction = box.project(x, conjugate.conjugate_direction(rule, grad, last_grad, last_direction))
        count = jnp.where(restart, 0, state.since_restart) + 1
        return unflatten(-direction), ScaleByFletcherReevesState(unflatten(grad), unflatten(direction), count)

    return optax.GradientTransformation(init, update)


def scale_by_genetic_linesearch(
    *,
    key: Any,
    lower: PyTree = None,
    upper: PyTree = None,
    line_search: GeneticLineSearch | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Scale a downhill update by the step that the genetic line search finds along its whole ray.

    `update` takes `value`, `grad` and `value_fn` by keyword, as optax's own line searches do; other
    keywords reach `value_fn` by name. The value never rises: if no step is better, the update is zero.

    Args:
      key: an int or a JAX key.
      lower, upper: optional bounds, which the new parameters respect. The ray crosses the box; on
        an open side a parameter p moves by at most 2·max(|p|, 1) in one step.
      line_search: its settings, by default `GeneticLineSearch()`. An update evaluates `value_fn`
        at `line_search.evals` + 1 points.
    """
    words, search = key_words(key), GeneticLineSearch() if line_search is None else line_search

    def init(params: PyTree) -> ScaleByGeneticLinesearchState:
        x, unflatten = ravel_pytree(params)
        one, zeros = jnp.ones((), x.dtype), unflatten(jnp.zeros(x.shape, x.dtype))
        return ScaleByGeneticLinesearchState(one, one * jnp.inf, zeros, jnp.asarray(words))

    def update(
        updates: PyTree, state: Any, params: PyTree, *, value: Any, value_fn: Callable[..., Any], **extra: Any
    ) -> tuple[PyTree, Any]:
        (x, unflatten), box = ravel_pytree(params), _box(lower, upper, params)
        keywords = _accepted_by(value_fn, {name: item for name, item in extra.items() if name != "grad"})
        direction = box.project(x, ravel_pytree(updates)[0].astype(x.dtype))
        ray = across(jnp.where(jnp.isfinite(direction), direction, 0), box.scale)

        def value_after(move: jax.Array) -> jax.Array:
            return jnp.reshape(value_fn(unflatten(x + move), **keywords), ()).astype(x.dtype)

        def evaluate(_: None, genes: jax.Array) -> tuple[None, jax.Array]:
            return None, jax.vmap(lambda gene: value_after(_move(box, x, _length(gene) * ray)))(genes)

        next_key, search_key = jax.random.split(typed_key(state.key_data))
        _, gene, found = search.search(evaluate, None, jnp.ones((), x.dtype), search_key)
        length = jnp.where(jnp.isfinite(found) & ~(found >= value), _length(gene), 0)
        move = _move(box, x, length * ray)
        new_value, new_grad = jax.value_and_grad(value_after)(move)
        rate = length * jnp.max(jnp.abs(ray)) / largest(direction)
        state = ScaleByGeneticLinesearchState(
            rate, new_value, unflatten(new_grad), jax.random.key_data(next_key)
        )
        return unflatten(move), state

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def fletcher_reeves(
    *,
    key: Any = 0,
    lower: PyTree = None,
    upper: PyTree = None,
    line_search: GeneticLineSearch | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Fletcher-Reeves with the genetic line search, used as `optax.lbfgs` is.

    >>> import jax, jax.numpy as jnp, jaxfr, optax
    >>> def loss(w):
    ...     return jnp.sum(jnp.array([1.0, 10.0]) * (w - 2) ** 2)
    >>> optimiser = jaxfr.optax.fletcher_reeves(upper=[3.0, 1.0])
    >>> @jax.jit
    ... def step(w, state):
    ...     value, grad = optax.value_and_grad_from_state(loss)(w, state=state)
    ...     updates, state = optimiser.update(grad, state, w, value=value, grad=grad, value_fn=loss)
    ...     return optax.apply_updates(w, updates), state
    >>> w = jnp.zeros(2)
    >>> state = optimiser.init(w)
    >>> for _ in range(5):
    ...     w, state = step(w, state)
    >>> [round(float(entry), 2) for entry in w]
    [2.0, 1.0]
    """
    return optax.chain(
        scale_by_fletcher_reeves(lower=lower, upper=upper),
        optax.scale(-1.0),
        scale_by_genetic_linesearch(key=key, lower=lower, upper=upper, line_search=line_search),
    )


def _box(lower: PyTree, upper: PyTree, params: PyTree) -> Box:
    lower, upper = -jnp.inf if lower is None else lower, jnp.inf if upper is None else upper
    x = ravel_pytree(params)[0]
    scalars = all(is_numeric(bound) and jnp.ndim(bound) == 0 for bound in (lower, upper))
    box = make_box(lower, upper, jax.tree.map(jnp.zeros_like, x if scalars else params))[1]
    if box.lower.shape != x.shape:
        raise ValueError(f"The bounds have {box.lower.size} entries, but the parameters have {x.size}.")
    return Box(jnp.asarray(box.lower, x.dtype), jnp.asarray(box.upper, x.dtype), x).closed()


def _length(gene: jax.Array) -> jax.Array:
    """Half the genes cover the ray evenly. The rest cover the decades that a late step needs."""
    tiny = jnp.finfo(gene.dtype).eps ** 0.75
    return 0.97 * jnp.maximum(2 * gene - 1, 0) + 0.03 * tiny ** jnp.maximum(1 - 2 * gene, 0)


def _move(box: Box, x: jax.Array, step: jax.Array) -> jax.Array:
    """`step`, cut so that x plus it is in the box even after the sum is rounded."""
    move = jnp.where(box.clip(x + step) == x + step, step, box.clip(x + step) - x)
    move = jnp.where(x + move > box.upper, jnp.nextafter(move, -jnp.inf), move)
    return jnp.where(x + move < box.lower, jnp.nextafter(move, jnp.inf), move)


def _accepted_by(function: Callable[..., Any], keywords: dict[str, Any]) -> dict[str, Any]:
    """The other keywords are meant for other members of the chain."""
    parameters = inspect.signature(function).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return keywords
    return {name: value for name, value in keywords.items() if name in parameters}
