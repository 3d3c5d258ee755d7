"""From the frames of a camera that has changed to those that it would have given in training.

Whole pixels are moved back. The rest of a move is a small filter K, which cannot be undone without blurring faults and
colouring the noise. So it is applied to the scene instead: with the scene's likeliest image m of a frame x,

    corrected = x - offset + (m - K m),

and whatever the scene does not explain, such as a fault, stays as it is. Pixels that are dead or out of view show m.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage

from forecastad_jax.detectors.arrays import SameArray
from forecastad_jax.detectors.frames.scene import Scene, bin_side, binned, readout, unbinned, whole_bins
from forecastad_jax.detectors.monitoring.signs import product

_DIFFERENCES = np.array(
    [[0, 0, 1, 0, 0], [0, 0.5, 0, -0.5, 0], [0, 1, -2, 1, 0], [-0.5, 1, 0, -1, 0.5], [1, -4, 6, -4, 1]], np.float32
)
_ORDERS = ((1, 0), (0, 1), (2, 0), (0, 2), (3, 0), (0, 3), (4, 0), (0, 4), (1, 1), (1, 2), (2, 1), (2, 2))

STENCILS = np.stack([np.outer(_DIFFERENCES[down], _DIFFERENCES[across]) for down, across in _ORDERS])
"""K = 1 + taps @ STENCILS, a Taylor series. The first two taps are the shift; the others fit any kind of lens."""


class Move(NamedTuple):
    """How far the picture has moved down and to the right: `whole` pixels, and the `taps` of the rest."""

    whole: Int[np.ndarray, " 2"]
    taps: Float[np.ndarray, " stencils"]

    @classmethod
    def none(cls) -> "Move":
        """That of a camera that stands as in training."""
        return cls(np.zeros(2, np.int64), np.zeros(len(STENCILS)))

    @property
    def is_none(self) -> bool:
        """Whether nothing has moved."""
        return not (self.whole.any() or self.taps.any())

    def pixels(self, shape: tuple[int, ...]) -> Float[np.ndarray, " 2"]:
        """The whole shift, for a camera of this (height, width)."""
        return self.whole + bin_side(shape) * self.taps[:2]

    def filtered(self, images: Float[np.ndarray, "images rows columns"]) -> Float[np.ndarray, "images rows columns"]:
        """K applied to binned images."""
        if not self.taps.any():
            return images
        return images + ndimage.correlate(images, np.tensordot(self.taps, STENCILS, 1)[None], mode="nearest")


class Alignment(NamedTuple):
    """For each pixel of the scene: the camera's row and column that show it, and whether a working pixel does."""

    rows: Int[Any, " height"]
    columns: Int[Any, " width"]
    is_known: Bool[Any, "height width"]

    @classmethod
    def of(cls, whole: Int[np.ndarray, " 2"], is_blind: Bool[np.ndarray, "height width"]) -> "Alignment":
        """That after a move by whole pixels. Blind pixels are dead or masked."""
        wanted = [np.arange(size) + shift for size, shift in zip(is_blind.shape, whole, strict=True)]
        rows, columns = (at.clip(0, len(at) - 1).astype(np.int32) for at in wanted)
        is_in_view = np.outer(rows == wanted[0], columns == wanted[1])
        return cls(rows, columns, is_in_view & ~is_blind[rows][:, columns])

    def __call__(self, frames: Float[SameArray, "frames height width"]) -> Float[SameArray, "frames height width"]:
        """The frames moved back."""
        return frames.take(self.rows, 1).take(self.columns, 2)


class Corrector(NamedTuple):
    """A correction as arrays, for NumPy and JAX frames alike.

    Attributes:
        seen_mean: K applied to the scene's mean.
        readout: From a binned frame less `seen_mean` to its code.
        mean, basis: Those of m, and then of m - K m.
    """

    alignment: Alignment
    seen_mean: Float[Any, " bins"]
    readout: Float[Any, "components bins"]
    mean: Float[Any, "2 rows columns"]
    basis: Float[Any, "2 components bins"]

    @classmethod
    def of(cls, scene: Scene, move: Move, is_blind: Bool[np.ndarray, "height width"]) -> "Corrector":
        """That of a move and of pixels that are dead or masked."""
        alignment, count = Alignment.of(move.whole, is_blind), len(scene.basis)
        weights = (scene.weights * whole_bins(alignment.is_known)).reshape(1, -1)
        seen_mean, seen_basis = move.filtered(scene.mean[None])[0], move.filtered(scene.basis)
        to_code = readout(seen_basis.reshape(count, -1) * weights) * weights
        basis = np.stack([scene.basis, scene.basis - seen_basis]).reshape(2, count, -1)
        return cls(alignment, seen_mean.ravel(), to_code, np.stack([scene.mean, scene.mean - seen_mean]), basis)

    def __call__(self, frames: Float[SameArray, "frames height width"]) -> Float[SameArray, "frames height width"]:
        """The corrected frames, from frames without an offset."""
        xp, (count, *shape) = frames.__array_namespace__(), frames.shape
        aligned = self.alignment(frames)
        codes = product(binned(aligned).reshape(count, len(self.seen_mean)) - self.seen_mean[None], self.readout.T)
        image, change = (
            unbinned(mean[None] + product(codes, basis).reshape(count, *mean.shape), tuple(shape))
            for mean, basis in zip(self.mean, self.basis, strict=True)
        )
        return xp.where(self.alignment.is_known[None], aligned + change, image)
