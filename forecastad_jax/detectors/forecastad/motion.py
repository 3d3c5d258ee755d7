"""The forecaster for video: a small convolutional network predicts each frame's change from the frames before it.

Motion needs detail that a latent vector drops, so there is no bottleneck. The score is the log of the worst block's
squared error. A clip's first frames have less context and larger errors, so each depth of context has its own scale.
"""

import functools
import math
from dataclasses import dataclass

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree
from ml_collections import ConfigDict
from scipy import ndimage

from forecastad_jax.detectors.forecastad import filters
from forecastad_jax.detectors.forecastad.footage import Footage, Role
from forecastad_jax.detectors.forecastad.frames import Lens
from forecastad_jax.detectors.forecastad.method import Forecaster, Params, Verdicts
from forecastad_jax.detectors.forecastad.timeline import Ticks, Timeline
from forecastad_jax.nn.layers import depth_to_space, space_to_depth
from forecastad_jax.training.batching import map_batches
from forecastad_jax.training.loop import Examples, Schedule, Trainer

_CROP = 32
_CROPS = 60_000
_BLOCK = 0.04  # the pooling Gaussian's sigma, as a share of the frame's size
_MOST_VALUES = 2**26  # in the frames that training keeps prepared
_MEMORY = 3.0  # frames, over which errors are averaged


class Network(nn.Module):
    """Four 3 x 3 convolutions on 2 x 2 blocks. Inputs and output are in units of the usual change between frames."""

    features: int = 32

    @nn.compact
    def __call__(self, inputs: Float[Array, "batch rows columns context"]) -> Float[Array, "batch rows columns"]:
        """The next change."""
        _, rows, columns, _ = inputs.shape
        padded = jnp.pad(inputs, ((0, 0), (0, rows % 2), (0, columns % 2), (0, 0)), mode="edge")
        convolution = functools.partial(nn.Conv, kernel_size=(3, 3), dtype=inputs.dtype)
        hidden = nn.relu(convolution(self.features)(space_to_depth(padded, 2)))
        for _ in range(2):
            hidden += nn.relu(convolution(self.features)(hidden))
        change = convolution(4, kernel_init=nn.initializers.zeros)(hidden)
        return depth_to_space(change.astype(jnp.float32), 2)[:, :rows, :columns, 0]


def predict(
    weights: PyTree,
    unit: Float[Array, ""],
    past: Float[Array, "batch context rows columns"],
    background: Float[Array, "batch rows columns"],
    dtype: str,
) -> Float[Array, "batch rows columns"]:
    """The next frame, from the recent changes and from what stands out against the background."""
    inputs = jnp.concatenate([jnp.diff(past, axis=1), (past[:, -1] - background)[:, None]], axis=1) / unit
    return past[:, -1] + unit * jnp.asarray(
        Network().apply({"params": weights}, jnp.moveaxis(inputs, 1, -1).astype(dtype))
    )


@dataclass(frozen=True)
class _SquaredError:
    dtype: str

    def __call__(self, params: PyTree, stats: PyTree, batch: tuple, key: PRNGKeyArray, training: bool) -> tuple:
        clips, background = batch
        errors = (predict(params, stats, clips[:, :-1], background, self.dtype) - clips[:, -1]) / stats
        return jnp.square(errors).mean((1, 2)), stats


@functools.partial(jax.jit, static_argnums=1)
def _initial_weights(key: PRNGKeyArray, context: int) -> PyTree:
    return Network().init(key, jnp.zeros((1, 2, 2, context)))["params"]


@dataclass(frozen=True)
class MotionForecaster(Forecaster):
    """Its state is the last `context` frames, how many of them are real, and the running average of the error map."""

    context: int
    dtype: str

    @classmethod
    def from_config(cls, lens: Lens, timeline: Timeline, config: ConfigDict) -> "MotionForecaster":
        """See `Forecaster`."""
        return cls(lens, timeline, config.context, config.dtype)

    def fit(self, footage: Footage, config: ConfigDict, trainer: Trainer) -> Params:
        """Train on crops, drawn mostly where something moves; then scale the errors on the validation frames."""
        most = max(_MOST_VALUES // math.prod(self.lens.shape), 128)
        chosen = [footage.sample(most // share, role, run=32) for role, share in ((Role.FIT, 1), (Role.VALIDATE, 4))]
        fitting, validating = (footage.prepared(indices) for indices in chosen)
        background = np.median(fitting[:: len(fitting) // 200 + 1], axis=0)
        unit = np.float32(max(4 * np.diff(fitting[:500], axis=0).std(), 1e-4))
        rng, schedule = np.random.default_rng(trainer.seed), Schedule.from_config(config)
        examples = self._crops(rng, fitting, _depths(footage, chosen[0]), background, _CROPS)
        held_out = self._crops(rng, validating, _depths(footage, chosen[1]), background, 16 * schedule.batch_size)
        weights = _initial_weights(trainer.key("weights"), self.context)
        weights = trainer.train("motion", _SquaredError(self.dtype), weights, examples, held_out, schedule, unit).params
        params = jax.device_put({"weights": weights, "unit": unit, "background": background})
        return params | self._scales(params, validating, _depths(footage, chosen[1]))

    def _crops(
        self, rng: np.random.Generator, frames: np.ndarray, depths: np.ndarray, background: np.ndarray, count: int
    ) -> Examples:
        size = np.minimum(_CROP, frames.shape[1:])
        targets = np.flatnonzero(depths > 0) if depths.any() else np.arange(len(frames))
        targets, draws = np.unique(rng.choice(targets, count), return_counts=True)
        centres = []
        for target, many in zip(targets, draws, strict=True):
            motion = ndimage.uniform_filter(np.square(frames[target] - frames[target - 1]), 5).ravel().astype(float)
            motion = np.abs(motion) + 0.25 * motion.mean() + 1e-12
            centres.append(rng.choice(len(motion), many, p=motion / motion.sum()))
        targets = np.repeat(targets, draws)
        corners = np.stack(np.unravel_index(np.concatenate(centres), frames.shape[1:]), axis=1)
        corners = np.clip(corners - rng.integers(size // 4, size - size // 4, (count, 2)), 0, frames.shape[1:] - size)
        shortened = np.where(rng.random(count) < 0.1, rng.integers(1, self.context + 1, count), self.context)
        steps = targets[:, None] - np.minimum(
            np.arange(self.context, -1, -1), np.minimum(depths[targets], shortened)[:, None]
        )
        views, scenery = (
            np.lib.stride_tricks.sliding_window_view(x, size, axis=(-2, -1)) for x in (frames, background)
        )

        def fetch(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            top, left = corners[at].T
            return views[steps[at], top[:, None], left[:, None]], scenery[top, left]

        return Examples(count, fetch)

    def _scales(self, params: Params, frames: np.ndarray, depths: np.ndarray) -> Params:
        """For each depth of context, the error that the worst block of nine frames in ten stays under."""
        targets = np.linspace(min(self.context, len(frames) - 1), len(frames) - 1, 64).astype(int)
        peaks = []
        for depth in range(self.context + 1):
            back = np.minimum(np.arange(self.context, -1, -1), np.minimum(depths[targets], depth)[:, None])
            clips = Examples.of((frames[targets[:, None] - back], back[:, 0]))
            kernel = functools.partial(_peaks, self, params)
            peaks.append(map_batches(kernel, clips.fetch, clips.length, 8))
        tops = np.quantile(peaks, 0.9, axis=1)
        return {"tops": np.maximum(tops, 1e-8).astype(np.float32)}

    def errors(
        self, params: Params, clips: Float[Array, "frames steps rows columns"], depths: Int[Array, " frames"]
    ) -> tuple[Array, Array]:
        """The forecast of each clip's last frame and its pooled squared error; with no context, the background's."""
        background = jnp.broadcast_to(params["background"], clips[:, 0].shape)
        forecast = predict(params["weights"], params["unit"], clips[:, :-1], background, self.dtype)
        forecast = jnp.where((depths > 0)[:, None, None], forecast, background)
        sigma = max(1.0, _BLOCK * math.sqrt(math.prod(self.lens.shape)))
        return forecast, filters.smooth(jnp.square((clips[:, -1] - forecast) / params["unit"]), sigma)

    def observe(self, params: Params, frames: Float[Array, "frames rows columns"]) -> Array:
        """The frames themselves."""
        return frames

    def initial_state(self, params: Params) -> tuple:
        """See `Forecaster`."""
        shape = self.lens.shape
        return np.zeros((self.context, *shape), np.float32), np.int32(0), np.zeros(shape, np.float32)

    def advance(self, params: Params, state: tuple, observed: Array, ticks: Ticks) -> tuple[tuple, Verdicts]:
        """See `Forecaster`."""
        past, depth, average = state
        frames = jnp.concatenate([past, observed])
        places = self.context + jnp.arange(len(observed))
        first = lax.cummax(jnp.where(ticks.opens, places, self.context - depth))
        depths = jnp.minimum(places - first, self.context)
        clips = frames[jnp.maximum(places[:, None] + jnp.arange(-self.context, 1)[None], first[:, None])]
        forecast, errors = self.errors(params, clips, depths)

        def remember(average: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
            errors, depth = item  # a frame without context is judged on looks, which say nothing of the next's motion
            average = jnp.where(depth <= 1, errors, average + (errors - average) / _MEMORY)
            return average, average

        average, maps = lax.scan(remember, average, (errors / params["tops"][depths, None, None], depths))
        scores = jnp.log(maps.max((1, 2)) + 1e-6)
        state = clips[-1, 1:], jnp.minimum(depths[-1] + 1, self.context), average
        return state, Verdicts(scores, scores[:, None], forecast, jnp.zeros_like(forecast), maps)

    def cause(self, heads: Float[np.ndarray, " heads"]) -> str:
        """See `Forecaster`."""
        return "Something moves otherwise than forecast"


def _depths(footage: Footage, chosen: Int[np.ndarray, " frames"]) -> Int[np.ndarray, " frames"]:
    """How many of the chosen frames directly precede each one."""
    places = np.arange(len(chosen))
    begins = (np.diff(chosen, prepend=-2) != 1) | (footage.first[chosen] == chosen)
    return places - np.maximum.accumulate(np.where(begins, places, 0))


@functools.partial(jax.jit, static_argnums=0)
def _peaks(forecaster: MotionForecaster, params: Params, batch: tuple[Array, Array]) -> Array:
    return forecaster.errors(params, *batch)[1].max((1, 2))
