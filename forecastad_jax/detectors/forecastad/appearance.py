"""What a normal frame looks like, whatever came before: a linear code, and the spread of what the code leaves over.

The remainder is pooled by filters shaped like faults (spots, streaks, panels). Each response is divided by its normal
spread at that pixel and at the frame's level, so dawn and noon are judged on one scale.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import ndimage

from forecastad_jax.detectors.frames import filters
from forecastad_jax.detectors.frames.scaling import FrameScaler
from forecastad_jax.detectors.frames.scorer import Params
from forecastad_jax.detectors.frames.training_frames import BATCH, TrainingFrames
from forecastad_jax.detectors.parts import Part
from forecastad_jax.training.batching import map_batches, stream_batches

FILTER_NAMES = ("spot", "patch", "region", "vertical streak", "horizontal streak", "vertical band")
LAGS = (1, 4, 16, 64)  # frames, at which the remainder's persistence is measured

_FOLDS = 4
_LEVELS = 3  # the spread is interpolated between the lowest, middle and highest level
_PRIOR_FRAMES = 20  # how many frames' worth of trust goes to the pooled estimates
_MOST_VALUES = 2**24  # in the sample of frames that fits the code


class Appearance(NamedTuple):
    """One frame's code, of unit variance, and its standardised filter responses. `code[0]` is called the level."""

    code: Float[Array, " components"]
    responses: Float[Array, "filters rows columns"]


def _filter_bank(shape: tuple[int, ...]) -> list[tuple[np.ndarray, np.ndarray]]:
    """The (down, across) matrices of `FILTER_NAMES`. Fine widths are in pixels; coarse ones follow the frame."""
    unit = max(1.0, math.sqrt(shape[0] * shape[1]) / 64)
    down, across = (functools.partial(filters.gaussian, size) for size in shape)
    return [
        (down(0.8), across(0.8)),
        (down(1.8 * unit), across(1.8 * unit)),
        (down(5 * unit), across(5 * unit)),
        (down(7 * unit), across(0.5 * unit) - 0.9 * across(3 * unit)),
        (down(0.5 * unit) - 0.9 * down(3 * unit), across(7 * unit)),
        (down(14 * unit), across(2 * unit)),
    ]


def _split(params: Params, frames: Float[Array, "frames rows columns"]) -> tuple[Array, Array]:
    """The frames' codes, and the filter responses of the remainder."""
    centred = frames - params["mean"][None]
    basis, rows = (images.reshape(images.shape[0], -1) for images in (params["basis"], centred))
    weights = jnp.matmul(basis, rows.T, precision="highest").T  # the other way round, XLA copies the basis each call
    remainder = centred - jnp.matmul(weights, basis, precision="highest").reshape(centred.shape)
    responses = [filters.apply(*pair, remainder) for pair in _filter_bank(frames.shape[1:])]
    return weights / params["scales"][None], jnp.stack(responses, axis=1)


def _blend(params: Params, level: Float[Array, " frames"]) -> Float[Array, "frames levels"]:
    """Interpolation weights between the levels at which the spread is known."""
    low, high = params["level_range"]
    position = jnp.clip((level - low) / (high - low), 0, 1) * (_LEVELS - 1)
    return jnp.maximum(1 - jnp.abs(position[:, None] - jnp.arange(_LEVELS)[None]), 0)


def _variances(params: Params, level: Float[Array, " frames"]) -> Float[Array, "frames filters rows columns"]:
    """The normal variance of each filter response."""
    blend = _blend(params, level)
    return jnp.asarray(sum(blend[:, i, None, None, None] * params["variances"][None, i] for i in range(_LEVELS)))


def remainder_variance(params: Params, level: Float[Array, ""]) -> Float[Array, "rows columns"]:
    """Each pixel's variance around what the code draws, taken as white noise that the finest filter has smoothed."""
    finest = _filter_bank(params["mean"].shape)[0]
    gain = np.prod([np.square(matrix[len(matrix) // 2]).sum() for matrix in finest])
    return _variances(params, level[None])[0, 0] / gain


def describe(params: Params, frames: Float[Array, "frames rows columns"]) -> Appearance:
    """code = B (x - mean) / scales and responses = filters(remainder) / their normal spread, for the basis B."""
    codes, responses = _split(params, frames)
    return Appearance(codes, responses * jax.lax.rsqrt(_variances(params, codes[:, 0])))


def _encode(params: Params, frames: Float[Array, "frames rows columns"]) -> Float[Array, "frames components"]:
    """The codes alone."""
    return _split(params, frames)[0]


def draw(params: Params, code: Float[Array, " components"]) -> Float[Array, "rows columns"]:
    """The departure from the mean frame that a code stands for."""
    return jnp.tensordot(code * params["scales"], params["basis"], 1, precision="highest")


def remainders(
    params: Params, frames: Float[Array, "frames rows columns"], codes: Float[Array, "frames components"]
) -> Float[Array, "frames rows columns"]:
    """What the frames' codes leave over."""
    return frames - params["mean"][None] - jax.vmap(functools.partial(draw, params))(codes)


def held_out_remainders(
    frames: Float[np.ndarray, "frames rows columns"], cycles: Int[np.ndarray, " frames"], components: int
) -> Float[np.ndarray, "frames rows columns"]:
    """Each frame's remainder under a code that was fitted without it."""
    result = np.empty_like(frames)
    for is_inside, outside in _folds(frames, cycles, components):
        centred, basis = frames[is_inside] - outside["mean"], outside["basis"]
        result[is_inside] = centred - np.tensordot(np.tensordot(centred, basis, ((1, 2), (1, 2))), basis, 1)
    return result


def _folds(frames: np.ndarray, cycles: np.ndarray, components: int) -> Iterator[tuple[np.ndarray, Params]]:
    """Which frames are in each fold, and the code of the others.

    With few cycles a fold takes stretches from all of them, as a new frame's own kind of day is then never absent.
    """
    stretches = _FOLDS * (1 if len(set(cycles)) >= 2 * _FOLDS else 3)
    folds = np.arange(len(frames)) * stretches // len(frames) % _FOLDS
    return ((folds == fold, _principal_components(frames[folds != fold], components)) for fold in range(_FOLDS))


def _principal_components(frames: Float[np.ndarray, "frames rows columns"], count: int) -> Params:
    from sklearn.utils.extmath import randomized_svd

    mean = frames.mean(axis=0)
    _, strengths, basis = randomized_svd((frames - mean).reshape(len(frames), -1), count, n_iter=4, random_state=0)
    basis *= np.where(basis.sum(axis=1, keepdims=True) < 0, -1, 1)  # so that a higher level is a brighter frame
    scales = np.maximum(strengths / np.float32(math.sqrt(len(frames))), np.float32(1e-4))
    return {"mean": mean, "basis": basis.reshape(count, *mean.shape), "scales": scales}


@jax.jit
def _sums(params: Params, fold: Params, batch: tuple[Array, Array]) -> tuple[Array, Array]:
    """For each level: the weight of the frames that count, and their weighted squared responses under `fold`."""
    frames, counts = batch
    blend = _blend(params, _encode(params, frames)[:, 0]) * counts[:, None]
    return blend.sum(0), jnp.einsum("fl,fgrc->lgrc", blend, jnp.square(_split(fold, frames)[1]), precision="highest")


def fit(training: TrainingFrames, most_components: int) -> Params:
    """Fit the code, then the spreads.

    A remainder is smaller on the frames that fitted the code, so the spreads are cross-fitted: each quarter of the
    frames is measured under a code fitted without it.
    """
    pixels = math.prod(training.scaler.shape)
    chosen = training.sample(min(2000, _MOST_VALUES // pixels), Part.FIT, Part.STOP)
    frames, fitting = training.scaled(chosen), training.parts[chosen] == Part.FIT
    count = max(1, min(most_components, int(fitting.sum()) // 4, pixels // 16))
    params = _principal_components(frames[fitting], count)
    levels = np.tensordot(frames - params["mean"], params["basis"][0], 2) / params["scales"][0]
    params["level_range"] = np.array([levels.min(), levels.max() + 1e-3], np.float32)

    weights, squares = np.zeros(_LEVELS), np.zeros((_LEVELS, len(FILTER_NAMES), *training.scaler.shape))
    for is_inside, outside in _folds(frames, training.cycles[chosen], count):
        inside = frames[is_inside]

        def fetch(at: np.ndarray, inside: np.ndarray = inside) -> tuple[np.ndarray, np.ndarray]:
            return inside[at], np.diff(at, prepend=-1) > 0

        kernel = functools.partial(_sums, *jax.device_put((params, outside)))
        for _, sums in stream_batches(kernel, fetch, len(inside), BATCH):
            more_weights, more_squares = jax.device_get(sums)
            weights, squares = weights + more_weights, squares + more_squares
    return params | {"variances": _regularised(squares, weights).astype(np.float32)}


def _regularised(
    squares: Float[np.ndarray, "levels filters rows columns"], weights: Float[np.ndarray, " levels"]
) -> Float[np.ndarray, "levels filters rows columns"]:
    """Variances that lean on other levels and on neighbouring pixels, so that no pixel is trusted too much."""
    overall = squares.sum(axis=0) / weights.sum()
    estimate = (squares + _PRIOR_FRAMES * overall) / (weights + _PRIOR_FRAMES)[:, None, None, None]
    nearby = ndimage.gaussian_filter(estimate, 1.5, axes=(2, 3))
    return np.maximum(estimate, nearby) + 0.1 * np.median(estimate, axis=(2, 3), keepdims=True) + 1e-10


def training_codes(params: Params, training: TrainingFrames) -> Float[np.ndarray, "frames components"]:
    """The code of every training frame."""
    return map_batches(functools.partial(_raw_codes, training.scaler, params), training.raw, len(training), BATCH)


@functools.partial(jax.jit, static_argnums=0)
def _raw_codes(scaler: FrameScaler, params: Params, frames: Array) -> Float[Array, "frames components"]:
    return _encode(params, scaler(frames))


def persistence(params: Params, training: TrainingFrames) -> Float[np.ndarray, "lags filters"]:
    """The correlation of each filter's response with the one `LAGS` frames earlier, on held-out frames."""
    frames = training.sample(256, Part.STOP)

    def correlation(lag: int) -> Float[np.ndarray, " filters"]:
        later = frames[frames - lag >= training.first[frames]]
        if not len(later):
            return np.zeros(len(FILTER_NAMES))
        pairs, kernel = np.stack([later, later - lag], axis=1), functools.partial(_products, training.scaler, params)
        products, squares = map_batches(kernel, lambda at: training.raw(pairs[at]), len(pairs), BATCH)
        return products.sum(axis=0) / np.maximum(squares.sum(axis=0), 1e-12)

    return np.clip(np.minimum.accumulate([correlation(lag) for lag in LAGS]), 0, 0.99).astype(np.float32)


@functools.partial(jax.jit, static_argnums=0)
def _products(scaler: FrameScaler, params: Params, pairs: Float[Array, "pairs 2 height width"]) -> tuple[Array, Array]:
    later, earlier = (describe(params, scaler(pairs[:, i])).responses for i in (0, 1))
    return (later * earlier).mean((2, 3)), (later**2 + earlier**2).mean((2, 3)) / 2
