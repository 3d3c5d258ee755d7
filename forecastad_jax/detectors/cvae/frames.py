"""The VAE's encoder and decoder: between frames and codes with a diagonal Gaussian posterior."""

import functools
from dataclasses import dataclass
from typing import Any, ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree
from ml_collections import ConfigDict

from forecastad_jax.detectors.baselines.base import FrameByFrame, Frames, Scores
from forecastad_jax.detectors.forecastad.footage import Footage
from forecastad_jax.detectors.forecastad.frames import Lens
from forecastad_jax.detectors.forecastad.method import Params, Verdicts
from forecastad_jax.detectors.forecastad.timeline import Ticks, Timeline
from forecastad_jax.detectors.pretraining import single_frames
from forecastad_jax.nn.autoencoder import Decoder, Encoder
from forecastad_jax.training.loop import Schedule, Trainer

Codes = Float[Array, "frames latent"]

_PIXEL_SPREAD = 0.02  # the likelihood's standard deviation, as a share of the data's range
_FIRST_LOG_SPREAD = -3.0


class VAE(nn.Module):
    """ForecastAD's encoder gives the posterior's mean, and a dense layer on that its spread."""

    size: int
    latent_size: int

    def setup(self) -> None:
        """Declare the parts."""
        self.encoder, self.decoder = Encoder(self.latent_size), Decoder(self.size)
        self.spread = nn.Dense(self.latent_size, kernel_init=nn.initializers.zeros)

    def __call__(self, frames: Frames, noise: Codes, training: bool) -> tuple[Frames, Codes, Codes]:
        """The frames drawn from the posterior at `noise`, its mean, and the logarithm of its standard deviation."""
        mean = self.encoder(frames, training)
        log_spread = self.spread(mean) + _FIRST_LOG_SPREAD
        return self.decoder(mean + jnp.exp(log_spread) * noise, training), mean, log_spread

    def decode(self, codes: Codes) -> Frames:
        """The frames of codes."""
        return self.decoder(codes, False)


@dataclass(frozen=True)
class EvidenceLoss:
    """The negative evidence lower bound, on the scale of a summed squared error."""

    network: VAE
    lens: Lens

    def __call__(self, params: PyTree, stats: PyTree, batch: Array, key: PRNGKeyArray, training: bool) -> tuple:
        """See `training.step.Loss`."""
        frames, variables = self.lens(batch), {"params": params, "batch_stats": stats}
        noise = training * jax.random.normal(key, (len(frames), self.network.latent_size))
        outputs: Any = self.network.apply(variables, frames, noise, training, mutable=["batch_stats"])
        (drawn, mean, log_spread), changed = outputs
        divergence = ((jnp.square(mean) + jnp.exp(2 * log_spread) - 1) / 2 - log_spread).sum(1)
        return jnp.square(drawn - frames).sum((1, 2)) + 2 * _PIXEL_SPREAD**2 * divergence, changed["batch_stats"]


@dataclass(frozen=True)
class FrameCoder(FrameByFrame):
    """The score is the summed squared error of the posterior's mean, and the heads are that mean."""

    expectation: ClassVar[str] = "reconstruction"
    network: VAE

    @classmethod
    def from_config(cls, lens: Lens, timeline: Timeline, config: ConfigDict) -> "FrameCoder":
        """See `Forecaster`."""
        return cls(lens, timeline, VAE(lens.shape[0], config.latent_size))

    def learn(self, footage: Footage, config: ConfigDict, trainer: Trainer) -> Params:
        """See `FrameByFrame`."""
        start, loss = _initial(self.network, trainer.key("weights")), EvidenceLoss(self.network, self.lens)
        schedule = Schedule.from_config(config)
        trained = trainer.train(
            "frames", loss, start["params"], *single_frames(footage), schedule, start["batch_stats"]
        )
        return {"network": {"params": trained.params, "batch_stats": trained.stats}}

    def judge(self, params: Params, frames: Frames) -> tuple[Scores, tuple[Frames, Codes]]:
        """See `FrameByFrame`."""
        still = jnp.zeros((len(frames), self.network.latent_size))
        outputs: Any = self.network.apply(params["network"], frames, still, False)
        return jnp.square(frames - outputs[0]).sum((1, 2)), outputs[:2]

    def expected(self, params: Params, detail: tuple[Frames, Codes]) -> Frames:
        """The reconstructions."""
        return detail[0]

    def advance(self, params: Params, state: PyTree, observed: PyTree, ticks: Ticks) -> tuple[PyTree, Verdicts]:
        """See `Forecaster`."""
        _, _, (_, codes) = observed
        return state, super().advance(params, state, observed, ticks)[1]._replace(heads=codes)


@functools.partial(jax.jit, static_argnums=0)
def _initial(network: VAE, key: PRNGKeyArray) -> PyTree:
    return network.init(key, jnp.zeros((1, network.size, network.size)), jnp.zeros((1, network.latent_size)), False)


@functools.partial(jax.jit, static_argnums=0)
def decode(network: VAE, variables: PyTree, codes: Codes) -> Frames:
    """Frames on the model's scale."""
    return jnp.asarray(network.apply(variables, codes, method="decode"))
