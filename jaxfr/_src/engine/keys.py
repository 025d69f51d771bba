"""One form for every kind of key that a user may pass."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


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
