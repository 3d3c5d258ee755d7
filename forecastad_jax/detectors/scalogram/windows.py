"""From rows to windows, and from the windows' scores back to rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Real

from forecastad_jax.errors import InputError

_CELLS_AT_ONCE = 2**14


class Windows:
    """Every `stride`-th window of some stretches of rows, numbered in order and copied only when asked for."""

    def __init__(self, stretches: Sequence[Real[np.ndarray, "steps channels"]], size: int, stride: int = 1) -> None:
        self.stretches, self.size, self.stride = stretches, size, stride
        self.rows = sum(map(len, stretches))
        self._views = [np.lib.stride_tricks.sliding_window_view(rows, size, axis=0)[::stride] for rows in stretches]
        self._firsts = np.cumsum([0, *map(len, self._views)])

    def __len__(self) -> int:
        return int(self._firsts[-1])

    def __getitem__(self, indices: Int[np.ndarray, " batch"]) -> Float[np.ndarray, "batch channels window"]:
        owners = np.searchsorted(self._firsts, indices, side="right") - 1
        windows = np.empty((len(indices), *self._views[0].shape[1:]))
        for owner in np.unique(owners):
            windows[owners == owner] = self._views[owner][indices[owners == owner] - self._firsts[owner]]
        return windows

    def tumbling(self) -> "Windows":
        """The windows of the same rows that do not overlap."""
        return Windows(self.stretches, self.size, self.size)

    def draw(self, most: int, random: np.random.Generator) -> Int[np.ndarray, " drawn"]:
        """Up to `most` indices, in order. They are random since a stride could fall in step with a period."""
        return np.sort(random.choice(len(self), min(most, len(self)), replace=False))


class Parts(NamedTuple):
    """The training data in time order. No window reaches from one part into another."""

    training: Windows
    stopping: Windows
    calibration: Windows


def split(series: Sequence[Real[np.ndarray, "steps channels"]], size: int, share: float, name: str) -> Parts:
    """The first `share` of the rows trains, and the last two thirds of the rest calibrate. Each part gets a window."""
    remaining, rows = list(series), sum(map(len, series))
    held_out = round((1 - share) * rows)
    calibration = _take_last(remaining, min(held_out * 2 // 3, rows - 2 * size), size)
    stopping = _take_last(remaining, min(held_out // 3, sum(map(len, remaining)) - size), size)
    if not (remaining and stopping):
        raise InputError(
            f"{name}: training needs at least {3 * size} rows, a window of {size} each to learn from, to stop on and "
            f"to set the threshold, and these {rows} do not hold three whole windows; give more data or lower "
            "`anomaly_window_size`."
        )
    return Parts(*(Windows(part, size) for part in (remaining, stopping, calibration)))


def _take_last(stretches: list[np.ndarray], rows: int, size: int) -> list[np.ndarray]:
    """Remove about `rows` from the end of `stretches`, leaving no piece shorter than `size` on either side."""
    taken: list[np.ndarray] = []
    while stretches and (not taken or rows >= size):
        last = stretches.pop()
        if (cut := len(last) - max(rows, size)) >= size:
            stretches.append(last[:cut])
            last = last[cut:]
        elif not stretches and len(last) >= 2 * size:
            stretches.append(last[:size])
            last = last[size:]
        taken.insert(0, last)
        rows -= len(last)
    return taken


def stride_for(size: int, overlap: int) -> int:
    """The longest stride that divides the window and puts at least `overlap` windows over each point."""
    return next(stride for stride in range(max(size // overlap, 1), 0, -1) if size % stride == 0)


def covering_starts(steps: int, size: int, stride: int) -> Int[np.ndarray, " windows"]:
    """Windows at each stride, and one more that ends with the series if those leave a tail."""
    return np.minimum(np.arange(0, steps - size + stride, stride), steps - size)


def to_points(scores: Float[np.ndarray, " windows"], steps: int, size: int, stride: int) -> Float[np.ndarray, " steps"]:
    """For each point the mean score of the strided windows over it; the tail has that of the last window."""
    strided, box = (steps - size) // stride + 1, np.ones(size // stride)
    points = np.full(steps, scores[-1], np.float64)
    cells = points[: (strided + len(box) - 1) * stride].reshape(-1, stride)  # the same windows cover a cell's points
    for first in range(0, len(cells), _CELLS_AT_ONCE):
        block, earliest = cells[first : first + _CELLS_AT_ONCE], max(first - len(box) + 1, 0)
        over = scores[earliest : min(first + len(block), strided)]
        means = np.convolve(over, box) / np.convolve(np.ones(len(over)), box)
        block[:] = means[first - earliest :][: len(block), None]
    return points


def mirrored(start: Float[np.ndarray, "*batch seen"], size: int) -> Float[np.ndarray, "*batch window"]:
    """The first points of a signal as a whole window, with their mirror images standing in for the unknown past."""
    return np.pad(start, [(0, 0)] * (start.ndim - 1) + [(size - start.shape[-1], 0)], mode="symmetric")
