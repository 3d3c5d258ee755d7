"""The `paper` preset: the score and the training of `nn.ForecastAD`.

Training stops on held-out normal loss, where the paper's stops on AUROC. An example is one target with its context, as
published. With a longer `span`, consecutive targets share their encoded context: that is faster, but less varied.
"""

import functools
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree
from ml_collections import ConfigDict
from typing_extensions import override

from forecastad_jax import nn
from forecastad_jax.detectors.frames.maps import on_normal_scale, smooth, with_map_scale
from forecastad_jax.detectors.frames.pretraining import pretrain
from forecastad_jax.detectors.frames.scaling import FrameScaler
from forecastad_jax.detectors.frames.scorer import Diagnostics, Frames, FrameScorer, Params, Scores
from forecastad_jax.detectors.frames.timeline import FrameTimes
from forecastad_jax.detectors.frames.training_frames import TrainingFrames
from forecastad_jax.detectors.parts import Part
from forecastad_jax.nn.forecastad import SIZES
from forecastad_jax.training.feeding import Examples
from forecastad_jax.training.loop import Schedule, Trainer
from forecastad_jax.training.sharding import shared_out

TIME_UNITS = {"s": 1.0, "min": 60.0, "h": 3600.0}


def network_for(config: ConfigDict) -> nn.ForecastAD:
    """The network that the settings describe."""
    names = ("size", "latent_size", "context", "lstm_layers", "use_tau", "use_delta", "dtype", "authors_shapes")
    return nn.ForecastAD(**{name: config[name] for name in names}, time_unit=TIME_UNITS[config.time_unit])


@dataclass(frozen=True)
class PublishedScorer(FrameScorer):
    """score = |frame - forecast|^2 (Patra et al., 2024, section 4.3).

    The context is the latest items, each a frame's embedding and time code. The statistics are what the decoder
    gets: their summary, then the frame's own time code.
    """

    expectation: ClassVar[str] = "forecast"

    network: nn.ForecastAD

    @override
    def observe(self, params: Params, frames: Frames) -> tuple[Frames, Float[Array, "frames latent"]]:
        return frames, self._apply(params, "encode", frames)

    @override
    def initial_context(self, params: Params) -> Float[np.ndarray, "context item"]:
        return np.zeros((self.network.context, self.network.latent_size + self.network.code_size), np.float32)

    @override
    def judge(self, params: Params, context: Array, observed: tuple, times: FrameTimes) -> tuple[Array, Diagnostics]:
        frames, embeddings = observed
        context, conditions = self._conditions(params, context, embeddings, times)
        forecasts = self._apply(params, "decode", conditions)
        maps = on_normal_scale(params, smooth(jnp.square(frames - forecasts)))
        scores, spread = _fast_forecast_loss(forecasts, frames), jnp.zeros_like(forecasts)
        return context, Diagnostics(scores, conditions, forecasts, spread, maps)

    def _conditions(
        self, params: Params, context: Array, embeddings: Float[Array, "frames latent"], times: FrameTimes
    ) -> tuple[Array, Float[Array, "frames latent"]]:
        """The next context, and `ForecastAD.conditions` of each frame."""
        codes = self._apply(params, "time_code", times.tau, times.delta)
        items = jnp.concatenate([context, jnp.concatenate([embeddings, codes], axis=1)])

        # A window that would reach before its cycle repeats the cycle's first frame.
        places, back = len(context) + jnp.arange(len(embeddings)), jnp.arange(-len(context), 0)
        cycle_starts = lax.cummax(jnp.where(times.opens_cycle, places, 0))
        windows = jnp.maximum(places[:, None] + back[None], cycle_starts[:, None])
        next_window = jnp.maximum(len(items) + back, cycle_starts[-1])

        summaries = self._apply(params, "summarise", items, shared_out(windows))
        return items[next_window], jnp.concatenate([summaries, codes], axis=1, dtype=jnp.float32)

    def _apply(self, params: Params, method: str, *inputs: Any) -> Any:
        variables = {"params": params["weights"], "batch_stats": params["batch_stats"]}
        return self.network.apply(variables, *inputs, method=method)


def _fast_forecast_loss(forecasts: Frames, frames: Frames) -> Scores:
    """`nn.forecast_loss`, using that the decoder's rows repeat, and summed by a product, which a CPU does faster."""
    count, size, _ = frames.shape
    repeats = size // SIZES[0]
    errors = jnp.square(frames.reshape(count, -1, repeats, size) - forecasts[:, ::repeats, None])
    return jnp.dot(errors.reshape(count, -1), jnp.ones(size * size), precision="highest")


@dataclass(frozen=True)
class ForecastObjective:
    """`nn.forecast_loss` of a batch of `spans`, as the trainer calls it."""

    network: nn.ForecastAD
    scaler: FrameScaler

    def __call__(self, params: PyTree, stats: PyTree, batch: tuple, key: PRNGKeyArray, training: bool) -> tuple:
        """Each span's mean loss over the targets that count, and the new batch statistics."""
        raw, tau, delta, counts = batch
        frames, variables = jax.vmap(self.scaler)(raw), {"params": params, "batch_stats": stats}
        forecasts, changed = self.network.apply(variables, frames, tau, delta, training, mutable=["batch_stats"])
        return (nn.forecast_loss(forecasts, frames) * counts).sum(1) / counts.sum(1), changed["batch_stats"]


def spans(training: TrainingFrames, part: Part, context: int, span: int) -> Examples:
    """Spans of targets that cover each frame of the part once. Beyond the end of a run, targets do not count."""
    frames, frames_at = training.where(part), training.to_train_on
    starts = frames[(frames - training.first[frames]) % span == 0]
    lasts = np.searchsorted(training.first, training.first[starts], side="right") - 1

    def fetch(examples: np.ndarray) -> tuple:
        wanted = training.contexts(starts[examples], np.arange(-context, span))
        indices = np.minimum(wanted, lasts[examples, None])
        times = training.times.take(indices)
        return frames_at(indices), times.tau, times.delta, (wanted == indices)[:, context:]

    return Examples(len(starts), fetch)


@functools.partial(jax.jit, static_argnums=0)
def initial_params(network: nn.ForecastAD, key: PRNGKeyArray) -> Params:
    """The scorer's params before any training."""
    times = jnp.zeros((1, network.context + 1))
    variables = network.init(key, jnp.zeros((*times.shape, network.size, network.size)), times, times)
    return {"weights": variables["params"], "batch_stats": variables["batch_stats"], "map": jnp.array([0.0, 1.0])}


def fit(scorer: PublishedScorer, training: TrainingFrames, config: ConfigDict, trainer: Trainer) -> Params:
    """Pre-train the autoencoder, train everything together, then scale the maps on held-out frames."""
    start = initial_params(scorer.network, trainer.key("weights"))
    weights, stats = start["weights"], start["batch_stats"]
    if config.pretrain_epochs:
        autoencoder = pretrain(training, config, trainer, config.pretrain_epochs)
        weights, stats = weights | autoencoder["params"], stats | autoencoder["batch_stats"]
    fitting, stopping = (spans(training, part, config.context, config.span) for part in (Part.FIT, Part.STOP))
    objective = ForecastObjective(scorer.network, scorer.scaler)
    trained = trainer.train("forecast", objective, weights, fitting, stopping, Schedule.from_config(config), stats)
    params = {"weights": trained.params, "batch_stats": trained.stats}
    return with_map_scale(scorer, params, training, training.where(Part.STOP))
