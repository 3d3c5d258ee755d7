"""The `video` preset: the score and the training of `nn.MotionForecaster`."""

import functools
import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree
from ml_collections import ConfigDict
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage
from typing_extensions import override

from forecastad_jax.detectors.forecastad import speed
from forecastad_jax.detectors.frames import filters
from forecastad_jax.detectors.frames.scorer import Diagnostics, Frames, FrameScorer, Params
from forecastad_jax.detectors.frames.timeline import FrameTimes
from forecastad_jax.detectors.frames.training_frames import TrainingFrames
from forecastad_jax.detectors.parts import Part
from forecastad_jax.nn import MotionForecaster, motion_loss
from forecastad_jax.training.batching import map_batches
from forecastad_jax.training.feeding import Examples
from forecastad_jax.training.loop import Schedule, Trainer
from forecastad_jax.training.sharding import shared_out

_BLOCK, _FIRST_FORMAT_BLOCK = 0.028, 0.04  # the pooling Gaussian's sigma, as a share of the frame's size
_AT_REST = 0.1  # pixels a frame, added to each speed, so that a change without movement counts too
_MEMORY = 3.0  # frames, over which errors are averaged

_CROP, _CROPS = 32, 60_000  # the side of a training example, and their number
_SHORTENED = 0.1  # the share of examples that get less context than there is
_MOST_VALUES = 2**26  # in the frames that training keeps in memory
_CLIPS_FOR_SCALE = 64
_LEAST_CONTRAST = np.float32(1e-3)  # training ranges a pixel


class MotionContext(NamedTuple):
    """The latest frames, how many of them belong to the cycle, and the running average of the error map."""

    frames: Float[Array | np.ndarray, "context rows columns"]
    depth: Int[Array | np.ndarray, ""]
    average: Float[Array | np.ndarray, "rows columns"]


@dataclass(frozen=True)
class MotionScorer(FrameScorer):
    """score = log max(the running average of the weighted forecast error / its normal peak).

    A clip's first frames have less context and larger errors, so each depth of context has its own normal peak.
    """

    expectation: ClassVar[str] = "forecast"

    network: MotionForecaster
    context: int

    @override
    def observe(self, params: Params, frames: Frames) -> Frames:
        return frames

    @override
    def initial_context(self, params: Params) -> MotionContext:
        blank = np.zeros((self.context, *self.scaler.shape), np.float32)
        return MotionContext(blank, np.zeros((), np.int32), blank[0])

    @override
    def judge(
        self, params: Params, context: MotionContext, observed: Frames, times: FrameTimes
    ) -> tuple[MotionContext, Diagnostics]:
        frames = jnp.concatenate([context.frames, observed])
        places = self.context + jnp.arange(len(observed), dtype=jnp.int32)
        cycle_starts = lax.cummax(jnp.where(times.opens_cycle, places, self.context - context.depth))
        depths = jnp.minimum(places - cycle_starts, self.context)
        clips = frames[jnp.maximum(places[:, None] + jnp.arange(-self.context, 1)[None], cycle_starts[:, None])]

        forecasts, errors = self.errors(params, *shared_out((clips, depths)))
        average, maps = lax.scan(_average, context.average, (errors / params["tops"][depths, None, None], depths))
        scores = jnp.log(maps.max((1, 2)) + 1e-6)
        context = MotionContext(clips[-1, 1:], jnp.minimum(depths[-1] + 1, self.context), average)
        return context, Diagnostics(scores, scores[:, None], forecasts, jnp.zeros_like(forecasts), maps)

    def errors(
        self, params: Params, clips: Float[Array, "frames steps rows columns"], depths: Int[Array, " frames"]
    ) -> tuple[Frames, Frames]:
        """The forecast of each clip's last frame and its error; with no context, the background's.

        The error is mean |e| sqrt(speed / contrast) around each pixel. A forecast follows what is fast but steady, and
        errs in proportion to contrast, so e alone would rank dark walkers on bright ground above a dim cyclist. A
        model of format 1 knows no contrast, and takes the mean of e^2.
        """
        background = jnp.broadcast_to(params["background"], clips[:, 0].shape)
        moved = self.network.apply({"params": params["weights"]}, clips[:, :-1], background, params["unit"])
        forecasts = jnp.where((depths > 0)[:, None, None], jnp.asarray(moved), background)
        errors = (clips[:, -1] - forecasts) / params["unit"]
        if "contrast" not in params:
            return forecasts, filters.smooth(jnp.square(errors), self._sigma(_FIRST_FORMAT_BLOCK))
        sigma, usual = self._sigma(_BLOCK), params["contrast"]
        seen = speed.movement(clips[:, -2], clips[:, -1], sigma, usual)
        weights = jnp.sqrt((seen.speed + _AT_REST) / (1 + seen.contrast / usual))
        return forecasts, filters.smooth(jnp.abs(errors), sigma) * weights

    def _sigma(self, share: float) -> float:
        return max(1.0, share * math.sqrt(math.prod(self.scaler.shape)))

    @override
    def cause(self, statistics: Float[np.ndarray, " statistics"]) -> str:
        return "Something moves otherwise than forecast"


def _average(average: Array | np.ndarray, frame: tuple[Array, Array]) -> tuple[Array, Array]:
    """It starts afresh after a missing value, and after a frame without context, which is judged on looks alone."""
    errors, depth = frame
    average = jnp.where((depth <= 1) | jnp.isnan(average), errors, average + (errors - average) / _MEMORY)
    return average, average


class _Sample(NamedTuple):
    """Scaled frames in memory, and how many of them directly precede each one."""

    frames: Float[np.ndarray, "frames rows columns"]
    depths: Int[np.ndarray, " frames"]


@dataclass(frozen=True)
class _MotionObjective:
    """`motion_loss` of a batch of crops, as the trainer calls it. The statistics are the fixed unit of change."""

    network: MotionForecaster

    def __call__(self, params: PyTree, stats: PyTree, batch: tuple, key: PRNGKeyArray, training: bool) -> tuple:
        clips, background = batch
        forecasts = self.network.apply({"params": params}, clips[:, :-1], background, stats)
        return motion_loss(jnp.asarray(forecasts), clips[:, -1], stats), stats


def fit(scorer: MotionScorer, training: TrainingFrames, config: ConfigDict, trainer: Trainer) -> Params:
    """Train on crops, drawn mostly where something moves; then scale the errors on held-out frames."""
    most = max(_MOST_VALUES // math.prod(scorer.scaler.shape), 128)
    fitting, stopping = _sample(training, most, Part.FIT), _sample(training, most // 4, Part.STOP)
    some = fitting.frames[:: len(fitting.frames) // 200 + 1]
    background, contrast = np.median(some, axis=0), np.maximum(jax.jit(speed.mean_contrast)(some), _LEAST_CONTRAST)
    unit = np.float32(max(4 * np.diff(fitting.frames[:500], axis=0).std(), 1e-4))

    rng, schedule = np.random.default_rng(trainer.seed), Schedule.from_config(config)
    examples = _crops(rng, fitting, background, scorer.context, _CROPS)
    held_out = _crops(rng, stopping, background, scorer.context, 16 * schedule.batch_size)
    weights = _initial_weights(scorer.network, scorer.context, trainer.key("weights"))
    trained = trainer.train("motion", _MotionObjective(scorer.network), weights, examples, held_out, schedule, unit)
    params = jax.device_put({"weights": trained.params, "unit": unit, "background": background, "contrast": contrast})
    return params | {"tops": _normal_peaks(scorer, params, stopping)}


def _sample(training: TrainingFrames, most: int, part: Part) -> _Sample:
    chosen = training.sample(most, part, run=32)
    places = np.arange(len(chosen))
    begins = (np.diff(chosen, prepend=-2) != 1) | (training.first[chosen] == chosen)
    return _Sample(training.scaled(chosen), places - np.maximum.accumulate(np.where(begins, places, 0)))


def _crops(rng: np.random.Generator, sample: _Sample, background: np.ndarray, context: int, count: int) -> Examples:
    """Clips of `context` frames and a target, with the background, all cut to a square around a moving pixel."""
    frames, depths = sample
    size = np.minimum(_CROP, frames.shape[1:])
    targets, centres = _moving_pixels(rng, sample, count)
    corners = np.clip(centres - rng.integers(size // 4, size - size // 4, (count, 2)), 0, frames.shape[1:] - size)
    allowed = np.where(rng.random(count) < _SHORTENED, rng.integers(1, context + 1, count), context)
    steps = _clip_indices(targets, np.minimum(depths[targets], allowed), context)
    views, scenery = (sliding_window_view(images, size, axis=(-2, -1)) for images in (frames, background))

    def fetch(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        top, left = corners[at].T
        return views[steps[at], top[:, None], left[:, None]], scenery[top, left]

    return Examples(count, fetch)


def _moving_pixels(
    rng: np.random.Generator, sample: _Sample, count: int
) -> tuple[Int[np.ndarray, " count"], Int[np.ndarray, "count 2"]]:
    """Random frames, and a (row, column) in each that is the likelier the more it has changed."""
    frames, depths = sample
    candidates = np.flatnonzero(depths > 0) if depths.any() else np.arange(len(frames))
    targets, draws = np.unique(rng.choice(candidates, count), return_counts=True)
    pixels = []
    for target, many in zip(targets, draws, strict=True):
        motion = ndimage.uniform_filter(np.square(frames[target] - frames[target - 1]), 5).ravel().astype(float)
        motion = np.abs(motion) + 0.25 * motion.mean() + 1e-12
        pixels.append(rng.choice(len(motion), many, p=motion / motion.sum()))
    return np.repeat(targets, draws), np.stack(np.unravel_index(np.concatenate(pixels), frames.shape[1:]), axis=1)


def _clip_indices(
    targets: Int[np.ndarray, " clips"], depths: Int[np.ndarray, " clips"], context: int
) -> Int[np.ndarray, "clips steps"]:
    """The frames up to each target. Beyond its depth, the earliest is repeated."""
    return targets[:, None] - np.minimum(np.arange(context, -1, -1), depths[:, None])


def _normal_peaks(scorer: MotionScorer, params: Params, sample: _Sample) -> Float[np.ndarray, " depths"]:
    """For each depth of context, the error that the worst block of nine frames in ten stays under."""
    last, peaks = len(sample.frames) - 1, []
    targets = np.linspace(min(scorer.context, last), last, _CLIPS_FOR_SCALE).astype(int)
    for most in range(scorer.context + 1):
        depths = np.minimum(sample.depths[targets], most)
        clips = Examples.of((sample.frames[_clip_indices(targets, depths, scorer.context)], depths))
        peaks.append(map_batches(functools.partial(_peaks, scorer, params), clips.fetch, clips.length, 8))
    return np.maximum(np.quantile(peaks, 0.9, axis=1), 1e-8).astype(np.float32)


@functools.partial(jax.jit, static_argnums=0)
def _peaks(scorer: MotionScorer, params: Params, batch: tuple[Array, Array]) -> Float[Array, " clips"]:
    return scorer.errors(params, *batch)[1].max((1, 2))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _initial_weights(network: MotionForecaster, context: int, key: PRNGKeyArray) -> PyTree:
    return network.init(key, jnp.zeros((1, context, 2, 2)), jnp.zeros((1, 2, 2)))["params"]
