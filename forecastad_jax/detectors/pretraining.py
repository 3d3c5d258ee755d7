"""The autoencoder that ForecastAD starts from, and that the image baselines take their features from."""

import functools
from dataclasses import dataclass

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree
from ml_collections import ConfigDict

from forecastad_jax.detectors.forecastad.footage import Footage, Role
from forecastad_jax.detectors.forecastad.frames import Lens
from forecastad_jax.nn.autoencoder import Decoder, Encoder
from forecastad_jax.training.loop import Examples, Schedule, Trainer

STAGE = "autoencoder"
_BATCH = 32


class Autoencoder(nn.Module):
    """Its parts are named `encoder` and `decoder`, as in the networks that take them over."""

    size: int
    latent_size: int

    @nn.compact
    def __call__(self, frames: Float[Array, "frames size size"], training: bool) -> Float[Array, "frames size size"]:
        """Reconstruct the frames."""
        return Decoder(self.size, name="decoder")(Encoder(self.latent_size, name="encoder")(frames, training), training)


@dataclass(frozen=True)
class ReconstructionLoss:
    """Each frame's summed squared error through the autoencoder."""

    network: Autoencoder
    lens: Lens
    dtype: str

    def __call__(self, params: PyTree, stats: PyTree, batch: Array, key: PRNGKeyArray, training: bool) -> tuple:
        """See `training.step.Loss`."""
        frames, variables = self.lens(batch), {"params": params, "batch_stats": stats}
        drawn, changed = self.network.apply(variables, frames.astype(self.dtype), training, mutable=["batch_stats"])
        return jnp.square(drawn - frames).sum((1, 2)), changed["batch_stats"]


def single_frames(footage: Footage) -> tuple[Examples, Examples]:
    """The raw frames for fitting and for early stopping, one an example."""
    fit, validate = (footage.where(role) for role in (Role.FIT, Role.VALIDATE))
    return (
        Examples(len(fit), lambda examples: footage.raw(fit[examples])),
        Examples(len(validate), lambda examples: footage.raw(validate[examples])),
    )


def pretrain(footage: Footage, config: ConfigDict, trainer: Trainer, epochs: int) -> dict[str, PyTree]:
    """The autoencoder's `params` and `batch_stats`, untrained for 0 epochs.

    They follow from the footage, the seed, `latent_size` and the schedule alone, so a study trains them once for all
    the detectors that agree on these.
    """
    network = Autoencoder(footage.lens.shape[0], config.latent_size)
    variables = _initial(network, trainer.key(STAGE + " weights"))
    if not epochs:
        return variables
    loss = ReconstructionLoss(network, footage.lens, config.get("dtype", "float32"))
    schedule = Schedule.from_config(config, epochs=epochs, batch_size=_BATCH)
    trained = trainer.train(
        STAGE, loss, variables["params"], *single_frames(footage), schedule, variables["batch_stats"]
    )
    return {"params": trained.params, "batch_stats": trained.stats}


@functools.partial(jax.jit, static_argnums=0)
def _initial(network: Autoencoder, key: PRNGKeyArray) -> dict[str, PyTree]:
    return dict(network.init(key, jnp.zeros((1, network.size, network.size)), False))
