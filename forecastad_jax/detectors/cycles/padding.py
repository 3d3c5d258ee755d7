"""Cycles that were filled up to one length, with zeros or with their last value.

Left in, the padding makes a short cycle look likely, and a long one wild where the others are constant.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Int, Real

from forecastad_jax.detectors.arrays import SameArray

_SHORTEST_PADDING, _LIVELY_POINTS = 4, 8
_MOST_CYCLES = 0.75  # the share that must end in padding
_LEAST_VARIATION = 0.02  # the interquartile range of the lengths, over their median


def unpadded_lengths(cycles: Real[SameArray, "cycles length channels"]) -> Int[SameArray, " cycles"]:
    """The points up to the last change in any channel. So the padding's first point stays, and with it its value."""
    xp = cycles.__array_namespace__()
    differs = xp.any(cycles != cycles[:, -1:], axis=2)
    return xp.max(xp.where(differs, xp.arange(2, cycles.shape[1] + 2)[None], 1), axis=1)


def looks_padded(stacks: Sequence[Real[np.ndarray, "cycles length channels"]]) -> bool:
    """Whether most cycles go straight from changing to constant, at times that differ.

    A coarse sensor that comes to rest is constant too, but it changes rarely before that.
    """
    if len({stack.shape[1] for stack in stacks}) > 1:
        return False
    cycles = np.concatenate(stacks)
    lengths = unpadded_lengths(cycles)
    last = (lengths[:, None] - 1 - np.arange(_LIVELY_POINTS + 1)).clip(0)
    endings = np.take_along_axis(cycles, last[:, :, None], axis=1)
    is_lively = (endings[:, 1:] != endings[:, :-1]).any(2).mean(1) > 0.5
    is_padded = is_lively & (cycles.shape[1] - lengths >= _SHORTEST_PADDING)
    low, median, high = np.quantile(lengths, [0.25, 0.5, 0.75])
    return bool(is_padded.mean() >= _MOST_CYCLES and high - low >= _LEAST_VARIATION * median)
