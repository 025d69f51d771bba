"""Conjugate directions: d′ = −g′ + β·d. The vectors lie along the last axis."""

from collections.abc import Callable

from jaxfr._src.arrays.portable import Array, dot, largest, namespace

Beta = Callable[[Array, Array, Array], Array]


def fletcher_reeves(grad: Array, last_grad: Array, last_direction: Array) -> Array:
    """β = ‖g′‖² / ‖g‖²."""
    return dot(grad, grad) / dot(last_grad, last_grad)


def polak_ribiere(grad: Array, last_grad: Array, last_direction: Array) -> Array:
    """β = max(0, g′·(g′ − g) / ‖g‖²)."""
    beta = dot(grad, grad - last_grad) / dot(last_grad, last_grad)
    return namespace(beta).maximum(beta, 0)


def no_beta(grad: Array, last_grad: Array, last_direction: Array) -> Array:
    """β = 0: steepest descent."""
    return namespace(grad).zeros(grad.shape[:-1], grad.dtype)


def conjugate_direction(beta: Beta, grad: Array, last_grad: Array, last_direction: Array) -> Array:
    """−g′ + β·d, or −g′ where that is not finite or does not lead downhill.

    `beta` sees its three vectors divided by one number, so that its squares cannot overflow.
    """
    xp, size = namespace(grad), largest(last_grad)[..., None]
    weight = xp.asarray(beta(grad / size, last_grad / size, last_direction / size))
    direction = -grad + weight[..., None] * last_direction
    downhill = dot(grad / largest(grad)[..., None], direction / largest(direction)[..., None]) < 0
    return xp.where(downhill[..., None], direction, -grad)
