"""ForecastAD as Patra, Sournac and Ben Taieb (KDD 2024) describe it.

Departures: one channel instead of three equal ones; the LSTM starts from zero, not at random, so scores repeat;
training stops on held-out normal loss, not on AUROC; and an example is a span of consecutive targets that share their
encoded context (`span=1` is the published batch).
"""

import functools
from dataclasses import dataclass
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree
from ml_collections import ConfigDict

from forecastad_jax.detectors.forecastad import filters
from forecastad_jax.detectors.forecastad.footage import Footage, Role
from forecastad_jax.detectors.forecastad.frames import Lens
from forecastad_jax.detectors.forecastad.method import Forecaster, Params, Verdicts
from forecastad_jax.detectors.forecastad.timeline import Ticks, Timeline
from forecastad_jax.detectors.pretraining import pretrain
from forecastad_jax.nn.autoencoder import Decoder, Encoder
from forecastad_jax.nn.lstm import WindowLSTM
from forecastad_jax.nn.time_encoding import encode_time
from forecastad_jax.training.loop import Examples, Schedule, Trainer

_MAP_SMOOTHING = 4 / 256  # of the frame's size


class Network(nn.Module):
    """Encoder, context LSTM and decoder. The time code and the LSTM's output are each half as long as the latent."""

    size: int
    latent_size: int
    lstm_layers: int
    use_tau: bool
    use_delta: bool
    dtype: str = "float32"

    def setup(self) -> None:
        """Declare the parts."""
        self.encoder = Encoder(self.latent_size)
        self.lstm = WindowLSTM(self.lstm_layers, self.latent_size, self.latent_size // 2)
        self.decoder = Decoder(self.size)

    def code(self, tau: Float[Array, " frames"], delta: Float[Array, " frames"]) -> Float[Array, "frames code"]:
        """The sum of the time codes that are switched on."""
        size = self.latent_size // 2
        return self.use_tau * encode_time(tau, size) + self.use_delta * encode_time(delta, size)

    def encode(self, frames: Float[Array, "frames size size"], training: bool) -> Float[Array, "frames latent"]:
        """Embed frames."""
        return self.encoder(frames.astype(self.dtype), training)

    def forecast(
        self,
        items: Float[Array, "frames item"],
        windows: Int[Array, "targets context"],
        codes: Float[Array, "targets code"],
        training: bool,
    ) -> tuple[Float[Array, "targets size size"], Float[Array, "targets summary"]]:
        """Each target's forecast, and the summary of its window of `items` (embeddings joined with time codes)."""
        summaries = self.lstm(items.astype(self.dtype), windows)
        return self.decoder(jnp.concatenate([summaries, codes.astype(self.dtype)], axis=1), training), summaries

    def __call__(
        self, frames: Float[Array, "spans steps size size"], tau: Array, delta: Array, context: int, training: bool
    ) -> Float[Array, "spans targets size size"]:
        """Forecast the frames of each span after its first `context`, encoding each frame once."""
        spans, steps = tau.shape
        codes = self.code(tau, delta)
        embeddings = self.encode(frames[:, :-1].reshape(-1, self.size, self.size), training)
        items = jnp.concatenate([embeddings, codes[:, :-1].reshape(len(embeddings), -1)], axis=1)
        firsts = (np.arange(spans)[:, None] * (steps - 1) + np.arange(steps - context)).ravel()
        windows = jnp.asarray(firsts[:, None] + np.arange(context))
        forecasts, _ = self.forecast(items, windows, codes[:, context:].reshape(len(windows), -1), training)
        return forecasts.reshape(spans, -1, self.size, self.size)


def _variables(params: Params) -> PyTree:
    return {"params": params["weights"], "batch_stats": params["batch_stats"]}


@dataclass(frozen=True)
class ForecastLoss:
    """Each span's mean summed squared error, over the targets that `counts`."""

    network: Network
    lens: Lens
    context: int

    def __call__(self, params: PyTree, stats: PyTree, batch: tuple, key: PRNGKeyArray, training: bool) -> tuple:
        """See `training.step.Loss`."""
        raw, tau, delta, counts = batch
        frames, variables = jax.vmap(self.lens)(raw), {"params": params, "batch_stats": stats}
        drawn, changed = self.network.apply(
            variables, frames, tau, delta, self.context, training, mutable=["batch_stats"]
        )
        errors = jnp.square(drawn - frames[:, self.context :]).sum((2, 3))
        return (errors * counts).sum(1) / counts.sum(1), changed["batch_stats"]


@dataclass(frozen=True)
class PublishedForecaster(Forecaster):
    """Its state is the last `context` items, its score the summed squared error, and its heads the LSTM's output."""

    network: Network
    context: int

    @classmethod
    def from_config(cls, lens: Lens, timeline: Timeline, config: ConfigDict) -> "PublishedForecaster":
        """See `Forecaster`."""
        network = Network(
            config.size,
            config.latent_size,
            config.lstm_layers,
            config.use_tau,
            config.use_delta,
            config.get("dtype", "float32"),
        )
        return cls(lens, timeline, network, config.context)

    @functools.partial(jax.jit, static_argnums=0)
    def initial_params(self, key: PRNGKeyArray) -> Params:
        """Untrained weights."""
        frames, times = jnp.zeros((1, 2, *self.lens.shape)), jnp.zeros((1, 2))
        variables = self.network.init(key, frames, times, times, 1, False)
        return {"weights": variables["params"], "batch_stats": variables["batch_stats"], "map": jnp.array([0.0, 1.0])}

    def spans(self, footage: Footage, role: Role, span: int) -> Examples:
        """Spans that cover each frame of the role once. Beyond the end of a run, targets do not count."""
        frames = footage.where(role)
        starts = frames[(frames - footage.first[frames]) % span == 0]
        lasts = np.searchsorted(footage.first, footage.first[starts], side="right") - 1

        def fetch(examples: np.ndarray) -> tuple:
            wanted = footage.contexts(starts[examples], np.arange(-self.context, span))
            indices = np.minimum(wanted, lasts[examples, None])
            ticks = footage.ticks.take(indices)
            return footage.raw(indices), ticks.tau, ticks.delta, (wanted == indices)[:, self.context :]

        return Examples(len(starts), fetch)

    def fit(self, footage: Footage, config: ConfigDict, trainer: Trainer) -> Params:
        """Pre-train the autoencoder, train everything together, then scale the maps on the validation frames."""
        params = self.initial_params(trainer.key("weights"))
        weights, stats, roles = params["weights"], params["batch_stats"], (Role.FIT, Role.VALIDATE)
        if config.pretrain_epochs:
            start = pretrain(footage, config, trainer, config.pretrain_epochs)
            weights, stats = weights | start["params"], stats | start["batch_stats"]
        fit, validate = (self.spans(footage, role, config.span) for role in roles)
        joint = ForecastLoss(self.network, self.lens, self.context)
        weights, stats, *_ = trainer.train(
            "forecast", joint, weights, fit, validate, Schedule.from_config(config), stats
        )
        params |= {"weights": weights, "batch_stats": stats}
        batches = self.replay(params, footage, footage.where(Role.VALIDATE), "anomaly")
        lows, highs = zip(*((maps.min(), maps.max()) for (maps,) in batches), strict=True)
        return params | {"map": np.array([min(lows), max(max(highs) - min(lows), 1e-12)], np.float32)}

    def observe(self, params: Params, frames: Float[Array, "frames size size"]) -> tuple:
        """The frames and their embeddings."""
        return frames, self.network.apply(_variables(params), frames, False, method="encode")

    def initial_state(self, params: Params) -> Float[np.ndarray, "context item"]:
        """See `Forecaster`."""
        return np.zeros((self.context, self.network.latent_size * 3 // 2), np.float32)

    def advance(self, params: Params, state: Array, observed: tuple, ticks: Ticks) -> tuple[Array, Verdicts]:
        """A window that would reach before its cycle repeats the cycle's first frame."""
        (frames, embeddings), variables = observed, _variables(params)
        codes = jnp.asarray(self.network.apply(variables, ticks.tau, ticks.delta, method="code"))
        items = jnp.concatenate([state, jnp.concatenate([embeddings, codes], axis=1)])
        places = self.context + jnp.arange(len(frames))
        first = lax.cummax(jnp.where(ticks.opens, places, 0))
        windows = jnp.maximum(places[:, None] + jnp.arange(-self.context, 0)[None], first[:, None])
        outputs: Any = self.network.apply(variables, items, windows, codes, False, method="forecast")
        forecast, summaries = outputs
        errors = jnp.square(frames - forecast)
        score = _summed_squared_errors(frames, forecast)
        anomaly = (filters.smooth(errors, _MAP_SMOOTHING * self.network.size) - params["map"][0]) / params["map"][1]
        state = items[jnp.maximum(places[-1] + jnp.arange(1 - self.context, 1), first[-1])]
        return state, Verdicts(score, summaries.astype(jnp.float32), forecast, jnp.zeros_like(forecast), anomaly)


def _summed_squared_errors(
    frames: Float[Array, "frames size size"], forecast: Float[Array, "frames size size"]
) -> Float[Array, " frames"]:
    """Uses that the decoder's rows repeat, and sums by a product, which XLA's CPU backend does far faster."""
    count, size, _ = frames.shape
    errors = jnp.square(frames.reshape(count, 64, -1, size) - forecast[:, :: size // 64, None])
    return jnp.dot(errors.reshape(count, -1), jnp.ones(size * size), precision="highest")
