"""Frames by operating day, however they were divided among files."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Real

from forecastad_jax.data.checks import require_finite
from forecastad_jax.data.limits import allocate
from forecastad_jax.data.recording import Recording, select
from forecastad_jax.errors import InputError

_NIGHT, _DAY = 3 * 3600.0, 86400.0


@dataclass(frozen=True, eq=False)
class Day:
    """One day's frames in time order. `rows` are their positions among the frames of all the recordings."""

    recording: Recording
    rows: Int[np.ndarray, " frames"]

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, frames: slice) -> "Day":
        return Day(self.recording[frames], self.rows[frames])

    @property
    def name(self) -> str:
        """The date on which it began, and a number if another day began on that date too."""
        return self.recording.source

    @property
    def times(self) -> Float[np.ndarray, " frames"]:
        """In seconds."""
        return np.asarray(self.recording.times)

    def frames(self) -> Real[np.ndarray, "frames height width"]:
        """All of them, read from disk if need be."""
        return np.asarray(self.recording.values)

    def where(self, chosen: Bool[np.ndarray, " frames"]) -> "Day":
        """At least one of the frames, copied only if they do not lie together."""
        places = np.flatnonzero(chosen)
        if places[-1] - places[0] < len(places):
            return self[places[0] : places[-1] + 1]
        return Day(select(self.recording, places), self.rows[places])


def split_days(recordings: Sequence[Recording], zone: datetime.tzinfo = datetime.UTC) -> list[Day]:
    """A day ends at a pause of three hours. Where the camera runs on for more than 24 hours, it ends at midnight."""
    for recording in recordings:
        _check(recording, recordings[0])
    times = np.concatenate([np.asarray(recording.times) for recording in recordings])
    owners = np.repeat(np.arange(len(recordings)), [len(recording) for recording in recordings])
    order = np.argsort(times, kind="stable")
    _refuse_overlap(recordings, owners[order])
    dates = pd.to_datetime(times, unit="s", utc=True).tz_convert(zone).strftime("%Y-%m-%d").to_numpy()
    days: list[Day] = []
    for stretch in np.split(order, 1 + np.flatnonzero(np.diff(times[order]) > _NIGHT)):
        midnights = 1 + np.flatnonzero(dates[stretch[1:]] != dates[stretch[:-1]])
        for rows in np.split(stretch, midnights) if np.ptp(times[stretch]) > _DAY else [stretch]:
            earlier = sum(day.name.startswith(dates[rows[0]]) for day in days[-8:])
            name = dates[rows[0]] + (f"_{earlier + 1}" if earlier else "")
            days.append(Day(replace(_gather(recordings, owners, rows), source=name, times=times[rows]), rows))
    return days


def frame_table(recordings: Sequence[Recording]) -> pd.DataFrame:
    """`source`, `index` and `time` of every frame, as the scores of the same recordings have them."""
    parts = [
        pd.DataFrame({"source": part.source or f"recording {number}", "index": range(len(part)), "time": part.times})
        for number, part in enumerate(recordings)
    ]
    return pd.concat(parts, ignore_index=True)


def _check(recording: Recording, first: Recording) -> None:
    shape = recording.values.shape
    if len(shape) != 3 or min(shape[1:]) < 4:
        raise InputError(f"{recording.name}: expected (frames, height, width) of at least 4 x 4 pixels, not {shape}.")
    if (shape[1:], recording.unit) != (first.values.shape[1:], first.unit):
        raise InputError(f"{recording.name} and {first.name} differ in frame size or unit; give one camera's frames.")
    if recording.times is None:
        raise InputError(
            f"{recording.name}: the frames have no times, so their days are unknown; put the time in each file's name, "
            "or pass --times TABLE."
        )
    require_finite(recording)


def _refuse_overlap(recordings: Sequence[Recording], owners: Int[np.ndarray, " frames"]) -> None:
    turns = owners[np.diff(owners, prepend=-1) != 0]
    if (repeated := pd.Index(turns).duplicated()).any():
        one, other = (recordings[turns[np.argmax(repeated) - back]].name for back in (0, 1))
        raise InputError(f"{one} and {other} overlap in time; give each frame once, of one camera, with its date.")


def _gather(recordings: Sequence[Recording], owners: np.ndarray, rows: np.ndarray) -> Recording:
    """A view where the frames lie together in one recording, so that they stay on disk."""
    places, first = rows - np.searchsorted(owners, owners[rows]), recordings[owners[rows[0]]]
    sources = np.unique(owners[rows])
    if len(sources) == 1 and (np.diff(places) == 1).all():
        return first[places[0] : places[-1] + 1]
    kind = np.result_type(*(recordings[source].values.dtype for source in sources))
    frames = allocate((len(rows), *first.values.shape[1:]), kind)
    for source in sources:
        frames[owners[rows] == source] = recordings[source].values[places[owners[rows] == source]]
    return Recording(frames, unit=first.unit)
