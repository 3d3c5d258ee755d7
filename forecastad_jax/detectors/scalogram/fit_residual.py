"""Learning what `ResidualScorer` needs: an autoencoder of the scalograms of tumbling windows."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from forecastad_jax.detectors.parts import Parts
from forecastad_jax.detectors.scalogram.residual import ResidualScorer
from forecastad_jax.detectors.scalogram.windows import Windows
from forecastad_jax.nn.scalogram import ScalogramAutoencoder, initial_weights, reconstruction_loss
from forecastad_jax.nn.wavelets import Transform
from forecastad_jax.training.feeding import Examples
from forecastad_jax.training.loop import Schedule, Trainer


@dataclass(frozen=True)
class _WindowLoss:
    """Draws each batch's scalograms as it goes, with the transform that it is handed as `stats`."""

    network: ScalogramAutoencoder

    def __call__(
        self, params: PyTree, stats: Transform, batch: Array, key: PRNGKeyArray, training: bool
    ) -> tuple[Float[Array, " batch"], Transform]:
        images = jnp.moveaxis(stats(batch), 1, -1)
        return reconstruction_loss(self.network, params, images), stats


def fit_residual(scorer: ResidualScorer, parts: Parts[Windows], trainer: Trainer, schedule: Schedule) -> dict[str, Any]:
    """The params to store."""

    def examples(windows: Windows) -> Examples:
        return Examples(len(windows), lambda indices: scorer.standardise({}, windows[indices]))

    network = scorer.network.clone(starts_as_in_pytorch=True)
    weights = initial_weights(network, (scorer.side, scorer.side, scorer.channels), trainer.key("weights"))
    fit, stop = examples(parts.fit.tumbling()), examples(parts.stop.tumbling())
    trained = trainer.train(
        "autoencoder", _WindowLoss(scorer.network), weights, fit, stop, schedule, scorer.transform()
    )
    return {"units": {}, "device": trained.params}
