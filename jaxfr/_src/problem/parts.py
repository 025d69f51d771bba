"""The structure behind a value: the residuals whose squares it sums, and the constraints beside it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxfr._src.trees import PyTree


class Squares(NamedTuple):
    """With J the Jacobian of `errors`, the Hessian of the value is about 2·JᵀWJ."""

    errors: jax.Array  # (m,), real: the residuals, and then a prior's deviations
    pull: jax.Array  # (m,): half the derivative of the value by each error
    weights: jax.Array  # W for the search, which is never negative; one number, or (m,)
    information: jax.Array  # W for the covariance
    points: jax.Array  # how many of the errors are no gaps
    residuals: PyTree  # as the user is to see them
    f_scale: Any = None  # of a robust loss


class Terms(NamedTuple):
    """A negative log-likelihood is the sum of its `values`, and of half the squares of `deviations`."""

    values: jax.Array  # one for each observation, or else their sum alone
    deviations: jax.Array  # from a prior; empty if there is none


class Limits(NamedTuple):
    """lower ≤ values ≤ upper. All four have one shape."""

    values: jax.Array
    lower: jax.Array
    upper: jax.Array
    tolerance: jax.Array  # NaN where the user has set none


class Parts(NamedTuple):
    """What a function with structure returns in the place of aux."""

    aux: PyTree = None
    squares: Any = None  # `Squares`, from a fit
    constraints: tuple[Limits, ...] = ()
    observations: Any = None  # `Terms`, from a likelihood
    rules: Any = None  # `search.rules.Rules` of its own, for arrival and doubt

    @property
    def limits(self) -> Limits:
        """All the constraints, as vectors."""
        return jax.tree.map(lambda *each: jnp.concatenate([jnp.ravel(a) for a in each]), *self.constraints)
