"""Training examples for the learned view: crops of normal frames, with synthetic faults laid over them.

The faults are ragged blobs, irregular polygons, wavy strokes, veins and mottled blobs; sharp or soft, hot or cold.
Regular shapes are left out, so that a benchmark has families that no training saw. Harmless changes are added too,
since a scene does more later on than it did in training.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from forecastad_jax.detectors.arrays import AnyArray
from forecastad_jax.nn.fault_segmenter import CELL
from forecastad_jax.training.feeding import Examples

Image = Float[np.ndarray, "side side"]
Layers = Float[Array, "batch 3 side side"]
Shares = Float[Array, "batch cells cells"]

_CROP = 40  # pixels a side
_MOST_SHAPES, _SHADES = 3000, 300
_WEAKEST, _STRONGEST = 0.6, 1.8  # in standard deviations of the training pixels
_WITH_FAULT, _WITH_GHOST, _SATURATING = 0.9, 0.2, 0.7  # shares of the examples
_NEW, _RECENT = 0.4, 0.9  # shares of the faults that neither forecast holds yet, and that the lagging one does not
_MOST_LEFT = 0.4  # of a fault that a forecast holds
_GAIN, _UNREST = 1.35, 2.0  # the most that contrast varies by, and that later frames are harder to forecast by
# For each harmless change, the share of the examples that get it, and its standard deviation.
_MIXED, _SHAKEN, _SHADED = (0.5, 0.7), (0.3, 0.4), (0.5, 0.25)  # of another frame's error; pixels; of the contrast


class NormalFrames(NamedTuple):
    """What the crops are cut from.

    Attributes:
        layers: Each frame, and the two `Memory.errors`.
        spreads: The normal spread of each cue in each cell.
        unit: The standard deviation of the pixels.
    """

    layers: Float[np.ndarray, "frames 3 rows columns"]
    spreads: Float[np.ndarray, "down across cues"]
    unit: float


def _log_uniform(rng: np.random.Generator, low: float, high: float, size: int | None = None) -> np.ndarray:
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def _noise(rng: np.random.Generator, side: int, grain: float | np.ndarray) -> Image:
    """Smooth noise of unit variance."""
    noise = ndimage.gaussian_filter(rng.normal(size=(side, side)), grain)
    return noise / noise.std()


def _grain(rng: np.random.Generator, side: int) -> Image:
    """Noise of unit variance from a random band of frequencies, which may have a direction."""
    down, across = np.meshgrid(*[np.fft.fftfreq(side)] * 2, indexing="ij")
    (along, beside), centre = _turned(rng, down, across), _log_uniform(rng, 0.08, 0.4)
    distance = np.hypot(
        (abs(along) / centre - 1) / rng.uniform(0.15, 0.8), beside / centre / _log_uniform(rng, 0.05, 1.5)
    )
    noise = np.fft.ifft2(np.fft.fft2(rng.normal(size=(side, side))) * np.exp(-(distance**2) / 2)).real
    return noise / max(noise.std(), 1e-12)


def _turned(rng: np.random.Generator, down: Image, across: Image) -> tuple[Image, Image]:
    """Coordinates along and beside a random direction. Half of them lie near an axis, as built things do."""
    angle = rng.uniform(0, np.pi) if rng.random() < 0.5 else rng.integers(2) * np.pi / 2 + rng.normal(0, 0.05)
    return down * np.cos(angle) + across * np.sin(angle), across * np.cos(angle) - down * np.sin(angle)


def _outline(rng: np.random.Generator, side: int) -> tuple[np.ndarray, float]:
    """Where a random shape lies, and half its width."""
    along, beside = _turned(rng, *np.indices((side, side)) - rng.uniform(0.15, 0.85, (2, 1, 1)) * side)
    kind = rng.choice(["blob", "polygon", "stroke", "veins"], p=[0.4, 0.2, 0.3, 0.1])
    if kind == "stroke":
        width, wave = float(_log_uniform(rng, 0.6, 2.5)), np.sin(along / rng.uniform(4, 20) + rng.uniform(0, 2 * np.pi))
        return (abs(along) < _log_uniform(rng, 9, 30)) & (abs(beside - rng.normal(0, 1.5) * wave) < width), width
    if kind == "veins":
        is_vein = abs(_noise(rng, side, rng.uniform(2, 5))) < rng.uniform(0.15, 0.4)
        return is_vein & (np.hypot(along, beside) < rng.uniform(6, 16)), 1.0
    width = float(_log_uniform(rng, 2, 12))
    along, beside = along / width / _log_uniform(rng, 1, 2.5), beside / width
    if kind == "blob":
        return np.hypot(along, beside) + rng.uniform(0, 0.3) * _noise(rng, side, min(width / 2, 4)) < 1, width
    corners = rng.integers(3, 7)
    normals = (np.arange(corners) + rng.normal(0, 0.1, corners)) * 2 * np.pi / corners
    return np.max([along * np.cos(normal) + beside * np.sin(normal) for normal in normals], axis=0) < 0.85, width


def random_fault(rng: np.random.Generator, side: int) -> Image:
    """The change that a fault of strength 1 makes."""
    inside, width = _outline(rng, side)
    if width > 3.5 and rng.random() < 0.35:
        return 1.0 * inside * (_grain(rng, side) > rng.uniform(-0.3, 0.7))
    fault = inside.astype(float)
    if rng.random() < 0.45:
        fault = ndimage.gaussian_filter(fault, rng.uniform(0.4, np.clip(0.8 * width, 0.6, 4)))
    return fault / (fault.max() + 1e-6) * (1 + rng.uniform(0, 0.15) * _noise(rng, side, _log_uniform(rng, 0.7, 4)))


def _places(
    rng: np.random.Generator, errors: Float[np.ndarray, "frames rows columns"], side: int, count: int
) -> Int[np.ndarray, "count 3"]:
    """The frame, and the top and left in cells, of crops. Half are drawn by how badly the place was forecast."""
    frames, rows, columns = errors.shape
    energy = np.square(errors).reshape(frames, rows // CELL, CELL, columns // CELL, CELL).mean((2, 4), dtype=float)
    energy += energy.mean() + 1e-20
    frame, *cell = np.unravel_index(rng.choice(energy.size, count, p=energy.ravel() / energy.sum()), energy.shape)
    corners = np.stack(cell, axis=1) - rng.integers(side // CELL, size=(count, 2))
    return np.column_stack([frame, corners.clip(0, np.array([[rows - side, columns - side]]) // CELL)])


class _Plan(NamedTuple):
    """What is done to each crop. The factors are those of the three layers."""

    gains: Float[AnyArray, "count 3"]
    shapes: Int[AnyArray, "count 2"]
    strengths: Float[AnyArray, " count"]
    saturates: Bool[AnyArray, " count"]
    shown: Float[AnyArray, "count 3"]
    ghosts: Float[AnyArray, "count 3"]
    mirrors: Bool[AnyArray, "count 2"]
    others: Int[AnyArray, " count"]
    shades: Int[AnyArray, " count"]
    harmless: Float[AnyArray, "count 4"]


def _plan(rng: np.random.Generator, count: int, shapes: int, normal: NormalFrames) -> _Plan:
    """A ghost is the error that something leaves when it has gone: it is in the forecast alone, and no fault."""

    def strengths(share: float) -> np.ndarray:
        signs = rng.choice([-1, 1], count) * (rng.random(count) < share)
        return (signs * normal.unit * _log_uniform(rng, _WEAKEST, _STRONGEST, count)).astype(np.float32)

    ones, unrest = np.ones(count), _log_uniform(rng, 1, _UNREST, count)
    gains = np.stack([ones, unrest, unrest], axis=1)
    gains *= _log_uniform(rng, 1 / _GAIN, _GAIN, count)[:, None]
    age, left = rng.random(count), rng.uniform(0, _MOST_LEFT, count)
    shown = np.stack([ones, np.where(age < _RECENT, 1, left), np.where(age < _NEW, 1, left)], axis=1)
    ghosts = np.stack([0 * ones, ones, rng.random(count)], axis=1)
    shares, sizes = np.transpose([_MIXED, _SHAKEN, _SHAKEN, _SHADED])
    return _Plan(
        gains.astype(np.float32),
        rng.integers(shapes, size=(count, 2)),
        strengths(_WITH_FAULT),
        rng.random(count) < _SATURATING,
        shown.astype(np.float32),
        (ghosts * strengths(_WITH_GHOST)[:, None]).astype(np.float32),
        rng.random((count, 2)) < 0.5,
        rng.integers(len(normal.layers), size=count),
        rng.integers(_SHADES, size=count),
        (rng.normal(0, sizes, (count, 4)) * (rng.random((count, 4)) < shares)).astype(np.float32),
    )


class Crops(NamedTuple):
    """A batch as the host cuts it out. `pasted` does the arithmetic, on the device.

    Attributes:
        other_errors: The forecast's errors at the same place in another frame.
        shades: Smooth noise.
        shapes: A fault and a ghost, of strength 1.
    """

    layers: Float[AnyArray, "batch 3 side side"]
    spreads: Float[AnyArray, "batch cells cells cues"]
    other_errors: Float[AnyArray, "batch side side"]
    shades: Float[AnyArray, "batch side side"]
    shapes: Float[AnyArray, "batch 2 side side"]
    plan: _Plan


def random_crops(rng: np.random.Generator, normal: NormalFrames, count: int) -> Examples:
    """Examples whose batches are `Crops`."""
    side = min(_CROP, *normal.layers.shape[2:])
    shapes = np.array([random_fault(rng, side) for _ in range(min(count, _MOST_SHAPES))], np.float32)
    shades = np.array([_noise(rng, side, _log_uniform(rng, 4, 12)) for _ in range(_SHADES)], np.float32)
    places, plans = _places(rng, normal.layers[:, 1], side, count), _plan(rng, count, len(shapes), normal)
    crops = sliding_window_view(normal.layers, (side, side), axis=(2, 3))[:, :, ::CELL, ::CELL]
    spreads = np.moveaxis(sliding_window_view(normal.spreads, (side // CELL,) * 2, axis=(0, 1)), 2, -1)

    def fetch(at: np.ndarray) -> Crops:
        (frame, top, left), plan = places[at].T, _Plan(*(field[at] for field in plans))
        additions = crops[plan.others, 1, top, left], shades[plan.shades], shapes[plan.shapes]
        return Crops(crops[frame, :, top, left], spreads[top, left], *additions, plan)

    return Examples(count, fetch)


def pasted(
    crops: Crops, unit: Float[Array, ""] | float
) -> tuple[Layers, Float[Array, "batch cells cells cues"], Shares]:
    """Each crop's layers, the spreads of its cells, and the share of a fault's strength in each cell."""
    layers, faults = _with_faults(_varied(crops), crops, unit)
    mirrors = crops.plan.mirrors
    return _mirrored(layers, 2, mirrors), _mirrored(crops.spreads, 1, mirrors), _mirrored(faults, 1, mirrors)


def _mirrored(images: AnyArray, down: int, mirrors: Bool[AnyArray, "batch 2"]) -> Array:
    """Flipped along the axis `down`, and along the next, where `mirrors` says so."""
    for axis, is_mirrored in enumerate(mirrors.T, down):
        images = jnp.where(is_mirrored.reshape(-1, *[1] * (images.ndim - 1)), jnp.flip(images, axis), images)
    return jnp.asarray(images)


def _varied(crops: Crops) -> Layers:
    """The layers with what happened here in another frame, and with a forecast that is off in place and in gain."""
    mixed, down, across, shaded = crops.plan.harmless.T[:, :, None, None]
    layers = jnp.asarray(crops.layers + (mixed * crops.other_errors)[:, None])
    frames = layers[:, 0]
    slope_down, slope_across = jnp.gradient(frames, axis=(1, 2))
    contrast = frames - frames.mean((1, 2), keepdims=True)
    return layers.at[:, 1:].add((down * slope_down + across * slope_across + shaded * crops.shades * contrast)[:, None])


def _with_faults(layers: Layers, crops: Crops, unit: Float[Array, ""] | float) -> tuple[Layers, Shares]:
    """The layers with a fault and a ghost, and where the fault shows. A camera that saturates hides part of it."""
    plan, shapes = crops.plan, crops.shapes
    layers = layers * plan.gains[:, :, None, None]
    frames, change = layers[:, 0], plan.strengths[:, None, None] * shapes[:, 0]
    saturated = jnp.clip(change, jnp.minimum(-frames, 0), jnp.maximum(1 - frames, 0))
    change = jnp.where(plan.saturates[:, None, None], saturated, change)
    layers += plan.shown[:, :, None, None] * change[:, None] + plan.ghosts[:, :, None, None] * shapes[:, 1:]
    cells = change.shape[1] // CELL
    sizes = abs(change).reshape(-1, cells, CELL, cells, CELL).max((2, 4))
    full = jnp.maximum(jnp.minimum(sizes.max((1, 2)), jnp.abs(plan.strengths)), _WEAKEST * unit)
    return layers, sizes / full[:, None, None]
