"""From a camera's frames to the model's: one scale for all pixels, and area resizing."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Real

from forecastad_jax.data.recording import Recording
from forecastad_jax.detectors.forecastad import filters
from forecastad_jax.errors import InputError


@functools.cache
def area_weights(before: int, after: int) -> Float[np.ndarray, "after before"]:
    """How much of each new pixel each old one covers, along one axis."""
    edges, pixels = np.linspace(0, before, after + 1)[:, None], np.arange(before)[None]
    overlap = np.minimum(edges[1:], pixels + 1) - np.maximum(edges[:-1], pixels)
    return (np.maximum(overlap, 0) * after / before).astype(np.float32)


def resize(frames: Float[Array, "frames height width"], shape: tuple[int, int]) -> Float[Array, "frames rows columns"]:
    """Area resizing, up or down."""
    if frames.shape[1:] == shape:
        return frames
    rows, columns = (area_weights(*sizes) for sizes in zip(frames.shape[1:], shape, strict=True))
    return filters.apply(rows, columns, frames)


def shrunk_shape(shape: tuple[int, int], size: int) -> tuple[int, int]:
    """The largest shape of the same proportions, and no larger, that has at most size x size pixels."""
    factor = min(1.0, size / math.sqrt(shape[0] * shape[1]))
    return max(1, int(shape[0] * factor + 1e-6)), max(1, int(shape[1] * factor + 1e-6))


def frames_of(recording: Recording, shape: Sequence[int] | None = None) -> Real[np.ndarray, "frames height width"]:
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


@dataclass(frozen=True)
class Lens:
    """Maps the training data's range to [0, 1], and frames to the model's `shape`."""

    low: float
    span: float
    shape: tuple[int, int]

    @classmethod
    def fit(cls, frames: Sequence[Real[np.ndarray, "frames height width"]], shape: tuple[int, int]) -> "Lens":
        """Take the range of all the frames."""
        low, high = min(float(part.min()) for part in frames), max(float(part.max()) for part in frames)
        if not 0 < high - low < 1e30:
            raise InputError(f"The training frames run from {low:g} to {high:g}, which gives no scale; check the data.")
        return cls(low, high - low, shape)

    def __call__(self, frames: Real[Array, "frames height width"]) -> Float[Array, "frames rows columns"]:
        """Prepare frames. Wild values are limited, so that they score very high and never overflow."""
        return resize(jnp.clip((frames.astype(jnp.float32) - self.low) / self.span, -1e4, 1e4), self.shape)
