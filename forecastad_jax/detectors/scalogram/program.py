"""A whole series' scores as pure JAX, for export. The detector itself cuts windows on the host, in bounded memory."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from forecastad_jax.detectors.scalogram.method import Method

Series = Float[Array, "steps channels"]
WindowScorer = Callable[[Series, Int[Array, " windows"]], Float[Array, " windows"]]


def windows_ending_at(
    method: Method, params: PyTree, batch: int, series: Series, ends: Int[Array, " windows"]
) -> Float[Array, " windows"]:
    """The scores of the windows whose last rows are `ends`, mirrored as in a stream; NaN where a value is missing."""
    device = jax.tree.map(jnp.asarray, params["device"])

    def score(end: Array) -> Array:
        rows = (end + 1 - method.window + jnp.arange(method.window)) % (2 * end + 2)
        window = series[jnp.minimum(rows, 2 * end + 1 - rows)].T[None]
        scores = method.inspect(device, method.transform, jnp.asarray(method.prepare(params["units"], window))).scores
        return jnp.where(jnp.isfinite(window).all(), scores[0], jnp.nan)

    return jax.lax.map(score, ends, batch_size=min(batch, len(ends)))


def causal(score: WindowScorer, discounts: Float[np.ndarray, " window"], series: Series) -> Float[Array, " steps"]:
    """Each point has the score of the window that ends there."""
    return score(series, jnp.arange(len(series))).at[: len(discounts)].multiply(discounts.astype(np.float32))


def covering(score: WindowScorer, window: int, stride: int, series: Series) -> Float[Array, " steps"]:
    """Each point has the mean score of the strided windows over it; the tail has that of the last window."""
    steps = len(series)
    strided = (steps - window) // stride + 1
    scores = score(series, jnp.minimum(window - 1 + stride * jnp.arange(strided + 1), steps - 1))
    over = (jnp.arange(steps) // stride)[:, None] - jnp.arange(window // stride)[None]
    exists = (over >= 0) & (over < strided)
    return jnp.where(exists.any(1), scores[over.clip(0, strided)].mean(1, where=exists), scores[-1])
