"""From rows to windows, and from the windows' scores back to rows."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Real

from forecastad_jax.detectors.arrays import AnyArray
from forecastad_jax.detectors.monitoring.clock import Starts
from forecastad_jax.detectors.parts import Parts
from forecastad_jax.errors import InputError
from forecastad_jax.training.sharding import by_platform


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


def split(series: Sequence[Real[np.ndarray, "steps channels"]], size: int, share: float, name: str) -> Parts[Windows]:
    """The first `share` of the rows are to fit, and the last two thirds of the rest to calibrate.

    Each part gets a window, and no window reaches from one part into another.
    """
    remaining, rows = list(series), sum(map(len, series))
    held_out = round((1 - share) * rows)
    calibrate = _take_last(remaining, min(held_out * 2 // 3, rows - 2 * size), size)
    stop = _take_last(remaining, min(held_out // 3, sum(map(len, remaining)) - size), size)
    if not (remaining and stop):
        raise InputError(
            f"{name}: training needs at least {3 * size} rows, a window of {size} each to learn from, to stop on and "
            f"to set the threshold, and these {rows} do not hold three whole windows; give more data or lower "
            "`anomaly_window_size`."
        )
    return Parts(*(Windows(part, size) for part in (remaining, stop, calibrate)))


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


def batch_size(most: int, channels: int, size: int) -> int:
    """How many windows to transform at once, so that long windows and many channels take no more memory."""
    values = by_platform(cpu=2**16, accelerator=2**22)
    return max(1, min(most, values // (channels * size)))


def window_rows(ends: Int[AnyArray, " batch"], seen: Int[AnyArray, " batch"], size: int) -> Int[AnyArray, "batch size"]:
    """The rows of the windows that end at `ends`, of which only the last `seen` exist.

    Mirror images stand in for the unknown past: a window of 8 from the rows a b c is b c c b a a b c.
    """
    xp = ends.__array_namespace__()
    first, period = (ends + 1 - seen)[:, None], 2 * seen[:, None]
    phase = (seen[:, None] + xp.arange(-size, 0)[None]) % period
    return first + xp.minimum(phase, period - 1 - phase)


class Cells(NamedTuple):
    """Each stretch of a signal, cut into cells of `stride` rows, the last of which may have fewer.

    A cell has one window, which ends with it, and all its rows have one score.

    Attributes:
        starts: The first row of each cell's stretch.
        ends: Its own last row.
    """

    starts: Int[Any, " cells"]
    ends: Int[Any, " cells"]


def cells_of(starts: Starts, steps: int, stride: int) -> Cells:
    """The cells of a signal whose stretches are known on the host."""
    stops = np.append(starts[1:], steps)
    counts = -((starts - stops) // stride)
    numbers = np.arange(counts.sum()) - (counts.cumsum() - counts).repeat(counts)  # within the stretch
    starts = starts.repeat(counts)
    return Cells(starts, np.minimum(starts + (numbers + 1) * stride, stops.repeat(counts)) - 1)


def traced_cells(places: Int[Array, " steps"], stride: int) -> tuple[Cells, Int[Array, ""]]:
    """`cells_of` from each row's place in its stretch, and their number.

    Any row may be a cell, so there are as many as rows. The spare ones come last, in a stretch that no row is in.
    """
    steps = len(places)
    is_end = ((places + 1) % stride == 0) | jnp.append(places[1:] == 0, True)
    (ends,), count = jnp.nonzero(is_end, size=steps, fill_value=steps - 1), is_end.sum()
    return Cells(jnp.where(jnp.arange(steps) < count, ends - places[ends], -1), ends), count


def covering(
    cells: Cells, chosen: Int[AnyArray, " chosen"], size: int, stride: int
) -> tuple[Int[Any, "chosen overlap"], Bool[Any, "chosen overlap"]]:
    """For each chosen cell, the next size / stride cells, and whether the window of each counts towards its score.

    The whole windows at each stride of its stretch count. Where there is none, as in a stretch's tail or in one that
    is shorter than a window, the window that ends with the stretch does.
    """
    xp, last = chosen.__array_namespace__(), len(cells.ends) - 1
    offsets = xp.arange(size // stride)[None]
    over = xp.minimum(chosen[:, None] + offsets, last)
    is_in_stretch = (chosen[:, None] + offsets <= last) & (cells.starts[over] == cells.starts[chosen][:, None])
    rows = cells.ends[over] + 1 - cells.starts[over]
    is_strided = is_in_stretch & (rows >= size) & (rows % stride == 0)
    is_last = offsets == is_in_stretch.sum(1, keepdims=True) - 1
    return over, xp.where(is_strided.any(1, keepdims=True), is_strided, is_last)


def covering_means(
    scores: Float[AnyArray, " cells"], cells: Cells, chosen: Int[AnyArray, " chosen"], size: int, stride: int
) -> Float[AnyArray, " chosen"]:
    """The mean score of the windows `covering` each chosen cell."""
    over, counts = covering(cells, chosen, size, stride)
    sums = scores.__array_namespace__().where(counts, scores[over], 0).sum(1, dtype=float)  # on the host, unrounded
    return sums / counts.sum(1)
