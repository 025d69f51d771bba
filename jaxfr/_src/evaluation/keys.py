"""One form for every kind of key that a user may pass, and random numbers that all engines draw alike."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.arrays.members import Members
from jaxfr._src.arrays.portable import Array, namespace, stored
from jaxfr._src.trees import is_key

_GOLDEN = np.uint32(0x9E3779B9)  # 2³² / φ, whose multiples spread most evenly
_MIXERS = np.uint32(0x7FEB352D), np.uint32(0x846CA68B)  # Wellons's (2018) least biased 32-bit hash
_FLOAT32_BITS = 24


def key_words(key: Any) -> Any:
    """Two uint32 words, which are the same for 7, `jax.random.key(7)` and `jax.random.PRNGKey(7)`."""
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        seed = int(key)
        return np.array([max(seed, 0) >> 32 & 0xFFFFFFFF, seed & 0xFFFFFFFF], np.uint32)
    if isinstance(key, Members):
        return key
    if isinstance(key, jax.Array | np.ndarray):
        if key.dtype == np.uint32 and key.shape == (2,):
            return key
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            words = jax.random.key_data(key)
            return words if words.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)
        if jnp.issubdtype(key.dtype, jnp.integer) and key.shape == ():
            return key_words(jax.random.key(key))
    raise TypeError(f"key must be an int or one JAX random key (vmap over several); got {key!r}.")


def typed_key(key: Any) -> jax.Array:
    return jax.random.wrap_key_data(key_words(key), impl="threefry2x32")


def noise_key(words: Any, draw: Any) -> jax.Array:
    """The key that fun gets. Draws count down from the top, so they never meet a step's key."""
    return jax.random.fold_in(typed_key(words), ~jnp.uint32(draw))


def folded(words: Array, number: Any) -> Array:
    """The words of a new key for each `number`, on a last axis."""
    number = namespace(words).asarray(number).astype(np.uint32)[..., None]
    return _bits(words, ~(2 * number + np.arange(2, dtype=np.uint32)))  # from the top: draws count from 0


def split(key: Array, *shape: int) -> Array:
    """New keys of the same kind. Words are hashed, which XLA compiles far sooner than JAX's own loop."""
    if is_key(key):
        return jax.random.split(key, shape)
    return folded(key, np.arange(np.prod(shape)).reshape(shape))


def uniform(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Numbers in [0, 1). Float32 holds those from words, so all precisions and engines agree."""
    if is_key(key):
        return jax.random.uniform(key, shape, dtype)
    bits = _bits(key, namespace(key).arange(np.prod(shape, dtype=int), dtype=np.uint32))
    return stored((bits >> (32 - _FLOAT32_BITS)).astype(dtype) * 2.0**-_FLOAT32_BITS).reshape(shape)


def _bits(words: Array, counters: Array) -> Array:
    return _mixed(_mixed(counters * _GOLDEN + words[0]) ^ _mixed(words[1:] + _GOLDEN))


def _mixed(bits: Array) -> Array:
    bits = (bits ^ (bits >> 16)) * _MIXERS[0]
    bits = (bits ^ (bits >> 15)) * _MIXERS[1]
    return bits ^ (bits >> 16)
