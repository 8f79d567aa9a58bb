"""Seeds. Every random number of a run follows from its seed and a counter."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .checks import whole_number


def seed_words(seed: Any) -> np.ndarray:
    """Return the 32-bit words of an integer seed or a JAX key.

    `n` and `jax.random.key(n)` agree.
    """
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
    """Return an independent raw key for each tuple of counters, without a device call."""
    return np.random.SeedSequence(words.tolist(), spawn_key=counters).generate_state(2)


def normals_and_uniforms(
    key: jax.Array, counter: int | jax.Array, rows: int, normals: int, uniforms: int
) -> tuple[jax.Array, jax.Array]:
    """Draw standard normals, (rows, normals), and numbers in (0, 1), (uniforms, rows).

    XLA's own Threefry (Salmon et al., 2011) compiles in half the time of the one in `jax.random`,
    and runs faster.
    """
    dtype = jnp.result_type(float)
    size, digits = jnp.finfo(dtype).bits, jnp.finfo(dtype).nmant
    state = jnp.concatenate([key, jnp.array([0, counter], jnp.uint32)])
    algorithm = jax.lax.RandomAlgorithm.RNG_THREE_FRY
    _, bits = jax.lax.rng_bit_generator(
        state, (rows, normals + uniforms), np.dtype(f"uint{size}"), algorithm
    )
    uniform = ((bits >> (size - digits)).astype(dtype) + 0.5) * 2.0**-digits
    normal = math.sqrt(2) * jax.lax.erf_inv(2 * uniform[:, :normals] - 1)
    # Without the barrier, each use of the numbers gets its own copy of the generator.
    return jax.lax.optimization_barrier((normal, uniform[:, normals:].T))


def as_key(seed: Any) -> jax.Array:
    return jax.random.wrap_key_data(jnp.asarray(key_words(seed_words(seed))), impl="threefry2x32")
