"""What the image baselines share: a method without state, and the settings of the pre-trained autoencoder."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree
from ml_collections import ConfigDict

from forecastad_jax.detectors import config
from forecastad_jax.detectors.forecastad import filters
from forecastad_jax.detectors.forecastad.footage import Footage, Role
from forecastad_jax.detectors.forecastad.frame_detector import FrameDetector
from forecastad_jax.detectors.forecastad.frames import Lens
from forecastad_jax.detectors.forecastad.method import Forecaster, Params, Verdicts
from forecastad_jax.detectors.forecastad.timeline import Ticks, Timeline
from forecastad_jax.nn.autoencoder import SIZES
from forecastad_jax.training.loop import Trainer

Frames = Float[Array, "frames rows columns"]
Scores = Float[Array, " frames"]

_MAP_SMOOTHING = 4 / 256  # of the frame's size, as in PaDiM and PatchCore
_FRAMES_FOR_SCALE = 256

NETWORK_SETTINGS = {
    "size": config.Setting(None, "64, 128, 256 or None", lambda v: v is None or (type(v) is int and v in SIZES)),
    "latent_size": config.Setting(128, "a positive multiple of 4", lambda v: type(v) is int and v > 0 and v % 4 == 0),
    **config.training_settings(epochs=10, batch_size=32, learning_rate=3e-3),
    "steps_per_epoch": config.count(30).or_none(),
}
PAPER_NETWORK = {
    "size": 256,
    "steps_per_epoch": None,
    "learning_rate": 1e-3,
    "learning_rate_decay": "none",
    "weight_decay": 1e-5,
}
"""As ForecastAD's `paper` preset pre-trains."""


def network_settings(*unused: str) -> dict[str, config.Setting]:
    """`NETWORK_SETTINGS` without those that a detector would ignore."""
    return {key: setting for key, setting in NETWORK_SETTINGS.items() if key not in unused}


def enlarge(maps: Float[Array, "frames down across"], shape: tuple[int, int]) -> Frames:
    """Bilinear interpolation."""
    return jax.image.resize(maps, (len(maps), *shape), "linear")


def smooth(maps: Frames) -> Frames:
    """The Gaussian filter of the papers' anomaly maps."""
    return filters.smooth(maps, _MAP_SMOOTHING * maps.shape[-1])


@dataclass(frozen=True)
class FrameByFrame(Forecaster):
    """A subclass writes `learn` and `judge`, and `draw` if its score has places."""

    expectation: ClassVar[str] = "training mean"

    @classmethod
    def from_config(cls, lens: Lens, timeline: Timeline, config: ConfigDict) -> "FrameByFrame":
        """See `Forecaster`."""
        return cls(lens, timeline)

    def learn(self, footage: Footage, config: ConfigDict, trainer: Trainer) -> Params:
        """What `judge` needs."""
        return {}

    @abstractmethod
    def judge(self, params: Params, frames: Frames) -> tuple[Scores, PyTree]:
        """The scores, and what `draw` needs."""

    def expected(self, params: Params, detail: PyTree) -> Float[Array, "*frames rows columns"]:
        """What to show beside the frames."""
        return params["mean_frame"][None]

    def draw(self, params: Params, frames: Frames, detail: PyTree) -> Frames:
        """Where the frames are unusual, on any scale."""
        return smooth(jnp.square(frames - self.expected(params, detail)))

    def fit(self, footage: Footage, config: ConfigDict, trainer: Trainer) -> Params:
        """Learn, then scale the maps on validation frames."""
        mean = footage.prepared(footage.sample(_FRAMES_FOR_SCALE, Role.FIT)).mean(axis=0)
        params = self.learn(footage, config, trainer) | {"mean_frame": mean, "map": np.array([0, 1], np.float32)}
        frames = footage.sample(_FRAMES_FOR_SCALE, Role.VALIDATE)
        maps = np.concatenate([maps for (maps,) in self.replay(jax.device_put(params), footage, frames, "anomaly")])
        return params | {"map": np.array([maps.min(), max(np.ptp(maps), 1e-12)], np.float32)}

    def cause(self, heads: Float[np.ndarray, " heads"]) -> str:
        """See `Forecaster`."""
        return f"The frame differs from its {self.expectation}"

    def observe(self, params: Params, frames: Frames) -> tuple[Frames, Scores, PyTree]:
        """See `Forecaster`."""
        return frames, *self.judge(params, frames)

    def initial_state(self, params: Params) -> tuple[()]:
        """There is none."""
        return ()

    def advance(self, params: Params, state: PyTree, observed: PyTree, ticks: Ticks) -> tuple[PyTree, Verdicts]:
        """See `Forecaster`."""
        frames, scores, detail = observed
        expected = jnp.broadcast_to(self.expected(params, detail), frames.shape)
        anomaly = (self.draw(params, frames, detail) - params["map"][0]) / params["map"][1]
        return state, Verdicts(scores, scores[:, None], expected, jnp.zeros_like(frames), anomaly)


class ImageBaseline(FrameDetector):
    """A detector that is its `method` and its settings."""

    method: ClassVar[type[FrameByFrame]]

    @property
    def _method(self) -> type[Forecaster]:
        return self.method


class NetworkBaseline(ImageBaseline):
    """One that sees square frames: by default of 64 pixels, or of 128 from a larger camera."""

    presets: ClassVar[Mapping[str, Mapping[str, Any]]]

    def _grid(self, camera: tuple[int, int]) -> tuple[int, int]:
        return (self.config.size or SIZES[math.prod(camera) > SIZES[0] ** 2],) * 2
