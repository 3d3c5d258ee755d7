"""Reverse Distillation (Deng and Li, 2022) as a detector, with a feature extractor as the teacher."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree
from typing_extensions import override

from forecastad_jax.detectors import config
from forecastad_jax.detectors.baselines.extractors import FeatureMap, find_extractor
from forecastad_jax.detectors.baselines.features import (
    FEATURE_SETTINGS,
    FeatureDetector,
    FeatureScorer,
    extractor_weights,
)
from forecastad_jax.detectors.frames.maps import enlarge, smooth
from forecastad_jax.detectors.frames.scorer import Frames, Params, Scores
from forecastad_jax.detectors.frames.settings import PAPER_NETWORK, network_settings
from forecastad_jax.detectors.frames.single_frames import with_references
from forecastad_jax.detectors.frames.training_frames import TrainingFrames
from forecastad_jax.detectors.parts import Part
from forecastad_jax.nn import ReverseStudent, distillation_loss
from forecastad_jax.nn.reverse_distillation import cosine_distance
from forecastad_jax.training.loop import Schedule, Trainer


@dataclass(frozen=True)
class ReverseDistillationScorer(FeatureScorer):
    """score = the peak of the smoothed sum, over the maps, of the cosine distance between student and teacher."""

    student: ReverseStudent

    def both_maps(self, params: Params, frames: Frames) -> tuple[list[FeatureMap], list[FeatureMap]]:
        """The student's maps of scaled frames, and the teacher's."""
        maps = self.features(params, frames)
        drawn: Any = self.student.apply({"params": params["student"]}, maps)
        return drawn, maps

    @override
    def observe(self, params: Params, frames: Frames) -> tuple[Scores, Frames]:
        pairs = zip(*self.both_maps(params, frames), strict=True)
        distances = jnp.stack([enlarge(cosine_distance(*pair), self.scaler.shape) for pair in pairs]).sum(0)
        return smooth(distances).max((1, 2)), distances


@dataclass(frozen=True)
class _Objective:
    """`distillation_loss` of raw frames, as the trainer calls it. The statistics are the teacher's weights."""

    scorer: ReverseDistillationScorer

    def __call__(self, params: PyTree, stats: PyTree, batch: Array, key: PRNGKeyArray, training: bool) -> tuple:
        return distillation_loss(*self.scorer.both_maps(stats | {"student": params}, self.scorer.scaler(batch))), stats


class ReverseDistillation(FeatureDetector):
    """Frames with features that the student cannot draw score high."""

    name = "reverse_distillation"
    settings: ClassVar[Mapping[str, config.Setting]] = {
        **network_settings(),
        **FEATURE_SETTINGS,
        "width": config.count(32),
    }
    presets: ClassVar[Mapping[str, Mapping[str, Any]]] = {
        "paper": PAPER_NETWORK
        | {"pretrain_epochs": 30, "width": 256, "epochs": 200, "batch_size": 16, "learning_rate": 5e-3}
    }

    @override
    def _scorer(self) -> ReverseDistillationScorer:
        extract = find_extractor(self.config.extractor).extract
        return ReverseDistillationScorer(*self._common_fields, extract, ReverseStudent(self.config.width))

    @override
    def _learn(self, training: TrainingFrames, trainer: Trainer) -> Params:
        scorer, fixed = self._scorer(), {"extractor": extractor_weights(training, self.config, trainer)}
        start = _initial_student(scorer, fixed, trainer.key("student"))
        fit, stop = training.examples(Part.FIT), training.examples(Part.STOP)
        trained = trainer.train(
            self.name, _Objective(scorer), start, fit, stop, Schedule.from_config(self.config), fixed
        )
        return with_references(scorer, fixed | {"student": trained.params}, training)


@jax.jit(static_argnums=0)
def _initial_student(scorer: ReverseDistillationScorer, fixed: Params, key: PRNGKeyArray) -> PyTree:
    return scorer.student.init(key, scorer.features(fixed, jnp.zeros((1, *scorer.scaler.shape))))["params"]
