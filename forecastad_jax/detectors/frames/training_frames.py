"""The training frames under one index, divided between fitting, early stopping and calibration."""

import contextlib
import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Real

from forecastad_jax.data.recording import Recording
from forecastad_jax.detectors.frames.inputs import device_type, frames_of, lazily
from forecastad_jax.detectors.frames.mask import PixelMask
from forecastad_jax.detectors.frames.scaling import FrameScaler
from forecastad_jax.detectors.frames.shrunk import Fetch, ShrunkFrames
from forecastad_jax.detectors.frames.timeline import FrameTimes, Timeline
from forecastad_jax.detectors.monitoring.fitting import Mask
from forecastad_jax.detectors.parts import Part
from forecastad_jax.errors import InputError
from forecastad_jax.training.batching import map_batches
from forecastad_jax.training.feeding import Examples

BATCH = 32
"""How many frames go through a kernel at once."""

_FEWEST_FRAMES = 20
_HELD_OUT = 0.2  # the share of each held-out part


class TrainingFrames:
    """Frames are fetched as they are needed, so a memory-mapped recording is never loaded whole.

    Neighbouring frames are nearly copies, so whole cycles are held out, spread evenly over the data. Where there are
    too few, stretches of each cycle are. `times` may cover more frames than there are, of which `kept` then marks
    these. They keep their cycle and their time in it, and no context spans a frame that is missing.

    Attributes:
        times: Here a frame that follows a missing one opens a cycle, which only makes a scorer forget its context.
        cycles: The number of each frame's cycle.
        parts: Each frame's `Part`.
        first: For each frame, the first of its run of frames that share a cycle and a part. No context in training
            reaches further back.
        basis: In words, what calibration gets.
    """

    def __init__(
        self,
        recordings: Sequence[Real[np.ndarray, "frames height width"]],
        times: FrameTimes,
        scaler: FrameScaler,
        kept: Bool[np.ndarray, " timed"] | None = None,
    ) -> None:
        places = np.arange(len(times.tau)) if kept is None else np.flatnonzero(kept)
        self.cycles = np.unique(np.cumsum(times.opens_cycle)[places], return_inverse=True)[1]
        times = times.take(places)
        times = times._replace(opens_cycle=times.opens_cycle | (np.diff(places, prepend=-2) != 1))
        self.times, self.scaler, self._recordings = times, scaler, recordings
        self._starts = np.cumsum([0, *map(len, recordings)])
        if len(self) < _FEWEST_FRAMES:
            raise InputError(f"Training needs at least {_FEWEST_FRAMES} frames, and got {len(self)}; give more.")
        self._type = device_type(*(each.dtype for each in recordings))
        self.parts = np.full(len(self), Part.FIT)
        whole = self._hold_out(Part.CALIBRATE, phase=0.9)
        self._hold_out(Part.STOP, phase=0.5)
        begins = times.opens_cycle | (np.diff(self.parts, prepend=-1) != 0)
        self.first = np.maximum.accumulate(np.where(begins, np.arange(len(self)), 0))
        held = self.where(Part.CALIBRATE)
        origin = f"{len(set(self.cycles[held]))} whole cycle(s)" if whole else "stretches of the training cycles"
        self.basis = f"{len(held)} held-out frames in {origin}"

    @classmethod
    def of(
        cls,
        recordings: list[Recording],
        kept: list[Recording],
        left_out: list[Mask] | None,
        scaler: FrameScaler,
        timeline: Timeline,
    ) -> Self:
        """The `kept_frames` of the recordings, on the clock of all their frames."""
        times = FrameTimes.join([timeline.times_of(recording) for recording in recordings])
        return cls([each.values for each in kept], times, scaler, ~np.concatenate(left_out) if left_out else None)

    def __len__(self) -> int:
        return len(self.cycles)

    def _hold_out(self, part: Part, phase: float) -> bool:
        """Give a share of the fitting frames to `part`, and say whether as whole cycles."""
        free = self.where(Part.FIT)
        cycles = np.unique(self.cycles[free])
        count = max(1, round(_HELD_OUT * len(cycles)))
        spread_out = cycles[((np.arange(count) + phase) * len(cycles) / count).astype(int)]
        chosen = free[np.isin(self.cycles[free], spread_out)]
        whole = len(cycles) >= 3 and _HELD_OUT / 2 <= len(chosen) / len(free) <= 0.45
        if not whole:
            tenth = np.arange(len(free)) * 10 // len(free)
            chosen = free[tenth % 5 == int(5 * phase)]
        self.parts[chosen] = part
        return whole

    def where(self, *parts: Part) -> Int[np.ndarray, " chosen"]:
        """The frames of these parts."""
        return np.flatnonzero(np.isin(self.parts, parts))

    def raw(self, indices: Int[np.ndarray, "*batch"]) -> Real[np.ndarray, "*batch height width"]:
        """Frames as the camera gave them, in their `device_type`."""
        owners = np.searchsorted(self._starts, indices, side="right") - 1
        frames = np.empty((*indices.shape, *self._recordings[0].shape[1:]), self._type)
        for owner in np.unique(owners):
            frames[owners == owner] = self._recordings[owner][indices[owners == owner] - self._starts[owner]]
        return frames

    @functools.cached_property
    def to_train_on(self) -> Fetch:
        """`raw`, or `ShrunkFrames` where those are the smaller and there is room for them."""
        camera = self._recordings[0].shape[1:]
        if np.float32().itemsize * math.prod(self.scaler.shape) < self._type.itemsize * math.prod(camera):
            with contextlib.suppress(InputError):
                return ShrunkFrames(self.raw, len(self), camera, self.scaler)
        return self.raw

    def scaled(self, indices: Int[np.ndarray, " frames"]) -> Float[np.ndarray, "frames rows columns"]:
        """Frames as the model sees them."""
        kernel = functools.partial(_scaled, self.scaler)
        return map_batches(kernel, lambda at: self.raw(indices[at]), len(indices), BATCH)

    def sample(self, most: int, *parts: Part, run: int = 1) -> Int[np.ndarray, " chosen"]:
        """At most `most` frames of these parts, as evenly spread runs of `run` frames."""
        frames = self.where(*parts)
        if len(frames) <= most:
            return frames
        starts = np.linspace(0, len(frames) - run, most // run).astype(int)
        return frames[(starts[:, None] + np.arange(run)).ravel()]

    def examples(self, part: Part) -> Examples:
        """The part's frames `to_train_on`, one an example."""
        indices, fetch = self.where(part), self.to_train_on
        return Examples(len(indices), lambda at: fetch(indices[at]))

    def contexts(self, targets: Int[np.ndarray, " batch"], offsets: Int[np.ndarray, " steps"]) -> np.ndarray:
        """The frames at `offsets` from each target; those before the target's run become the run's first."""
        return np.maximum(targets[:, None] + offsets, self.first[targets, None])


def kept_frames(
    recordings: list[Recording], left_out: list[Mask] | None, shape: tuple[int, int], mask: PixelMask | None
) -> list[Recording]:
    """The checked frames that are not left out, without their times, and without a copy."""
    kept = []
    for number, recording in enumerate(recordings):
        frames = frames_of(recording, shape, mask)
        if left_out and left_out[number].any():
            frames = lazily(np.asarray, frames, np.flatnonzero(~left_out[number]))
        if len(frames):
            kept.append(replace(recording, values=frames, times=None, files=None))
    if not kept:
        raise InputError("no frame remains")
    return kept


@functools.partial(jax.jit, static_argnums=0)
def _scaled(scaler: FrameScaler, frames: jax.Array) -> jax.Array:
    return scaler(frames)
