"""A forecast of a frame's remainder as the best mixture of the latest ones.

Whatever recent frames held is taken out by it: a parked lorry, the light of this hour, the gain of the camera, or the
right one of several views that take turns. The weights minimise |r - w M|^2 + ridge sum_k w_k^2 |M_k|^2.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

FRAMES = 32
"""How many are remembered."""
LAG = 8
"""The newest frames, which the first of two forecasts does without: they may hold the beginning of a fault."""

_RIDGE = 0.01
_LARGEST = 2.0  # in training ranges; a wild frame is remembered within this


class Memory(NamedTuple):
    """A ring of remainders, their inner products, and how many frames ago each came; `FRAMES` marks a free slot."""

    frames: Float[Array | np.ndarray, "slots pixels"]
    products: Float[Array | np.ndarray, "slots slots"]
    ages: Int[Array | np.ndarray, " slots"]

    @classmethod
    def empty(cls, pixels: int) -> "Memory":
        """That before any frame."""
        frames, products = (np.zeros((FRAMES, length), np.float32) for length in (pixels, FRAMES))
        return cls(frames, products, np.full(FRAMES, FRAMES, np.int32))

    def forgetting(self, where: Bool[Array | np.ndarray, ""]) -> "Memory":
        """With every slot free, if `where`."""
        return self._replace(ages=jnp.where(where, FRAMES, self.ages))

    def errors(self, remainder: Float[Array, "rows columns"]) -> Float[Array, "2 rows columns"]:
        """The remainder less its forecast without the `LAG` newest frames, and less that from all frames."""
        ages = jnp.asarray(self.ages)[None]
        is_used = (ages >= jnp.array([[LAG], [0]])) & (ages < FRAMES)
        overlaps = jnp.dot(self.frames, remainder.ravel(), precision="highest")
        weights = jax.vmap(_ridge_weights, (None, None, 0))(jnp.asarray(self.products), overlaps, is_used)
        return remainder[None] - jnp.dot(weights, self.frames, precision="highest").reshape(2, *remainder.shape)

    def adding(self, remainder: Float[Array, "rows columns"]) -> "Memory":
        """With one more remainder in the place of the oldest. A missing value is remembered as 0."""
        slot, newest = jnp.argmax(self.ages), jnp.nan_to_num(remainder.ravel()).clip(-_LARGEST, _LARGEST)
        frames = jnp.asarray(self.frames).at[slot].set(newest)
        row = jnp.dot(frames, newest, precision="highest")
        products = jnp.asarray(self.products).at[slot].set(row).at[:, slot].set(row)
        return Memory(frames, products, jnp.minimum(self.ages + 1, FRAMES).at[slot].set(0))


def _ridge_weights(
    products: Float[Array, "slots slots"], overlaps: Float[Array, " slots"], is_used: Bool[Array, " slots"]
) -> Float[Array, " slots"]:
    """Solve the normal equations, whose matrix is positive definite, by Gauss-Jordan elimination.

    `jnp.linalg.solve` would tie an exported model to one platform's LAPACK. The right-hand side is a last row, and
    columns are eliminated, since rows of 32 fill a CPU's vectors.
    """
    matrix = products * (is_used[:, None] & is_used[None]) + jnp.diag(_RIDGE * jnp.diagonal(products) + 1e-8)

    def eliminate(index: Array, system: Array) -> Array:
        pivot = (system[:, index] / system[index, index])[:, None]
        return jnp.where((jnp.arange(FRAMES) == index)[None], pivot, system - pivot * system[None, index])

    return lax.fori_loop(0, FRAMES, eliminate, jnp.vstack([matrix, overlaps * is_used]))[-1]
