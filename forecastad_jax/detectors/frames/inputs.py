"""The shapes in which frames may come: checks for the shell on the host, and for the scorers under any trace."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Int, Real

from forecastad_jax.data.checks import require_finite
from forecastad_jax.data.recording import Recording
from forecastad_jax.data.stored_frames import StoredFrames
from forecastad_jax.detectors.export import time_signature
from forecastad_jax.detectors.frames.mask import PixelMask
from forecastad_jax.detectors.precise import Precise
from forecastad_jax.detectors.scorer import Numbers, exact_times, require_shape
from forecastad_jax.errors import InputError

ONE_FRAME = "The frame"
"""What messages call the item of `step`."""

_BLOCK_VALUES = 2**20


def frames_of(
    recording: Recording, shape: Sequence[int] | None = None, mask: PixelMask | None = None
) -> Real[np.ndarray, "frames height width"]:
    """The recording's values, once they are known to be complete frames, and of `shape` if that is given.

    Masked pixels may be missing. They take the value of one that is not masked, which widens no range.
    """
    frames = shaped_frames(recording, shape)
    if mask is None:
        require_finite(recording)
        return frames
    row, column = np.unravel_index(mask.image.argmin(), mask.shape)

    def cover(some: np.ndarray) -> np.ndarray:
        return np.where(mask.image[None], some[:, row, column, None, None], some)

    size = max(_BLOCK_VALUES // mask.image.size, 1)
    if frames.dtype.kind == "f" and not isinstance(frames, StoredFrames):
        for end in range(size, len(frames) + size, size):
            if not np.isfinite(cover(frames[end - size : end])).all():
                require_finite(replace(recording[:end], values=mask.cover(frames[:end], 0)))
    return lazily(cover, frames)


def device_type(*stored: np.dtype) -> np.dtype:
    """The type in which frames go to a device: as they are stored, unless that takes 64 bits."""
    common = np.result_type(*stored)
    return common if common.itemsize <= 4 else np.dtype(np.float32)


def lazily(
    change: Callable[[np.ndarray], np.ndarray],
    frames: Real[np.ndarray, "frames height width"],
    chosen: Int[np.ndarray, " chosen"] | None = None,
) -> Any:
    """`change(frames[chosen])`, computed as it is indexed, since the frames may lie on disk."""
    positions = np.arange(len(frames)) if chosen is None else chosen
    return StoredFrames(lambda at: change(frames[at]), positions, frames.shape[1:], change(frames[:1]).dtype)


def shaped_frames(recording: Recording, shape: Sequence[int] | None = None) -> Real[np.ndarray, "frames height width"]:
    """The recording's values, once they are known to be frames, and of `shape` if that is given."""
    values = recording.values
    if values.ndim == 4 and values.shape[-1] == 1:
        values = values[..., 0]
    if values.ndim != 3:
        remedy = "average the colour channels" if values.ndim == 4 else "give one frame as (1, height, width)"
        raise InputError(f"{recording.name}: expected (frames, height, width), not {values.shape}; {remedy}.")
    if shape is not None and values.shape[1:] != tuple(shape):
        raise InputError(
            f"{recording.name}: the frames are {values.shape[1]} x {values.shape[2]}, and the model's are "
            f"{shape[0]} x {shape[1]}; use frames from the same camera and crop, or train a model for these."
        )
    return values


def recording_of(item: Any, time: float | None = None) -> Recording:
    """The item of `step` as a recording of one frame."""
    return Recording(_as_run(np.asanyarray(item)), None if time is None else np.array([time]), ONE_FRAME)


def scorer_inputs(
    values: Numbers, times: Numbers | None, shape: tuple[int, int]
) -> tuple[Real[Array | np.ndarray, "frames height width"], Precise | None]:
    """Frames of `shape` without an axis of one channel, and a time for each or None."""
    frames = _array(values)
    if frames.ndim == 4 and frames.shape[-1] == 1:
        frames = frames[..., 0]
    require_shape(frames, (None, *shape), "frames")
    if frames.shape[0] == 0:
        raise InputError(f"There are no frames to score (shape {frames.shape}).")
    if times is None:
        return frames, None
    require_shape(times, frames.shape[:1], "times")
    return frames, exact_times(times)


def as_run_of_one(item: Numbers, time: Numbers | None) -> tuple[Numbers, Precise | None]:
    """The arguments of a scorer's `step` as those of one frame in a row."""
    return _as_run(_array(item)), None if time is None else exact_times(time).take(None)


def frame_signature(length: Any, shape: tuple[int, int], timed: bool) -> dict[str, jax.ShapeDtypeStruct]:
    """The arguments of an exported function."""
    return {"frames": jax.ShapeDtypeStruct((length, *shape), np.float32)} | (time_signature(length) if timed else {})


def _array(values: Numbers) -> Array | np.ndarray:
    """Frames are scored in float32, so the low part of a `Precise` is dropped."""
    values = values.high if isinstance(values, Precise) else values
    return values if isinstance(values, jax.Array) else np.asarray(values)


def _as_run(frame: Array | np.ndarray) -> Any:
    return frame if frame.ndim == 3 and len(frame) == 1 else frame[None]
