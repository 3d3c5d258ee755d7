"""Double precision as two float32 arrays, for clocks and for sensors that read far from zero.

Under `jit` a float64 becomes a float32, in which a time since 1970 moves in steps of 128 s. The sum of two float32
numbers keeps 48 bits (Dekker 1971), which is 8 microseconds for such a time, and works on devices without float64.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

LARGEST = float(np.finfo(np.float32).max)

_LOW_BITS = 0xFF  # of a 32-bit integer: without these, it fits the 24 bits of a float32


class Precise(NamedTuple):
    """The numbers `high + low`. It is a pytree, so `jit`, `vmap` and `lax.scan` take it as they take an array."""

    high: Float[Array | np.ndarray, "*shape"]
    low: Float[Array | np.ndarray, "*shape"]

    def minus(self, other: "Precise") -> Float[Array, "*shape"]:
        """The difference as float32, rounded only after what the two have in common has cancelled."""
        return jnp.asarray((self.high - other.high) + (self.low - other.low))

    def take(self, index: Any) -> "Precise":
        """The numbers at `index`."""
        return Precise(self.high[index], self.low[index])


def precise(values: Any) -> Precise:
    """Numbers in a form that passes into `jit` without rounding. Call it outside, on the NumPy array.

    A traced or JAX array keeps the precision that it has, and a `Precise` stays as it is.
    """
    if isinstance(values, Precise):
        return values
    if isinstance(values, jax.Array):
        return _of_jax_array(values)
    values = np.asarray(values, np.float64)
    with np.errstate(over="ignore", invalid="ignore"):
        high = values.astype(np.float32)
        return Precise(high, np.where(np.isfinite(high), values - high, 0).astype(np.float32))


def plain_row(item: Any, channels: int) -> Precise | None:
    """A row that passes every check at a glance: floats within float32's range, one for each channel. Else None."""
    row = np.array([item]) if isinstance(item, float) else item
    if type(row) is not np.ndarray or row.dtype.kind != "f" or row.shape != (channels,):
        return None
    if not all(abs(value) < LARGEST for value in row.tolist()):
        return None
    high = row.astype(np.float32)
    return Precise(high, (row - high).astype(np.float32))


def _of_jax_array(values: Array) -> Precise:
    if values.dtype in (jnp.int32, jnp.uint32):
        low = values & _LOW_BITS
        return Precise((values - low).astype(jnp.float32), low.astype(jnp.float32))
    high = values.astype(jnp.float32)
    if values.dtype.itemsize < 8:
        return Precise(high, jnp.zeros_like(high))
    return Precise(high, jnp.where(jnp.isfinite(high), values - high, 0).astype(jnp.float32))
