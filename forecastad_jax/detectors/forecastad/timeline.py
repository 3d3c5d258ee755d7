"""Where each frame stands in its operating cycle, from timestamps alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Integer

from forecastad_jax.data.recording import Recording
from forecastad_jax.errors import InputError

_DAY = 86400.0
_FIRST = 1e-5  # the paper's tau and delta on a cycle's first frame


class Ticks(NamedTuple):
    """Each frame's time inputs, in seconds.

    Attributes:
        tau: Since the previous frame.
        delta: Since the cycle's first frame.
        opens: Whether the frame is the first of its cycle.
        lateness: On such a frame, how long cycles have usually been running at this time of day; otherwise 0.
    """

    tau: Float[np.ndarray, " frames"]
    delta: Float[np.ndarray, " frames"]
    opens: Bool[np.ndarray, " frames"]
    lateness: Float[np.ndarray, " frames"]

    def take(self, indices: np.ndarray | slice) -> "Ticks":
        """Those of some frames."""
        return Ticks(*(field[indices] for field in self))


class Clock(NamedTuple):
    """The times of the latest frame and of its cycle's first; NaN before any frame."""

    latest: float = np.nan
    origin: float = np.nan


@dataclass(frozen=True)
class Timeline:
    """The timing of the training data.

    Attributes:
        timed: Whether it had timestamps. If not, those of new data are ignored too, and a frame counts as a second.
        step: The usual gap between frames, which frames without timestamps are given.
        cycle_gap: A longer gap begins a new cycle.
        cycle_length: The longest cycle.
        usual_start: The time of day (UTC, in seconds) at which cycles begin, if they keep to one.
    """

    timed: bool
    step: float
    cycle_gap: float
    cycle_length: float = 0.0
    usual_start: float | None = None

    @classmethod
    def fit(cls, recordings: Sequence[Recording], cycle_gap: float | None) -> "Timeline":
        """Measure the recordings. `cycle_gap` defaults to 60 ordinary gaps, but no more than 3 hours or 5 gaps."""
        stamped = [recording.times for recording in recordings if recording.times is not None]
        gaps = np.concatenate([np.diff(times) for times in stamped] or [np.zeros(0)])
        gaps = gaps[gaps > 0]
        step, ordinary = np.quantile(gaps, [0.5, 0.8], method="lower").tolist() if gaps.size else (1.0, 1.0)
        draft = cls(bool(gaps.size), step, cycle_gap or min(60 * ordinary, max(3 * 3600, 5 * ordinary)))
        ticks = [draft.ticks(recording)[1] for recording in recordings]
        length = max(float(part.delta.max()) for part in ticks)
        starts = [r.times[part.opens] for r, part in zip(recordings, ticks, strict=True) if r.times is not None]
        direction = np.exp(2j * np.pi * np.concatenate(starts) / _DAY).mean() if draft.timed else 0
        daily = abs(direction) > 0.9 and 3600 < length < _DAY
        usual_start = float(np.angle(direction) / (2 * np.pi) * _DAY % _DAY) if daily else None
        return cls(draft.timed, step, draft.cycle_gap, length, usual_start)

    def ticks(self, recording: Recording, clock: Clock | None = None) -> tuple[Clock, Ticks]:
        """The frames' time inputs, going on from `clock`, and the clock after them."""
        clock = clock or Clock()
        times = recording.times if self.timed else None
        stamped = times is not None
        if times is None:
            times = np.nan_to_num(clock.latest + self.step) + self.step * np.arange(len(recording))
        gaps = np.diff(times, prepend=clock.latest)
        if (gaps < 0).any():
            frame = int(np.argmax(gaps < 0))
            raise InputError(
                f"{recording.name}: frame {frame} is {-gaps[frame]:g} s earlier than the one before it; "
                "put the frames in time order."
            )
        opens = np.isnan(gaps) | (stamped & (gaps > self.cycle_gap))
        origins = np.concatenate([[clock.origin], times[opens]])[np.cumsum(opens)]
        lateness = np.zeros(len(times))
        if stamped and self.usual_start is not None:
            lateness = (times - self.usual_start) % _DAY
            lateness *= opens & (lateness < self.cycle_length)
        tau, delta = (np.where(opens, _FIRST, value).astype(np.float32) for value in (gaps, times - origins))
        return Clock(float(times[-1]), float(origins[-1])), Ticks(tau, delta, opens, lateness.astype(np.float32))

    def traced_ticks(self, seconds: Integer[Array, " frames"], fractions: Float[Array, " frames"] | None) -> Any:
        """`ticks` for an exported program, which has no float64: a time is whole seconds since 1970 and a fraction."""
        places = jnp.arange(seconds.shape[0])
        parts = jnp.zeros(places.shape) if fractions is None else fractions

        def since(earlier: Integer[Array, " frames"]) -> Float[Array, " frames"]:
            return (seconds - seconds[earlier]).astype(jnp.int32) + (parts - parts[earlier])

        gaps = since(jnp.maximum(places - 1, 0))
        opens = (places == 0) | (self.timed & (gaps > self.cycle_gap))
        tau, delta = (jnp.where(opens, _FIRST, x) for x in (gaps, since(lax.cummax(jnp.where(opens, places, 0)))))
        lateness = jnp.zeros(places.shape)
        if self.usual_start is not None:
            lateness = (seconds % int(_DAY) + parts - self.usual_start) % _DAY
            lateness *= opens & (lateness < self.cycle_length)
        return Ticks(tau, delta, opens, lateness)  # type: ignore[arg-type]
