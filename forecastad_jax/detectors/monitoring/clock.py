"""The clock behind a series: where a gap in time divides it, and where its rows come at another rate.

A gap divides a series into stretches, and each is scored as if it were a recording of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from forecastad_jax.data.recording import Recording
from forecastad_jax.detectors.arrays import SameArray
from forecastad_jax.detectors.precise import Precise, precise
from forecastad_jax.detectors.scorer import Numbers, exact_times, require_shape

_GAP = 2.5  # usual steps, so that one missing row is no gap, and two are
_TOLERANCE = 1.1  # beyond the 10th and the 90th percentile of the training data's steps
_FEWEST_WHOLE, _WIDENING = 1 / 3, 1.5  # pauses that leave fewer of the training windows whole belong to the process
_RESOLUTION = 2.0**-45  # of a time: a shorter step may be the rounding of a `Precise`
_SAMPLED_STEPS = 2**16  # of each recording

Starts = Int[np.ndarray, " stretches"]
"""The first row of each stretch, and so 0 first."""

UNBROKEN: Starts = np.zeros(1, np.int64)


@dataclass(frozen=True)
class Clock:
    """The steps from row to row of the training data, in seconds.

    Attributes:
        interval: The usual step.
        low, high: Steps that keep lying outside these are another sampling rate.
        longest: A longer step, forwards or backwards, is a gap.
    """

    interval: float
    low: float
    high: float
    longest: float

    def is_gap(self, steps: Float[SameArray, " rows"]) -> Bool[Any, " rows"]:
        """A step of NaN, to or from a row without a time, is none. NumPy or JAX."""
        return abs(steps) > self.longest


def learn_clock(recordings: Sequence[Recording], window: int) -> Clock | None:
    """None unless there are times, and they advance."""
    timed = [recording for recording in recordings if recording.times is not None]
    steps = np.concatenate([np.zeros(0), *map(_sample_steps, timed)])
    if not (steps > 0).any():
        return None
    usual, high = np.quantile(steps[steps > 0], [0.5, 0.9], method="lower").tolist()
    low = max(np.quantile(steps, 0.1, method="lower"), 0)
    latest = max(abs(recording.times[-1]) for recording in recordings if recording.times is not None)
    longest = max(_GAP * high, _RESOLUTION * latest)
    interval = usual * (steps != 0).mean()  # a coarse clock gives several rows one time
    clock = Clock(float(interval), float(low / _TOLERANCE), high * _TOLERANCE, float(longest))
    while _whole_windows(clock, timed, window) < _FEWEST_WHOLE * _whole_windows(None, timed, window):
        clock = replace(clock, longest=_WIDENING * clock.longest)
    return clock


def _sample_steps(recording: Recording) -> Float[np.ndarray, " sample"]:
    """Drawn at random, since a stride could fall in step with a rhythm."""
    assert recording.times is not None
    rows = np.arange(min(len(recording) - 1, _SAMPLED_STEPS))
    if len(rows) < len(recording) - 1:
        rows = np.random.default_rng(0).integers(len(recording) - 1, size=len(rows))
    return recording.times[rows + 1] - recording.times[rows]


def _whole_windows(clock: Clock | None, recordings: Sequence[Recording], window: int) -> int:
    lengths = np.concatenate([np.diff(starts_of(clock, each), append=len(each)) for each in recordings])
    return int(np.maximum(lengths - window + 1, 0).sum())


def starts_of(clock: Clock | None, recording: Recording) -> Starts:
    """Without a clock or without times, a recording is one stretch."""
    if clock is None or recording.times is None:
        return UNBROKEN
    return np.append(0, np.flatnonzero(clock.is_gap(np.diff(recording.times))) + 1)


def start_before(starts: Starts, rows: Int[np.ndarray, "*rows"] | int) -> Int[np.ndarray, "*rows"]:
    """The first row of the stretch that each row lies in."""
    return starts[np.searchsorted(starts, rows, "right") - 1]


def whole_stretches(clock: Clock | None, recordings: Sequence[Recording], window: int) -> list[Recording]:
    """The recordings divided at their gaps, less the pieces that a gap leaves shorter than a window."""
    pieces = []
    for recording in recordings:
        starts = starts_of(clock, recording)
        spans = np.stack([starts, np.append(starts[1:], len(recording))], axis=1)
        whole = spans[spans[:, 1] - spans[:, 0] >= window].tolist()
        pieces += [recording[start:stop] for start, stop in whole] if len(starts) > 1 else [recording]
    return pieces


def no_time(clock: Clock | None) -> Precise | None:
    """What a pure state holds for the time of the last row, before it has one."""
    return precise(jnp.full((), jnp.nan, jnp.float32)) if clock else None


def advance_clock(
    clock: Clock | None, time: Precise | None, before: Int[Array, ""], times: Numbers | None, count: int
) -> tuple[Precise | None, Int[Array, " count"]]:
    """The last row's time, and how many rows of its stretch come before each of `count` new ones. Pure.

    Args:
        clock: Without one, times are ignored.
        time: That of the row before the new ones, or NaN.
        before: The rows of that row's stretch so far.
        times: Those of the new rows, if they have any.
        count: How many there are.
    """
    rows = jnp.arange(count, dtype=jnp.int32)
    if clock is None or time is None or times is None:
        return no_time(clock), before + rows
    require_shape(times, (count,), "times")
    times = exact_times(times)
    earlier = Precise._make(jnp.append(last, new[:-1]) for last, new in zip(time, times, strict=True))
    return times.take(-1), rows - lax.cummax(jnp.where(clock.is_gap(times.minus(earlier)), rows, -before))


def as_run(time: Numbers | None) -> Precise | None:
    """The `time` of a scorer's `step`, as the `times` of a run of one row."""
    return None if time is None else exact_times(time).take(np.newaxis)
