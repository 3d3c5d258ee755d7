"""The published transform, written the slow and obvious way. The tests check ours against it, and it is timed."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float


def published_scales(window: int) -> list[float]:
    """Four to the octave, one for each 8 points of the window."""
    return [2 ** (i / 4) for i in range(1, window // 8 + 1)]


def ricker(points: float, scale: float) -> Float[np.ndarray, " taps"]:
    """The Mexican hat, as SciPy sampled it."""
    x = np.arange(0, points) - (points - 1) / 2
    return 2 / (np.sqrt(3 * scale) * np.pi**0.25) * (1 - x**2 / scale**2) * np.exp(-(x**2) / (2 * scale**2))


def scalogram(
    window: Float[np.ndarray, " window"], scales: Sequence[float], pool: int
) -> Float[np.ndarray, "scales columns"]:
    """One centred convolution for each scale, then the mean of each `pool` points."""
    rows = [np.convolve(window, ricker(min(10 * scale, len(window)), scale)[::-1], mode="same") for scale in scales]
    return np.reshape(rows, (len(scales), -1, pool)).mean(2)
