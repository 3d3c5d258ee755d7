"""Holding examples out, so that no held-out window shares a step with one that is kept."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

Indices = Int[np.ndarray, " examples"]

_MOST_STRETCHES = 5
_WINDOWS_PER_STRETCH = 25  # each held-out stretch costs a window's length at either end


class Split(NamedTuple):
    """Positions in a list of examples."""

    kept: Indices
    held_out: Indices


def split(starts: Indices, window: int | None, share: float, random: np.random.Generator) -> Split:
    """Hold out `share` of the examples.

    Cycles are shuffled. Windows, which begin at the increasing `starts`, stay in order and are held out in a few
    evenly spaced stretches, the last of them at the end.
    """
    if window is None:
        order, count = random.permutation(len(starts)), math.ceil(share * len(starts))
        return Split(order[count:], order[:count])
    stretches = int(np.clip((starts[-1] - starts[0]) // (_WINDOWS_PER_STRETCH * window), 1, _MOST_STRETCHES))
    is_held, is_near = np.zeros((2, len(starts)), bool)
    for part in np.array_split(np.arange(len(starts)), min(stretches, len(starts))):
        stretch = part[-math.ceil(share * len(part)) :]
        is_held[stretch] = True
        is_near |= (starts > starts[stretch[0]] - window) & (starts < starts[stretch[-1]] + window)
    return Split(np.flatnonzero(~is_near), np.flatnonzero(is_held))
