"""Windows of a long series, which stand in for cycles."""

import itertools

import numpy as np
from jaxtyping import Int

from forecastad_jax.detectors.cycles.layouts import FEWEST_CYCLES
from forecastad_jax.detectors.cycles.preprocessing import AnyArray, Cycles, Inputs, Preprocessing
from forecastad_jax.detectors.cycles.splitting import Indices
from forecastad_jax.errors import InputError

_SHORTEST_SERIES = 4  # in windows: one each to fit, to stop and to calibrate on, none overlapping, and room to slide
_MOST_WINDOW_VALUES = 10_000_000


def window_steps(ends: Int[AnyArray, " windows"], window: int) -> Int[AnyArray, "windows window"]:
    """The steps of the windows that end at `ends`. One that is not full yet holds its last step."""
    xp = ends.__array_namespace__()
    return xp.minimum(xp.maximum(ends - window + 1, 0)[:, None] + xp.arange(window)[None], ends[:, None])


def training_windows(
    stacks: list[Cycles], window: int, preprocessing: Preprocessing, random: np.random.Generator, name: str
) -> tuple[Indices, Inputs]:
    """The starts, in the joined series, and the selected points of windows that lie within one recording."""
    edges = np.cumsum([0, *(stack.shape[1] for stack in stacks)])
    starts = np.concatenate([np.arange(first, end - window + 1) for first, end in itertools.pairwise(edges)])
    if len(starts) < FEWEST_CYCLES or starts[-1] - starts[0] + 1 < (_SHORTEST_SERIES - 1) * window:
        raise InputError(
            f"{name}: {len(starts)} windows of {window} steps are too few; give a series of at least "
            f"{max(_SHORTEST_SERIES * window, window + FEWEST_CYCLES)} steps, or lower `window`."
        )
    most = max(2000, _MOST_WINDOW_VALUES // (window * preprocessing.channels))
    if len(starts) > most:  # at random, since a stride could fall in step with a period
        starts = np.sort(random.choice(starts, most, replace=False))
    series = np.concatenate([stack[0] for stack in stacks])
    return starts, preprocessing.select(series[starts[:, None] + np.arange(window)])
