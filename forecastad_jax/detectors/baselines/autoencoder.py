"""The convolutional autoencoder as a detector: ForecastAD's pre-training, and nothing after it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
from ml_collections import ConfigDict

from forecastad_jax.detectors.baselines.base import (
    PAPER_NETWORK,
    FrameByFrame,
    Frames,
    NetworkBaseline,
    Scores,
    network_settings,
)
from forecastad_jax.detectors.forecastad.footage import Footage
from forecastad_jax.detectors.forecastad.frames import Lens
from forecastad_jax.detectors.forecastad.method import Params
from forecastad_jax.detectors.forecastad.timeline import Timeline
from forecastad_jax.detectors.pretraining import Autoencoder, pretrain
from forecastad_jax.training.loop import Trainer


@dataclass(frozen=True)
class Reconstruction(FrameByFrame):
    """The score is the summed squared error."""

    expectation: ClassVar[str] = "reconstruction"
    network: Autoencoder

    @classmethod
    def from_config(cls, lens: Lens, timeline: Timeline, config: ConfigDict) -> "Reconstruction":
        """See `Forecaster`."""
        return cls(lens, timeline, Autoencoder(lens.shape[0], config.latent_size))

    def learn(self, footage: Footage, config: ConfigDict, trainer: Trainer) -> Params:
        """See `FrameByFrame`."""
        return {"network": pretrain(footage, config, trainer, config.epochs)}

    def judge(self, params: Params, frames: Frames) -> tuple[Scores, Frames]:
        """See `FrameByFrame`."""
        drawn = jnp.asarray(self.network.apply(params["network"], frames, False))
        return jnp.square(frames - drawn).sum((1, 2)), drawn

    def expected(self, params: Params, detail: Frames) -> Frames:
        """The reconstructions."""
        return detail


class AutoencoderDetector(NetworkBaseline):
    """Frames that the autoencoder cannot draw score high."""

    name, method = "autoencoder", Reconstruction
    settings = network_settings("batch_size")
    presets: ClassVar[Mapping[str, Mapping[str, Any]]] = {"paper": PAPER_NETWORK | {"epochs": 30}}
