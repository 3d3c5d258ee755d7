"""PaDiM (Defard et al., ICPR 2021): a Gaussian of a random subset of the features at each place."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree
from ml_collections import ConfigDict

from forecastad_jax.detectors import config
from forecastad_jax.detectors.baselines.base import PAPER_NETWORK, Frames, Scores, network_settings
from forecastad_jax.detectors.baselines.features import FEATURE_SETTINGS, PatchBaseline, PatchMethod, join
from forecastad_jax.detectors.forecastad.footage import Footage, Role
from forecastad_jax.detectors.forecastad.method import Params
from forecastad_jax.training.loop import Trainer


@dataclass(frozen=True)
class PatchGaussians(PatchMethod):
    """The score is the peak of the smoothed map of Mahalanobis distances."""

    def learn_patches(self, weights: PyTree, footage: Footage, config: ConfigDict, trainer: Trainer) -> Params:
        """One pass, which sums the moments in float64."""
        frames = footage.where(Role.FIT)
        sums, products = np.zeros(()), np.zeros(())
        for maps in self.features.batches(weights, footage, frames):
            patches = join(maps)
            chosen = np.random.default_rng(trainer.seed).permutation(patches.shape[-1])[: config.channels]
            patches = np.ascontiguousarray(np.moveaxis(patches[..., chosen], 0, -1), np.float64)
            sums, products = sums + patches.sum(-1), products + patches @ patches.mT
        centres = sums / len(frames)
        covariances = (products - sums[..., None] * centres[..., None, :]) / (len(frames) - 1)
        whitening = np.linalg.inv(np.linalg.cholesky(covariances + config.ridge * np.eye(len(chosen))))
        return {
            "channels": chosen.astype(np.int32),
            "centres": centres.astype(np.float32),
            "whitening": whitening.astype(np.float32),
        }

    def judge(self, params: Params, frames: Frames) -> tuple[Scores, Float[Array, "frames down across"]]:
        """See `FrameByFrame`."""
        patches = join(self.features(params["extractor"], frames))[..., params["channels"]] - params["centres"][None]
        whitened = jnp.einsum("yxij,fyxj->fyxi", params["whitening"], patches, precision="highest")
        distances = jnp.linalg.norm(whitened, axis=-1)
        return self.draw(params, frames, distances).max((1, 2)), distances


class PaDiM(PatchBaseline):
    """Frames with a patch that is unusual for its place score high."""

    name, method = "padim", PatchGaussians
    settings: ClassVar[Mapping[str, config.Setting]] = {
        **network_settings("epochs", "batch_size"),
        **FEATURE_SETTINGS,
        "channels": config.count(100),
        "ridge": config.positive(0.01),
    }
    presets: ClassVar[Mapping[str, Mapping[str, Any]]] = {"paper": PAPER_NETWORK | {"pretrain_epochs": 30}}
