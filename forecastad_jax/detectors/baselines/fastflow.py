"""FastFlow (Yu et al., 2021): a convolutional normalizing flow on each feature map.

Departures from anomalib: each channel is standardised by training statistics in place of a layer norm, and the map
is minus the logarithm of the likelihoods' mean, which keeps far-out frames apart where the mean itself would be 0.
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree
from ml_collections import ConfigDict

from flows.flow import log_terms
from forecastad_jax.detectors import config
from forecastad_jax.detectors.baselines.base import PAPER_NETWORK, Frames, Scores, enlarge, network_settings
from forecastad_jax.detectors.baselines.coupling import conv_flow
from forecastad_jax.detectors.baselines.extractors import FeatureMap, find_extractor
from forecastad_jax.detectors.baselines.features import FEATURE_SETTINGS, Features, PatchBaseline, PatchMethod
from forecastad_jax.detectors.forecastad.footage import Footage, Role
from forecastad_jax.detectors.forecastad.frames import Lens
from forecastad_jax.detectors.forecastad.method import Params
from forecastad_jax.detectors.forecastad.timeline import Timeline
from forecastad_jax.detectors.pretraining import single_frames
from forecastad_jax.errors import InputError
from forecastad_jax.training.loop import Schedule, Trainer

_FRAMES_FOR_MOMENTS = 128


def _to_noise(steps: int, flows: PyTree, moments: PyTree, maps: Sequence[FeatureMap]) -> list[tuple[Array, Array]]:
    """For each map, its noise in the map's shape, and each frame's negative log-likelihood."""
    results = []
    for number, part in enumerate(maps):
        centre, spread = moments[str(number)][:, None, None, None]
        flat = ((part - centre) / spread).reshape(len(part), -1)
        noise, log_det = conv_flow(part.shape[1:], steps).to_noise(flows[str(number)], flat)  # type: ignore[arg-type]
        results.append((jnp.reshape(noise, part.shape), -jnp.sum(log_terms(noise, log_det), axis=1)))
    return results


@functools.partial(jax.jit, static_argnums=(0, 1))
def _initial_flows(shapes: tuple[tuple[int, int, int], ...], steps: int, key: PRNGKeyArray) -> PyTree:
    return {str(n): conv_flow(shape, steps).init(jax.random.fold_in(key, n)) for n, shape in enumerate(shapes)}


@dataclass(frozen=True)
class FlowLoss:
    """The negative log-likelihood of all the maps, for each of their values. The extractor stays as it is."""

    features: Features
    steps: int

    def __call__(self, params: PyTree, stats: PyTree, batch: Array, key: PRNGKeyArray, training: bool) -> tuple:
        """See `training.loop.Loss`."""
        maps = self.features(stats["extractor"], self.features.lens(batch))
        total = sum(surprise for _, surprise in _to_noise(self.steps, params, stats["moments"], maps))
        return total / sum(part[0].size for part in maps), stats


@dataclass(frozen=True)
class FeatureFlows(PatchMethod):
    """The score is the peak of the map."""

    steps: int

    @classmethod
    def from_config(cls, lens: Lens, timeline: Timeline, config: ConfigDict) -> "FeatureFlows":
        """See `Forecaster`."""
        return cls(lens, timeline, find_extractor(config.extractor).extract, config.flow_steps)

    def learn_patches(self, weights: PyTree, footage: Footage, config: ConfigDict, trainer: Trainer) -> Params:
        """See `PatchMethod`."""
        batches = self.features.batches(weights, footage, footage.sample(_FRAMES_FOR_MOMENTS, Role.FIT))
        maps = [np.concatenate(parts) for parts in zip(*batches, strict=True)]
        if min(part.shape[-1] for part in maps) < 2:
            raise InputError("A coupling needs two channels; give fastflow an extractor whose maps have at least two.")
        moments = {
            str(number): np.stack([part.mean((0, 1, 2)), part.std((0, 1, 2)) + 1e-3 * part.std() + 1e-12])
            for number, part in enumerate(maps)
        }
        flows = _initial_flows(tuple(part.shape[1:] for part in maps), self.steps, trainer.key("flows"))
        loss, fixed = FlowLoss(self.features, self.steps), {"extractor": weights, "moments": moments}
        trained = trainer.train("fastflow", loss, flows, *single_frames(footage), Schedule.from_config(config), fixed)
        return {"flows": trained.params, "moments": moments}

    def judge(self, params: Params, frames: Frames) -> tuple[Scores, Float[Array, "frames rows columns"]]:
        """See `FrameByFrame`."""
        results = _to_noise(self.steps, params["flows"], params["moments"], self.features(params["extractor"], frames))
        logs = jnp.stack([enlarge(-jnp.square(noise).mean(-1) / 2, self.lens.shape) for noise, _ in results])
        surprise = jnp.log(len(logs)) - jax.nn.logsumexp(logs, axis=0)
        return surprise.max((1, 2)), surprise


class FastFlow(PatchBaseline):
    """Frames with a patch of unlikely features score high."""

    name, method = "fastflow", FeatureFlows
    settings: ClassVar[Mapping[str, config.Setting]] = {
        **network_settings(),
        **FEATURE_SETTINGS,
        "flow_steps": config.count(8),
    }
    presets: ClassVar[Mapping[str, Mapping[str, Any]]] = {
        "paper": PAPER_NETWORK | {"pretrain_epochs": 30, "epochs": 100}
    }
