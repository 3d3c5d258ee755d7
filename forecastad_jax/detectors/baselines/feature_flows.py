"""FastFlow (Yu et al., 2021) and CFlow (Gudovskiy et al., 2022): a normalizing flow on each feature map.

Departures from anomalib: each channel is standardised by training statistics, and the map is minus the logarithm of
the likelihoods' mean, which keeps far-out frames apart where the mean itself would be 0.
"""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree
from typing_extensions import override

from forecastad_jax.detectors import config
from forecastad_jax.detectors.baselines.extractors import find_extractor
from forecastad_jax.detectors.baselines.features import (
    FEATURE_SETTINGS,
    FeatureDetector,
    FeatureScorer,
    extractor_weights,
    feature_batches,
)
from forecastad_jax.detectors.frames.maps import enlarge
from forecastad_jax.detectors.frames.scorer import Frames, Params, Scores
from forecastad_jax.detectors.frames.settings import PAPER_NETWORK, network_settings
from forecastad_jax.detectors.frames.single_frames import with_references
from forecastad_jax.detectors.frames.training_frames import TrainingFrames
from forecastad_jax.detectors.parts import Part
from forecastad_jax.errors import InputError
from forecastad_jax.nn import FeatureFlows, PatchFlows, feature_flow_loss, patch_flow_loss
from forecastad_jax.nn.cflow import patch_log_likelihoods
from forecastad_jax.nn.fastflow import MapNoise
from forecastad_jax.training.loop import Schedule, Trainer

_FRAMES_FOR_MOMENTS = 128


@dataclass(frozen=True)
class FeatureFlowScorer(FeatureScorer):
    """score = the peak of -log mean_maps exp(l), where l is each patch's log-likelihood over its channels."""

    flows: FeatureFlows | PatchFlows
    log_likelihoods: Callable[[MapNoise], Float[Array, "frames down across"]]

    def to_noise(self, params: Params, frames: Frames) -> list[MapNoise]:
        """The noise behind each standardised feature map of scaled frames."""
        maps = []
        for number, part in enumerate(self.features(params, frames)):
            centre, spread = params["moments"][str(number)][:, None, None, None]
            maps.append((part - centre) / spread)
        return self.flows.apply({"params": params["flows"]}, maps)

    @override
    def observe(self, params: Params, frames: Frames) -> tuple[Scores, Frames]:
        results = self.to_noise(params, frames)
        logs = jnp.stack([enlarge(self.log_likelihoods(result), self.scaler.shape) for result in results])
        surprise = jnp.log(len(logs)) - jax.nn.logsumexp(logs, axis=0)
        return surprise.max((1, 2)), surprise


@dataclass(frozen=True)
class _FlowObjective:
    """The loss of raw frames, as the trainer calls it. The statistics are the scorer's fixed params."""

    scorer: FeatureFlowScorer
    loss: Callable[[Sequence[MapNoise]], Float[Array, " frames"]]

    def __call__(self, params: PyTree, stats: PyTree, batch: Array, key: PRNGKeyArray, training: bool) -> tuple:
        return self.loss(self.scorer.to_noise(stats | {"flows": params}, self.scorer.scaler(batch))), stats


class _FeatureFlowDetector(FeatureDetector):
    """Frames with a patch of unlikely features score high."""

    settings: ClassVar[Mapping[str, config.Setting]] = {
        **network_settings(),
        **FEATURE_SETTINGS,
        "flow_steps": config.count(8),
    }
    _loss: ClassVar[staticmethod]

    @override
    @abstractmethod
    def _scorer(self) -> FeatureFlowScorer: ...

    @override
    def _learn(self, training: TrainingFrames, trainer: Trainer) -> Params:
        scorer, weights = self._scorer(), extractor_weights(training, self.config, trainer)
        batches = feature_batches(scorer.extract, weights, training, training.sample(_FRAMES_FOR_MOMENTS, Part.FIT))
        maps = [np.concatenate(parts) for parts in zip(*batches, strict=True)]
        if min(part.shape[-1] for part in maps) < 2:
            raise InputError(f"A coupling needs two channels; give {self.name} an extractor whose maps have more.")
        fixed = {"extractor": weights, "moments": {str(number): _moments(part) for number, part in enumerate(maps)}}
        start = _initial_flows(scorer.flows, trainer.key("flows"), [part[:1] for part in maps])["params"]
        fit, stop = training.examples(Part.FIT), training.examples(Part.STOP)
        schedule = Schedule.from_config(self.config)
        trained = trainer.train(self.name, _FlowObjective(scorer, self._loss), start, fit, stop, schedule, fixed)
        return with_references(scorer, fixed | {"flows": trained.params}, training)


class FastFlow(_FeatureFlowDetector):
    """A convolutional flow over each whole map. A patch's log-likelihood is that of its noise alone."""

    name = "fastflow"
    presets: ClassVar[Mapping[str, Mapping[str, Any]]] = {
        "paper": PAPER_NETWORK | {"pretrain_epochs": 30, "epochs": 100}
    }
    _loss = staticmethod(feature_flow_loss)

    @override
    def _scorer(self) -> FeatureFlowScorer:
        extract, flows = find_extractor(self.config.extractor).extract, FeatureFlows(self.config.flow_steps)
        return FeatureFlowScorer(*self._common_fields, extract, flows, _log_likelihoods_of_noise)


class CFlow(_FeatureFlowDetector):
    """A flow over each patch, which knows the patch's place."""

    name = "cflow"
    settings: ClassVar[Mapping[str, config.Setting]] = {
        **_FeatureFlowDetector.settings,
        "batch_size": config.count(8),
        "place_size": config.multiple_of_four(16),
    }
    presets: ClassVar[Mapping[str, Mapping[str, Any]]] = {
        "paper": PAPER_NETWORK | {"pretrain_epochs": 30, "epochs": 100, "learning_rate": 2e-4, "place_size": 128}
    }
    _loss = staticmethod(patch_flow_loss)

    @override
    def _scorer(self) -> FeatureFlowScorer:
        extract = find_extractor(self.config.extractor).extract
        flows = PatchFlows(self.config.flow_steps, self.config.place_size)
        return FeatureFlowScorer(*self._common_fields, extract, flows, patch_log_likelihoods)


def _log_likelihoods_of_noise(result: MapNoise) -> Float[Array, "frames down across"]:
    return -jnp.square(result.noise).mean(-1) / 2


def _moments(maps: Float[np.ndarray, "frames down across channels"]) -> Float[np.ndarray, "2 channels"]:
    """Each channel's mean and standard deviation, which a constant channel borrows from the others."""
    return np.stack([maps.mean((0, 1, 2)), maps.std((0, 1, 2)) + 1e-3 * maps.std() + 1e-12])


@jax.jit(static_argnums=0)
def _initial_flows(flows: FeatureFlows | PatchFlows, key: PRNGKeyArray, maps: Sequence[Array]) -> PyTree:
    return flows.init(key, maps)
