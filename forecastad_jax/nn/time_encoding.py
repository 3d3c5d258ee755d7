"""Sinusoidal codes of durations."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float


def encode_time(seconds: Float[Array, "*batch"], size: int) -> Float[Array, "*batch size"]:
    """Sines, then cosines, of `seconds` over `size / 2` timescales spaced geometrically from 1 to 1000."""
    timescales = np.geomspace(1, 1000, size // 2, dtype=np.float32)
    angles = seconds[..., None] / lax.broadcast_to_rank(jnp.asarray(timescales), seconds.ndim + 1)
    return jnp.concatenate([jnp.sin(angles), jnp.cos(angles)], axis=-1)
