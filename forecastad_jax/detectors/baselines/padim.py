"""PaDiM (Defard et al., ICPR 2021): a Gaussian of a random subset of the features at each place."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from typing_extensions import override

from forecastad_jax.detectors import config
from forecastad_jax.detectors.baselines.extractors import find_extractor
from forecastad_jax.detectors.baselines.features import (
    FEATURE_SETTINGS,
    FeatureDetector,
    FeatureScorer,
    extractor_weights,
    feature_batches,
    join,
)
from forecastad_jax.detectors.frames.maps import enlarge, smooth
from forecastad_jax.detectors.frames.scorer import Frames, Params, Scores
from forecastad_jax.detectors.frames.settings import PAPER_NETWORK, network_settings
from forecastad_jax.detectors.frames.single_frames import with_references
from forecastad_jax.detectors.frames.training_frames import TrainingFrames
from forecastad_jax.detectors.parts import Part
from forecastad_jax.training.loop import Trainer


@dataclass(frozen=True)
class PaDiMScorer(FeatureScorer):
    """score = the peak of the smoothed map of Mahalanobis distances, sqrt((f - mean)' covariance^-1 (f - mean))."""

    @override
    def observe(self, params: Params, frames: Frames) -> tuple[Scores, Float[Array, "frames down across"]]:
        patches = join(self.features(params, frames))
        centred = patches[..., params["channels"]] - params["centres"][None]
        whitened = jnp.einsum("yxij,fyxj->fyxi", params["whitening"], centred, precision="highest")
        distances = jnp.linalg.norm(whitened, axis=-1)
        return smooth(enlarge(distances, self.scaler.shape)).max((1, 2)), distances


class PaDiM(FeatureDetector):
    """Frames with a patch that is unusual for its place score high."""

    name = "padim"
    settings: ClassVar[Mapping[str, config.Setting]] = {
        **network_settings("epochs", "batch_size"),
        **FEATURE_SETTINGS,
        "channels": config.count(100),
        "ridge": config.positive(0.01),
    }
    presets: ClassVar[Mapping[str, Mapping[str, Any]]] = {"paper": PAPER_NETWORK | {"pretrain_epochs": 30}}

    @override
    def _scorer(self) -> PaDiMScorer:
        return PaDiMScorer(*self._common_fields, find_extractor(self.config.extractor).extract)

    @override
    def _learn(self, training: TrainingFrames, trainer: Trainer) -> Params:
        scorer, weights = self._scorer(), extractor_weights(training, self.config, trainer)
        batches = feature_batches(scorer.extract, weights, training, training.where(Part.FIT))
        gaussians = _fit_gaussians(map(join, batches), self.config.channels, self.config.ridge, trainer.seed)
        return with_references(scorer, {"extractor": weights, **gaussians}, training)


def _fit_gaussians(
    batches: Iterator[Float[np.ndarray, "batch down across features"]], channels: int, ridge: float, seed: int
) -> Params:
    """Each place's mean, and the inverse Cholesky factor of its covariance + ridge I, from one pass in float64."""
    count, sums, products = 0, np.zeros(()), np.zeros(())
    for batch in batches:
        chosen = np.random.default_rng(seed).permutation(batch.shape[-1])[:channels]
        patches = np.ascontiguousarray(np.moveaxis(batch[..., chosen], 0, -1), np.float64)
        count, sums, products = count + len(batch), sums + patches.sum(-1), products + patches @ patches.mT
    centres = sums / count
    covariances = (products - sums[..., None] * centres[..., None, :]) / (count - 1)
    whitening = np.linalg.inv(np.linalg.cholesky(covariances + ridge * np.eye(len(chosen))))
    return {
        "channels": chosen.astype(np.int32),
        "centres": centres.astype(np.float32),
        "whitening": whitening.astype(np.float32),
    }
