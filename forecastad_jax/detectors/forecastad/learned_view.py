"""The default preset's learned view, for scenes whose clutter drowns a fault in the linear views.

`recall` forecasts what the linear code leaves over. `nn.FaultSegmenter` looks at the frame and at those errors, and has
learned from pasted faults what this scene's own changes look like. A cell's evidence is the network's logit, raised by
how far its error stands out from the rest of the frame.
"""

import functools
import logging
import math
from dataclasses import dataclass, replace
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree
from scipy import ndimage
from typing_extensions import override

from forecastad_jax.detectors.forecastad import appearance
from forecastad_jax.detectors.forecastad.pasting import Crops, NormalFrames, pasted, random_crops
from forecastad_jax.detectors.forecastad.probabilistic import ProbabilisticScorer
from forecastad_jax.detectors.forecastad.recall import Memory
from forecastad_jax.detectors.frames import filters
from forecastad_jax.detectors.frames.scorer import Diagnostics, Frames, Params
from forecastad_jax.detectors.frames.timeline import FrameTimes
from forecastad_jax.detectors.frames.training_frames import BATCH, TrainingFrames
from forecastad_jax.detectors.parts import Part
from forecastad_jax.nn import FaultSegmenter, segmentation_loss
from forecastad_jax.nn.fault_segmenter import CELL
from forecastad_jax.nn.layers import upsample
from forecastad_jax.training.batching import map_batches, padded_batches
from forecastad_jax.training.loop import Schedule, Trainer

log = logging.getLogger(__name__)

Image = Float[Array, "rows columns"]
Layers = Float[Array, "frames 3 rows columns"]
Cues = Float[Array, "frames down across cues"]

NAME = "learned_view"
"""Among the params, and as a stage of training."""

_SATURATION = 0.6  # standard deviations of the pixels: an error counts for its extent, more than for its contrast
_BUSY_CUES = np.array([1, 6])  # whose normal spreads tell the network how busy a place is
_USUAL_CUE, _QUIETEST = 3.0, 0.3  # in normal spreads: a cue that adds no evidence; the least that a cell counts as
_CUE_WEIGHT, _UNREST_WEIGHT = 2.0, 3.0  # in logits, of their logarithms
_LEAST_TOP = 5.0  # of evidence, so that the view is silent in a scene that never troubles it
_LEAST_CLEAR = 3.0  # the lowest view that can count as a clear fault
_SUSPECT = 2.0  # the view from which a place is part of one

_PIXELS_A_STEP, _FEWEST_STEPS, _SMALLEST_SIDE = 1000, 450, 32
_CROPS_A_STEP, _HELD_OUT_CROPS, _EPOCHS = 16, 256, 4
_MOST_VALUES, _RUN = 2**24, 128  # in the frames that training keeps in memory; frames that follow each other there
_FRAMES_FOR_SCALES = 256


@dataclass(frozen=True)
class LearnedViewScorer(ProbabilisticScorer):
    """The views of `ProbabilisticScorer`, and the learned one after them. It does not touch their context."""

    @override
    def observe(self, params: Params, frames: Frames) -> Any:
        seen = super().observe(params, frames)
        return seen, frames, appearance.remainders(params["appearance"], frames, seen.code)

    @override
    def initial_context(self, params: Params) -> Any:
        return super().initial_context(params), Memory.empty(math.prod(self.scaler.shape))

    @override
    def judge(self, params: Params, context: Any, observed: Any, times: FrameTimes) -> tuple[Any, Diagnostics]:
        (trusted, memory), (seen, frames, remainders) = context, observed
        trusted, linear = super().judge(params, trusted, seen, times)
        look: Any = functools.partial(_look, params[NAME])
        memory, (views, maps) = lax.scan(look, memory, (frames, remainders, jnp.asarray(times.opens_cycle)))
        statistics = jnp.column_stack([linear.statistics, views])
        maps = jnp.maximum(linear.anomaly_map, maps)
        return (trusted, memory), linear._replace(score=statistics.max(1), statistics=statistics, anomaly_map=maps)

    @override
    def cause(self, statistics: Float[np.ndarray, " views"]) -> str:
        if statistics[-1] > statistics[:-1].max():
            return "Something has appeared that is unlike the scene's own changes"
        return super().cause(statistics[:-1])


def _look(
    params: Params, memory: Memory, inputs: tuple[Image, Image, Bool[Array, ""]]
) -> tuple[Memory, tuple[Float[Array, ""], Image]]:
    """One frame's view and map. Around a clear fault the memory gets the forecast, so a lasting fault stays one."""
    frame, remainder, opens_cycle = inputs
    memory = memory.forgetting(opens_cycle)
    errors = memory.errors(remainder)
    layers = _whole_cells(jnp.concatenate([frame[None], errors])[None])
    views = _view(_evidence(params, layers)[0] / params["top"])
    nearby = nn.max_pool(views[..., None], (3, 3), padding="SAME")[..., 0]
    is_held = (views.max() > params["clear"]) & (nearby > _SUSPECT)
    memory = memory.adding(remainder - _pixels(is_held, frame.shape) * errors[0])
    return memory, (views.max(), _anomaly_map(views, layers[0, 1], frame.shape))


def _view(share: Any) -> Any:
    """2 (u + u^4), for evidence u times the normal top.

    The first term lifts a modest finding above the linear views, which run high once a scene has changed. The second
    keeps the threshold's margin small in u: this view follows the recent frames, and wanders less than they do.
    """
    return 2 * (share + share**4)


def _anomaly_map(views: Float[Array, "down across"], error: Image, shape: tuple[int, ...]) -> Image:
    """Each cell's view, shared among its pixels by the size of their error."""
    sizes = jnp.abs(filters.smooth(error, 0.8)) + 1e-9
    largest = _pixels(_cell_maxima(sizes[None, :, :, None], CELL)[0, :, :, 0], shape)
    return _pixels(views, shape) * sizes[: shape[0], : shape[1]] / largest


def _whole_cells(layers: Any) -> Any:
    """NumPy or JAX layers, their last rows and columns repeated up to a multiple of `CELL`."""
    filling = [(0, 0), (0, 0), *((0, -size % CELL) for size in layers.shape[2:])]
    return layers.__array_namespace__().pad(layers, filling, mode="edge")


def _pixels(cells: Array, shape: tuple[int, ...]) -> Array:
    return upsample(cells[None, :, :, None].astype(jnp.float32), CELL)[0, : shape[0], : shape[1], 0]


def _cell_maxima(images: Float[Array, "frames rows columns channels"], side: int) -> Cues:
    frames, rows, columns, channels = images.shape
    return images.reshape(frames, rows // side, side, columns // side, side, channels).max((2, 4))


def _bounded(values: Array) -> Array:
    return values * lax.rsqrt(1 + values**2)


def _cues(errors: Frames) -> Cues:
    """The sizes of a spot, a patch, a region and their mean, of two streaks, and of roughness at two scales."""
    errors = _bounded(errors / _SATURATION)

    def pooled(images: Frames, down: float, across: float) -> Frames:
        rows, columns = map(filters.gaussian, images.shape[1:], (down, across))
        return filters.apply(rows[::2], columns[::2], images)

    fine, small, middle, broad = (pooled(errors, sigma, sigma) for sigma in (1, 2, 4, 9))
    streaks = pooled(errors, 9, 0.6) - pooled(errors, 9, 2), pooled(errors, 0.6, 9) - pooled(errors, 2, 9)
    rough = jnp.abs(errors - filters.smooth(errors, 1))
    cues = fine - small, small - middle, middle - broad, broad, *streaks, pooled(rough, 2, 2), pooled(rough, 5, 5)
    return _cell_maxima(jnp.abs(jnp.stack(cues, axis=-1)), CELL // 2)


def _segment(
    weights: PyTree, scales: Params, layers: Layers, spreads: Cues
) -> tuple[Float[Array, "frames down across"], Cues]:
    """The logits, and the cues in their normal spreads. Every input is bounded and of a size near 1."""
    frames, errors, latest_errors = jnp.unstack(layers / scales["unit"], axis=1)
    detail, edges = 3 * (frames - filters.smooth(frames, 2.5)), 2 * (errors - filters.smooth(errors, 1.5))
    images = 2 * _bounded(jnp.stack([detail, edges, errors, latest_errors], axis=-1))
    cues, busyness = _cues(errors) / spreads, jnp.log(spreads / scales["usual"][None, None, None])
    known = jnp.concatenate([cues / 3, busyness[..., _BUSY_CUES]], axis=-1)
    return jnp.asarray(FaultSegmenter().apply({"params": weights}, images, known)), cues


def _evidence(params: Params, layers: Layers) -> Float[Array, "frames down across"]:
    """softplus(logit + 2 log(c / 3) - 3 mean(log c)), where c is a cell's strongest cue and the mean is the frame's."""
    spreads = jnp.broadcast_to(params["spreads"], (len(layers), *params["spreads"].shape))
    logits, cues = _segment(params["weights"], params["scales"], layers, spreads)
    sizes = jnp.log(jnp.maximum(cues.max(-1), _QUIETEST))
    contrast = _CUE_WEIGHT * (sizes - math.log(_USUAL_CUE)) - _UNREST_WEIGHT * sizes.mean((1, 2), keepdims=True)
    return jax.nn.softplus(logits + contrast)


def _objective(params: PyTree, stats: PyTree, batch: Crops, key: PRNGKeyArray, training: bool) -> tuple[Array, PyTree]:
    """`segmentation_loss` of a batch of crops, as the trainer calls it. The statistics are the fixed scales."""
    layers, spreads, faults = pasted(batch, stats["unit"])
    return segmentation_loss(_segment(params, stats, layers, spreads)[0], faults), stats


def is_worth_learning(training: TrainingFrames, schedule: Schedule) -> bool:
    """Whether the frames are large enough to show shapes, and data and schedule both allow enough steps."""
    steps = _within(schedule, _supported_steps(training))
    if min(training.scaler.shape) >= _SMALLEST_SIDE and steps >= _FEWEST_STEPS:
        return True
    log.info("The learned view is off, for want of frames, pixels or training steps; learned_view=True forces it.")
    return False


def _supported_steps(training: TrainingFrames) -> int:
    return len(training.where(Part.FIT)) * math.prod(training.scaler.shape) // _PIXELS_A_STEP


def _within(schedule: Schedule, steps: int) -> int:
    return min(steps, schedule.epochs * (schedule.steps_per_epoch or steps))


def fit(training: TrainingFrames, components: int, schedule: Schedule, trainer: Trainer) -> Params:
    """Train for as long as the data supports and the `schedule` allows; then scale the view on held-out frames."""
    fitting, stopping = _normal_layers(training, components)
    unit = np.float32(max(fitting[:, 0].std(), 1e-4))
    spreads, usual = _cue_spreads(fitting, unit)
    params: Params = {"spreads": spreads, "scales": {"unit": unit, "usual": usual}}

    steps = _within(schedule, max(_supported_steps(training), _FEWEST_STEPS))
    epochs, rng = min(_EPOCHS, schedule.epochs), np.random.default_rng(trainer.seed)
    schedule = replace(
        schedule,
        epochs=epochs,
        steps_per_epoch=steps // epochs,
        batch_size=_CROPS_A_STEP,
        clip_norm=schedule.clip_norm or 1.0,
        muon=True,
    )
    examples = random_crops(rng, NormalFrames(fitting, spreads, float(unit)), steps * _CROPS_A_STEP)
    held_out = random_crops(rng, NormalFrames(stopping, spreads, float(unit)), min(_HELD_OUT_CROPS, examples.length))
    weights = _initial_weights(trainer.key(NAME + " weights"), len(usual))
    params["weights"] = trainer.train(NAME, _objective, weights, examples, held_out, schedule, params["scales"]).params
    return params | _normal_levels(params, stopping)


def _normal_layers(training: TrainingFrames, components: int) -> tuple[np.ndarray, np.ndarray]:
    """The layers of fitting frames and of held-out ones, as they are for frames that the code has never seen."""
    most = max(_MOST_VALUES // math.prod(training.scaler.shape), 4 * _RUN)
    fitting = training.sample(most * 3 // 4, Part.FIT, run=_RUN)
    chosen = np.union1d(fitting, training.sample(most // 4, Part.STOP, run=_RUN))
    frames, opens = training.scaled(chosen), np.asarray(training.times.opens_cycle)[chosen]
    remainders = appearance.held_out_remainders(frames, training.cycles[chosen], components)
    layers = np.stack([frames] * 3, axis=1)
    memory = Memory.empty(frames[0].size)
    for at in padded_batches(len(frames), BATCH):
        memory, errors = _recalled(*jax.device_put((memory, remainders[at], opens[at])))
        layers[at[0] : at[-1] + 1, 1:] = jax.device_get(errors)[: len(frames) - at[0]]
    is_fitting = np.isin(chosen, fitting)
    return _whole_cells(layers[is_fitting]), _whole_cells(layers[~is_fitting])


@jax.jit
def _recalled(memory: Memory, remainders: Frames, opens_cycle: Bool[Array, " frames"]) -> tuple[Memory, Array]:
    def step(memory: Memory, inputs: tuple[Image, Array]) -> tuple[Memory, Array]:
        remainder, opens = inputs
        memory = memory.forgetting(opens)
        return memory.adding(remainder), memory.errors(remainder)

    return lax.scan(step, memory, (remainders, opens_cycle))


def _over_some(kernel: Any, layers: np.ndarray) -> np.ndarray:
    """The kernel's results for evenly spread frames."""
    some = layers[:: len(layers) // _FRAMES_FOR_SCALES + 1]
    return map_batches(kernel, lambda at: some[at], len(some), BATCH)


def _cue_spreads(layers: np.ndarray, unit: np.float32) -> tuple[np.ndarray, np.ndarray]:
    """Each cue's root mean square in each cell, with the frame's mean square added; and that in a usual cell."""
    squares = np.square(_over_some(functools.partial(_error_cues, jax.device_put(unit)), layers)).mean(0)
    overall = squares.mean((0, 1)) + 1e-8
    return np.sqrt(ndimage.gaussian_filter(squares, 1, axes=(0, 1)) + overall), np.sqrt(2 * overall)


@jax.jit
def _error_cues(unit: Float[Array, ""], layers: Layers) -> Cues:
    return _cues(layers[:, 1] / unit)


def _normal_levels(params: Params, layers: np.ndarray) -> Params:
    """`top`, the mean evidence of the highest tenth of the frames; and `clear`, the view twice as far out as any."""
    peaks = np.sort(_over_some(functools.partial(_peaks, jax.device_put(params)), layers))
    top = max(peaks[-max(1, len(peaks) // 10) :].mean(), _LEAST_TOP)
    views = _view(peaks / top)
    return {"top": np.float32(top), "clear": np.float32(max(2 * views[-1] - np.median(views), _LEAST_CLEAR))}


@jax.jit
def _peaks(params: Params, layers: Layers) -> Float[Array, " frames"]:
    return _evidence(params, layers).max((1, 2))


@functools.partial(jax.jit, static_argnums=1)
def _initial_weights(key: PRNGKeyArray, cues: int) -> PyTree:
    images, known = jnp.zeros((1, CELL, CELL, 4)), jnp.zeros((1, 1, 1, cues + len(_BUSY_CUES)))
    return FaultSegmenter().init(key, images, known)["params"]
