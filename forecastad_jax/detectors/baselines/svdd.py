"""Deep SVDD (Ruff et al., ICML 2018): the pre-trained encoder is drawn towards one centre.

The soft boundary's radius is the quantile of each batch's distances, from the first step on.
"""

import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree
from typing_extensions import override

from forecastad_jax.detectors import config
from forecastad_jax.detectors.frames.detector import FrameDetector
from forecastad_jax.detectors.frames.pretraining import pretrain_encoder
from forecastad_jax.detectors.frames.scaling import FrameScaler
from forecastad_jax.detectors.frames.scorer import Diagnostics, Frames, FrameScorer, Params, Scores
from forecastad_jax.detectors.frames.settings import PAPER_NETWORK, network_settings
from forecastad_jax.detectors.frames.single_frames import map_diagnostics, with_references
from forecastad_jax.detectors.frames.timeline import FrameTimes
from forecastad_jax.detectors.frames.training_frames import BATCH, TrainingFrames
from forecastad_jax.detectors.parts import Part
from forecastad_jax.nn import SVDDEncoder, one_class_loss, soft_boundary_loss
from forecastad_jax.training.batching import map_batches
from forecastad_jax.training.loop import Schedule, Trainer

_LEAST_CENTRE = 0.1  # a coordinate of 0 could be reached with zero weights
_FRAMES_FOR_CENTRE = 4096
_SLOWER = 0.1  # of the pre-training's learning rate


@dataclass(frozen=True)
class SVDDScorer(FrameScorer):
    """score = |embedding - centre|^2 - radius^2. That has no places, so the map is the size of its gradient."""

    network: SVDDEncoder

    def _scores(self, params: Params, frames: Frames) -> Scores:
        embeddings = self.network.apply({"params": params["weights"], "batch_stats": params["batch_stats"]}, frames)
        return one_class_loss(jnp.asarray(embeddings), params["centre"]) - params["squared_radius"]

    @override
    def observe(self, params: Params, frames: Frames) -> tuple[Scores, Frames]:
        return self._scores(params, frames), frames

    @override
    def judge(self, params: Params, context: tuple, observed: tuple, times: FrameTimes) -> tuple[tuple, Diagnostics]:
        scores, frames = observed
        slopes = jax.grad(lambda frames: self._scores(params, frames).sum())(frames)
        return context, map_diagnostics(params, scores, jnp.abs(slopes))

    @override
    def cause(self, statistics: Float[np.ndarray, " statistics"]) -> str:
        return "The frame's embedding lies off the normal centre, and depends on the pixels"


@dataclass(frozen=True)
class SVDDObjective:
    """The one-class loss of raw frames as the trainer calls it, or with a `nu` the soft-boundary loss."""

    network: SVDDEncoder
    scaler: FrameScaler
    nu: float | None

    def __call__(self, params: PyTree, stats: PyTree, batch: Array, key: PRNGKeyArray, training: bool) -> tuple:
        """Each frame's loss, and the new `batch_stats`, `centre` and `squared_radius`."""
        variables = {"params": params, "batch_stats": stats["batch_stats"]}
        embeddings, changed = self.network.apply(variables, self.scaler(batch), training, mutable=["batch_stats"])
        distances, stats = one_class_loss(embeddings, stats["centre"]), stats | changed
        if self.nu is None:
            return distances, stats
        if training:
            stats["squared_radius"] = lax.stop_gradient(jnp.quantile(distances, 1 - self.nu))
        return soft_boundary_loss(distances, stats["squared_radius"], self.nu), stats


class DeepSVDD(FrameDetector):
    """Frames whose embedding lies far from the centre score high."""

    name = "svdd"
    square_frames = True
    settings: ClassVar[Mapping[str, config.Setting]] = network_settings() | {
        "objective": config.choice("one_class", "soft_boundary"),
        "nu": config.fraction(0.1),
        "pretrain_epochs": config.count(10, minimum=0),
    }
    presets: ClassVar[Mapping[str, Mapping[str, Any]]] = {
        "paper": PAPER_NETWORK | {"pretrain_epochs": 30, "epochs": 100}
    }

    @override
    def _ignored_settings(self, config: Mapping[str, Any]) -> dict[str, Iterable[str]]:
        return {"objective": ["nu"] if config["objective"] == "one_class" else []}

    @override
    def _scorer(self) -> SVDDScorer:
        return SVDDScorer(*self._common_fields, SVDDEncoder(self.config.latent_size))

    @override
    def _learn(self, training: TrainingFrames, trainer: Trainer) -> Params:
        scorer, start = self._scorer(), pretrain_encoder(training, self.config, trainer)
        centre = _centre(scorer.network, start, training)
        stats = {"batch_stats": start["batch_stats"], "centre": centre, "squared_radius": np.float32(0)}
        nu = self.config.nu if self.config.objective == "soft_boundary" else None
        objective = SVDDObjective(scorer.network, scorer.scaler, nu)
        schedule = Schedule.from_config(self.config, learning_rate=_SLOWER * self.config.learning_rate)
        fit, stop = training.examples(Part.FIT), training.examples(Part.STOP)
        trained = trainer.train("svdd", objective, start["params"], fit, stop, schedule, stats)
        return with_references(scorer, {"weights": trained.params, **trained.stats}, training)


def _centre(network: SVDDEncoder, variables: PyTree, training: TrainingFrames) -> Float[np.ndarray, " latent"]:
    """The mean embedding, with each coordinate kept away from 0."""
    frames = training.sample(_FRAMES_FOR_CENTRE, Part.FIT)
    kernel = functools.partial(_embeddings, network, training.scaler, variables)
    mean = map_batches(kernel, lambda at: training.raw(frames[at]), len(frames), BATCH).mean(axis=0)
    return np.copysign(np.maximum(np.abs(mean), _LEAST_CENTRE), mean)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _embeddings(network: SVDDEncoder, scaler: FrameScaler, variables: PyTree, raw: Array) -> Array:
    return jnp.asarray(network.apply(variables, scaler(raw)))
