"""From a camera's frames to the model's: one scale for all pixels, and area resizing."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Real

from forecastad_jax.detectors.arrays import SameArray
from forecastad_jax.detectors.frames import filters
from forecastad_jax.detectors.frames.mask import PixelMask
from forecastad_jax.errors import InputError

_WILDEST = 1e4  # training ranges
_TALL = 200  # rows, from which resizing is much of a CPU's work
_BLOCK = 64  # pixels; a narrower matrix product loses more than it saves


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
    down, across = map(area_weights, frames.shape[1:], shape)
    plain = functools.partial(filters.apply, down, across)
    if frames.shape[1] < _TALL or shape[0] >= frames.shape[1]:
        return plain(frames)
    return lax.platform_dependent(frames, cpu=functools.partial(_shrink_on_cpu, shape=shape), default=plain)


def _shrink_on_cpu(
    frames: Float[Array, "frames height width"], shape: tuple[int, int]
) -> Float[Array, "frames rows columns"]:
    """`resize` without most of its products by zero, in a fifth of the time.

    A new row adds up only the old rows that it covers. Along a row the weights repeat, so one block of them serves.
    """
    (count, height, width), (rows, columns) = frames.shape, shape
    down = area_weights(height, rows)
    taps = int((down > 0).sum(1).max())
    covered = np.minimum((down > 0).argmax(1), height - taps)[:, None] + np.arange(taps)[None]
    weights = np.take_along_axis(down, covered, axis=1)
    terms = (weights[None, :, tap, None] * frames.take(covered[:, tap], axis=1, mode="clip") for tap in range(taps))
    shorter = functools.reduce(jnp.add, terms)

    blocks = max(each for each in range(1, max(width // _BLOCK, 1) + 1) if width % each == columns % each == 0)
    across = area_weights(width // blocks, columns // blocks)
    return jnp.matmul(shorter.reshape(-1, width // blocks), across.T, precision="highest").reshape(count, *shape)


def resize_on_host(
    images: Float[np.ndarray, "*frames height width"], shape: tuple[int, int]
) -> Float[np.ndarray, "*frames rows columns"]:
    """`resize` in NumPy, for results of any length."""
    if images.shape[-2:] == shape:
        return images
    rows, columns = map(area_weights, images.shape[-2:], shape)
    return rows @ images @ columns.T


def shrunk_shape(shape: tuple[int, int], size: int) -> tuple[int, int]:
    """The largest shape of the same proportions, and no larger, that has at most size x size pixels."""
    factor = min(1.0, size / math.sqrt(shape[0] * shape[1]))
    return max(1, int(shape[0] * factor + 1e-6)), max(1, int(shape[1] * factor + 1e-6))


@dataclass(frozen=True)
class FrameScaler:
    """x -> (x - low) / span, which maps the training data's range to [0, 1], resized to the model's `shape`.

    Masked pixels read `low`, whatever they hold.
    """

    low: float
    span: float
    shape: tuple[int, int]
    mask: PixelMask | None = None

    @classmethod
    def fit(
        cls,
        frames: Sequence[Real[np.ndarray, "frames height width"]],
        shape: tuple[int, int],
        mask: PixelMask | None = None,
    ) -> "FrameScaler":
        """Take the range of all the frames."""
        low, high = min(float(part.min()) for part in frames), max(float(part.max()) for part in frames)
        if not 0 < high - low < 1e30:
            raise InputError(f"The training frames run from {low:g} to {high:g}, which gives no scale; check the data.")
        return cls(low, high - low, shape, mask)

    def masked(self, frames: Real[SameArray, "frames height width"]) -> Real[SameArray, "frames height width"]:
        """The frames with `low` in each masked pixel."""
        return self.mask.cover(frames, self.low) if self.mask else frames

    def tamed(self, frames: Real[SameArray, "frames height width"]) -> Float[SameArray, "frames height width"]:
        """Masked frames in float32 and in the data's unit, with wild values limited as for scaling."""
        with np.errstate(over="ignore"):
            frames = self.masked(frames.astype(np.float32))
        return frames.clip(self.low - _WILDEST * self.span, self.low + _WILDEST * self.span)

    def __call__(self, frames: Real[Array, "frames height width"]) -> Float[Array, "frames rows columns"]:
        """Scale and resize. Wild values are limited, so that they score very high and never overflow.

        `ShrunkFrames` come masked and resized already.
        """
        frames = frames.astype(jnp.float32)
        if self.mask and frames.shape[1:] == self.mask.shape:
            frames = self.masked(frames)
        return resize(jnp.clip((frames - self.low) / self.span, -_WILDEST, _WILDEST), self.shape)

    def in_data_units(self, images: Float[np.ndarray, "*pixels"]) -> Float[np.ndarray, "*pixels"]:
        """Undo the scaling."""
        return self.low + self.span * images
