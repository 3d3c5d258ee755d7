"""Deep SVDD (Ruff et al., ICML 2018): the pre-trained encoder is drawn towards one centre.

The soft boundary's radius is the quantile of each batch's distances, from the first step on.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree
from ml_collections import ConfigDict

from forecastad_jax.detectors import config
from forecastad_jax.detectors.baselines.base import (
    PAPER_NETWORK,
    FrameByFrame,
    Frames,
    NetworkBaseline,
    Scores,
    network_settings,
    smooth,
)
from forecastad_jax.detectors.forecastad.footage import Footage, Role
from forecastad_jax.detectors.forecastad.frames import Lens
from forecastad_jax.detectors.forecastad.method import BATCH, Params
from forecastad_jax.detectors.pretraining import pretrain, single_frames
from forecastad_jax.nn.autoencoder import Encoder
from forecastad_jax.training.batching import map_batches
from forecastad_jax.training.loop import Schedule, Trainer

_LEAST_CENTRE = 0.1  # a coordinate of 0 could be reached with zero weights
_FRAMES_FOR_CENTRE = 4096
_SLOWER = 0.1  # of the pre-training's learning rate


def _embed(latent_size: int, variables: PyTree, frames: Frames, training: bool) -> tuple[Array, PyTree]:
    """The encoder's output before its last batch norm, which would fix the spread that training is to shrink."""
    _, changed = Encoder(latent_size).apply(
        variables,
        frames,
        training,
        mutable=["batch_stats", "intermediates"],
        capture_intermediates=lambda module, _: isinstance(module, nn.Dense),
    )
    (embeddings,) = jax.tree.leaves(changed["intermediates"])
    return embeddings, changed["batch_stats"]


@functools.partial(jax.jit, static_argnums=(0, 1))
def _embeddings(lens: Lens, latent_size: int, variables: PyTree, raw: Array) -> Float[Array, "frames latent"]:
    return _embed(latent_size, variables, lens(raw), False)[0]


@dataclass(frozen=True)
class SphereLoss:
    """The squared distance from the centre, or with `outside` (the paper's nu) the soft-boundary objective."""

    lens: Lens
    outside: float | None

    def __call__(self, params: PyTree, stats: PyTree, batch: Array, key: PRNGKeyArray, training: bool) -> tuple:
        """See `training.loop.Loss`."""
        variables = {"params": params, "batch_stats": stats["batch_stats"]}
        embeddings, moments = _embed(len(stats["centre"]), variables, self.lens(batch), training)
        distances = jnp.square(embeddings - stats["centre"][None]).sum(1)
        stats = stats | {"batch_stats": moments}
        if self.outside is None:
            return distances, stats
        if training:
            stats["squared_radius"] = lax.stop_gradient(jnp.quantile(distances, 1 - self.outside))
        return stats["squared_radius"] + nn.relu(distances - stats["squared_radius"]) / self.outside, stats


@dataclass(frozen=True)
class Sphere(FrameByFrame):
    """The score is the squared distance from the centre, less the squared radius."""

    def learn(self, footage: Footage, config: ConfigDict, trainer: Trainer) -> Params:
        """See `FrameByFrame`."""
        start = {
            kind: parts["encoder"] for kind, parts in pretrain(footage, config, trainer, config.pretrain_epochs).items()
        }
        frames = footage.sample(_FRAMES_FOR_CENTRE, Role.FIT)
        kernel = functools.partial(_embeddings, self.lens, config.latent_size, start)
        centre = map_batches(kernel, lambda at: footage.raw(frames[at]), len(frames), BATCH).mean(axis=0)
        centre = np.copysign(np.maximum(np.abs(centre), _LEAST_CENTRE), centre)
        stats = {"batch_stats": start["batch_stats"], "centre": centre, "squared_radius": np.float32(0)}
        loss = SphereLoss(self.lens, config.nu if config.objective == "soft_boundary" else None)
        schedule = Schedule.from_config(config, learning_rate=_SLOWER * config.learning_rate)
        trained = trainer.train("svdd", loss, start["params"], *single_frames(footage), schedule, stats)
        return {"weights": trained.params, **trained.stats}

    def judge(self, params: Params, frames: Frames) -> tuple[Scores, tuple[()]]:
        """See `FrameByFrame`."""
        variables = {"params": params["weights"], "batch_stats": params["batch_stats"]}
        embeddings, _ = _embed(len(params["centre"]), variables, frames, False)
        return jnp.square(embeddings - params["centre"][None]).sum(1) - params["squared_radius"], ()

    def draw(self, params: Params, frames: Frames, detail: PyTree) -> Frames:
        """The score has no places, so the map is the size of its gradient."""
        return smooth(jnp.abs(jax.grad(lambda frames: self.judge(params, frames)[0].sum())(frames)))

    def cause(self, heads: Float[np.ndarray, " heads"]) -> str:
        """See `Forecaster`."""
        return "The frame's embedding lies off the normal centre, and depends on the pixels"


class DeepSVDD(NetworkBaseline):
    """Frames whose embedding lies far from the centre score high."""

    name, method = "svdd", Sphere
    settings: ClassVar[Mapping[str, config.Setting]] = network_settings() | {
        "objective": config.choice("one_class", "soft_boundary"),
        "nu": config.fraction(0.1),
        "pretrain_epochs": config.count(10, minimum=0),
    }
    presets: ClassVar[Mapping[str, Mapping[str, Any]]] = {
        "paper": PAPER_NETWORK | {"pretrain_epochs": 30, "epochs": 100}
    }
