"""What the signs did lately, as one vector for each item, so that a row of a series can be compared as its window is.

For an item that is scored as a whole, the summary is its signs. For a row it also has each sign's running mean over
half a window, and its peak, which fades over two windows. All are compressed, so that a huge value fades in time too.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from scipy import signal

from forecastad_jax.detectors.arrays import SameArray

_LINEAR = 8.0  # standard deviations, up to which a sign is hardly compressed


class Summary(NamedTuple):
    """The running sums behind the means, the peaks, and the number of items so far."""

    sums: Float[Array, " signs"]
    peaks: Float[Array, " signs"]
    seen: Int[Array, ""]

    @classmethod
    def blank(cls, signs: int) -> "Summary":
        """That of no items."""
        return cls(jnp.zeros(signs), jnp.zeros(signs), jnp.zeros((), jnp.int32))


def summaries(
    before: Summary, signs: Float[Array, "items signs"], window: int
) -> tuple[Summary, Float[Array, "items summaries"]]:
    """The summary of each item, from signs of unit variance."""
    if window == 1:
        return before, _compressed(signs)
    kept, fading = _rates(window)

    def step(summary: Summary, sign: Array) -> tuple[Summary, Array]:
        sums, peaks = kept * summary.sums + (1 - kept) * sign, jnp.maximum(fading * summary.peaks, abs(sign))
        seen = jnp.minimum(summary.seen + 1, 2**30)
        return Summary(sums, peaks, seen), jnp.concatenate([sign, sums / (1 - kept**seen), jnp.log1p(peaks)])

    return lax.scan(step, before, _compressed(signs))


def summarise_stretch(signs: Float[np.ndarray, "items signs"], window: int) -> Float[np.ndarray, "items summaries"]:
    """`summaries` from a blank start in NumPy, since a fit would otherwise compile it for each length."""
    signs = _compressed(signs)
    if window == 1:
        return signs
    (kept, fading), seen = _rates(window), np.arange(1, len(signs) + 1)[:, None]
    means = signal.lfilter([1 - kept], [1, -kept], signs, axis=0) / (1 - kept**seen)
    faded = seen * np.log(fading)
    peaks = np.exp(np.maximum.accumulate(np.log(abs(signs) + 1e-30) - faded, axis=0) + faded)
    return np.hstack([signs, means, np.log1p(peaks)], dtype=np.float32)


def _rates(window: int) -> tuple[float, float]:
    return 1 - 2 / (window + 2), 1 - 0.5 / window


def _compressed(signs: SameArray) -> SameArray:
    return _LINEAR * signs.__array_namespace__().asinh(signs / _LINEAR)
