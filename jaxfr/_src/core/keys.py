"""One form for every kind of key that a user may pass."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import define_prng_impl

from jaxfr._src.core.tracing import inline
from jaxfr._src.cpu.stored import stored


def key_words(key: Any) -> Any:
    """Two uint32 words, which are the same for 7, `jax.random.key(7)` and `jax.random.PRNGKey(7)`."""
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        seed = int(key)
        return np.array([max(seed, 0) >> 32 & 0xFFFFFFFF, seed & 0xFFFFFFFF], np.uint32)
    if isinstance(key, jax.Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            words = jax.random.key_data(key)
            return words if words.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)
        if jnp.issubdtype(key.dtype, jnp.integer) and key.shape == ():
            return key_words(jax.random.key(key))
        if key.dtype == np.uint32 and key.shape == (2,):
            return key
    raise TypeError(f"key must be an int or one JAX random key (vmap over several); got {key!r}.")


def typed_key(key: Any) -> jax.Array:
    return jax.random.wrap_key_data(key_words(key), impl="threefry2x32")


def solver_key(key: Any) -> jax.Array:
    """The key that solvers draw from: a counter-based generator that fuses into its consumer.

    On a CPU every draw from JAX's default generator is a loop of its own, which costs more to
    compile, and often to run, than the operator that asked for it. A user's noise is not drawn here.
    """
    return jax.random.wrap_key_data(key_words(key), impl=_LIGHT)


def _mix(x: jax.Array) -> jax.Array:
    """A bijection of 32-bit words in which every bit flips every other (MurmurHash3's finaliser)."""
    x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
    return x ^ (x >> 16)


def _hash(key: jax.Array, counter: jax.Array, purpose: int) -> jax.Array:
    salt = np.uint32(0x9E3779B9 * (purpose + 1) % 2**32)
    return _mix(_mix(counter * np.uint32(0x9E3779B9) + key[0] + salt) ^ key[1] ^ salt)


def _counters(shape: Sequence[int]) -> jax.Array:
    return jax.lax.iota(np.uint32, math.prod(shape)).reshape(shape)


@inline
def _derive(key: jax.Array, counter: jax.Array, purpose: int) -> jax.Array:
    return stored(_hash(key, 2 * counter[..., None] + _counters((2,)), purpose))


@inline
def _random_bits(key: jax.Array, bit_width: int, shape: Sequence[int]) -> jax.Array:
    word = _hash(key, _counters(shape), 0).astype(f"uint{bit_width}")
    return word if bit_width < 64 else word << 32 | word  # 2**32 values are plenty for a search


_LIGHT = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: jnp.stack([jnp.zeros_like(seed), seed]).astype(np.uint32),
    split=lambda key, shape: _derive(key, _counters(shape), 2),
    random_bits=_random_bits,
    fold_in=lambda key, data: _derive(key, jnp.asarray(data, np.uint32), 3),
    name="jaxfr",
    tag="jaxfr",
)
