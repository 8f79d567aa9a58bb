"""Seeds. Every random number of a run follows from its seed and a counter."""

from typing import Any

import jax
import numpy as np

from ._checks import whole_number


def seed_words(seed: Any) -> np.ndarray:
    """The 32-bit words of an integer seed or a JAX key. `n` and `jax.random.key(n)` agree."""
    if isinstance(seed, jax.Array) and jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
        if seed.shape == ():
            return np.asarray(jax.random.key_data(seed))
    elif getattr(seed, "shape", ()) == (2,) and seed.dtype == np.uint32:
        return np.asarray(seed)
    elif np.ndim(seed) == 0:
        number = whole_number("seed", seed.item() if hasattr(seed, "item") else seed, minimum=0)
        return np.array([(number >> 32) % 2**32, number % 2**32], np.uint32)
    raise TypeError(f"`seed` must be an integer or one JAX key, but got shape {np.shape(seed)}.")


def key_words(words: np.ndarray, *counters: int) -> np.ndarray:
    """An independent raw key for each tuple of counters, made without a device call."""
    return np.random.SeedSequence(words.tolist(), spawn_key=counters).generate_state(2)


def wrap(words: Any) -> jax.Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def as_key(seed: Any) -> jax.Array:
    return wrap(key_words(seed_words(seed)))
