"""What the camera saw in training, as a linear model that knows nothing of any detector.

A frame is `mean + code @ basis + noise`, with a standard normal code and independent noise in each pixel: probabilistic
principal components (Tipping and Bishop, 1999). Large frames are averaged in square bins first. The functions that
score take NumPy and JAX arrays alike.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from forecastad_jax.detectors.arrays import SameArray
from forecastad_jax.detectors.monitoring.signs import product
from forecastad_jax.detectors.pooling import block_means

_MOST_BINS = 128 * 128
_MOST_COMPONENTS, _FRAMES_PER_COMPONENT, _BINS_PER_COMPONENT = 24, 6, 24
_LEAST_NOISE = 1e-3  # of the standard deviation of all pixels
_CHANGES = (([0.5, 0, -0.5], 0), ([0.5, 0, -0.5], 1), ([1, -2, 1], 0), ([1, -2, 1], 1))  # a filter, and its axis


class Scene(NamedTuple):
    """In the data's unit. A bin's weight is 1 over its noise, and 0 where it touches the mask."""

    mean: Float[np.ndarray, "rows columns"]
    basis: Float[np.ndarray, "components rows columns"]
    weights: Float[np.ndarray, "rows columns"]


def bin_side(shape: tuple[int, ...]) -> int:
    """The pixels along a bin's side, for a camera of this (height, width)."""
    return math.ceil(math.sqrt(math.prod(shape) / _MOST_BINS))


def binned(frames: Float[SameArray, "frames height width"]) -> Float[SameArray, "frames rows columns"]:
    """The means of the bins."""
    side = bin_side(frames.shape[1:])
    return frames if side == 1 else block_means(frames, side, side)


def unbinned(images: Float[SameArray, "frames rows columns"], shape: tuple[int, ...]) -> Float[SameArray, "frames _ _"]:
    """Each bin's value in all of its pixels."""
    side = bin_side(shape)
    return images if side == 1 else images.repeat(side, 1).repeat(side, 2)[:, : shape[0], : shape[1]]


def whole_bins(is_known: Bool[np.ndarray, "height width"]) -> Bool[np.ndarray, "rows columns"]:
    """The bins in which every pixel is known."""
    return binned((~is_known[None]).astype(np.float32))[0] == 0


def fit_scene(frames: Float[np.ndarray, "frames rows columns"], is_watched: Bool[np.ndarray, "rows columns"]) -> Scene:
    """Learn from binned frames. Masked bins copy the nearest other, so that the scene has no mask's outline."""
    from sklearn.utils.extmath import randomized_svd

    nearest = ndimage.distance_transform_edt(~is_watched, return_distances=False, return_indices=True)
    frames = frames[:, nearest[0], nearest[1]]
    mean = frames.mean(0, dtype=np.float64).astype(np.float32)
    unit = float(frames.std(dtype=np.float64)) or 1.0
    centred = (frames - mean[None]).reshape(len(frames), -1) / unit
    count = max(min(_MOST_COMPONENTS, len(frames) // _FRAMES_PER_COMPONENT, mean.size // _BINS_PER_COMPONENT), 1)
    codes, strengths, directions = randomized_svd(centred, count, n_iter=3, random_state=0)  # 2 would not normalise
    variance = np.square(centred - codes * strengths[None] @ directions).mean(0).reshape(mean.shape)
    variance = np.maximum(ndimage.uniform_filter(variance, 3), np.median(variance[is_watched])) + _LEAST_NOISE**2
    basis = unit * directions * strengths[:, None] / math.sqrt(len(frames))
    weights = is_watched / (unit * np.sqrt(variance))
    return Scene(mean, basis.reshape(-1, *mean.shape).astype(np.float32), weights.astype(np.float32))


def readout(basis: Float[np.ndarray, "components bins"]) -> Float[np.ndarray, "components bins"]:
    """(A A^T + I)^-1 A, which takes a weighted frame less its mean to its likeliest code under the weighted basis A."""
    basis = basis.astype(np.float64)
    return np.linalg.solve(basis @ basis.T + np.eye(len(basis)), basis).astype(np.float32)


class Readings(NamedTuple):
    """How frames differ from the scene.

    Attributes:
        offset: The likeliest uniform offset, in the data's unit.
        signs: The likeliest small shift down and across, and blur down and across.
        misfit: The squared Mahalanobis distance from the scene without the offset, for each bin.
        pattern: The code without the offset, scaled so that distances are those between weighted frames.
    """

    offset: Float[Any, " frames"]
    signs: Float[Any, "frames 4"]
    misfit: Float[Any, " frames"]
    pattern: Float[Any, "frames components"]


class Gauge(NamedTuple):
    """The scene as the matrices that take `Readings`. All act on weighted frames.

    Attributes:
        amounts: The generalised least squares of the offset and the signs, from what the code leaves over.
        uniform: The code of an offset of 1.
        precision: Its squared Mahalanobis length.
    """

    mean: Float[Any, " bins"]
    weights: Float[Any, " bins"]
    basis: Float[Any, "components bins"]
    lengths: Float[Any, " components"]
    readout: Float[Any, "components bins"]
    amounts: Float[Any, "5 bins"]
    uniform: Float[Any, " components"]
    precision: Float[Any, ""]

    @classmethod
    def of(cls, scene: Scene) -> "Gauge":
        """That of a scene."""
        weights = scene.weights.ravel()
        basis = scene.basis.reshape(len(scene.basis), -1) * weights[None]
        to_code = readout(basis)
        images = [ndimage.correlate1d(scene.mean, taps, axis, mode="nearest") for taps, axis in _CHANGES]
        changes = np.reshape([np.ones_like(scene.mean), *images], (5, -1)) * weights[None].astype(np.float64)
        codes = changes @ to_code.T
        left = changes - codes @ basis
        gram = left @ left.T + codes @ codes.T
        offset = changes[:1] / gram[0, 0]
        across = gram[1:, :1]  # so that an offset shows in no sign
        signs = np.linalg.solve(
            gram[1:, 1:] - across @ across.T / gram[0, 0] + np.eye(4), changes[1:] - across @ offset
        )
        parts = scene.mean.ravel(), weights, basis, np.linalg.norm(basis, axis=1), to_code
        return cls._make(np.asarray(x, np.float32) for x in (*parts, np.vstack([offset, signs]), codes[0], gram[0, 0]))

    def read(self, frames: Float[SameArray, "frames height width"]) -> Readings:
        """The readings of raw frames."""
        xp = frames.__array_namespace__()
        weighted = (binned(frames).reshape(frames.shape[0], len(self.mean)) - self.mean[None]) * self.weights[None]
        codes = product(weighted, self.readout.T)
        left = weighted - product(codes, self.basis)
        amounts = product(left, self.amounts.T)
        offset = amounts[:, 0]
        distance = xp.vecdot(left, left) + xp.vecdot(codes, codes) - offset**2 * self.precision
        pattern = (codes - offset[:, None] * self.uniform[None]) * self.lengths[None]
        return Readings(offset, amounts[:, 1:], distance / len(self.mean), pattern)
