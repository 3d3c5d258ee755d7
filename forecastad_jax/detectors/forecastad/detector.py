"""The `forecastad` detector: its settings, and the three forecasters that its presets choose between."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float

from forecastad_jax.data.reading import Data
from forecastad_jax.detectors import config
from forecastad_jax.detectors.forecastad.frame_detector import FrameDetector
from forecastad_jax.detectors.forecastad.method import Forecaster
from forecastad_jax.detectors.forecastad.motion import MotionForecaster
from forecastad_jax.detectors.forecastad.probabilistic import ProbabilisticForecaster
from forecastad_jax.detectors.forecastad.published import PublishedForecaster
from forecastad_jax.errors import InputError
from forecastad_jax.nn.autoencoder import SIZES

_FORECASTERS: dict[str, type[Forecaster]] = {
    "probabilistic": ProbabilisticForecaster,
    "published": PublishedForecaster,
    "motion": MotionForecaster,
}


class FrameForecast(NamedTuple):
    """In the data's unit. The spread is a standard deviation, and None from a forecaster that has none."""

    mean: Float[np.ndarray, "frames height width"]
    spread: Float[np.ndarray, "frames height width"] | None


class ForecastAD(FrameDetector):
    """One score for each frame of (frames, height, width), from that frame and earlier ones of its cycle."""

    name = "forecastad"
    settings: ClassVar[Mapping[str, config.Setting]] = {
        "forecaster": config.choice(*_FORECASTERS),
        "size": config.count(160, minimum=8),
        "cycle_gap": config.positive(None),
        "use_tau": config.flag(True),
        "use_delta": config.flag(True),
        "latent_size": config.count(24),
        "context": config.count(30),
        "lstm_layers": config.count(4),
        "span": config.count(30),
        "dtype": config.network_dtype(),
        "pretrain_epochs": config.count(30, minimum=0),
        **config.training_settings(epochs=20, batch_size=128, learning_rate=5e-3),
        "steps_per_epoch": config.count(100).or_none(),
    }
    presets: ClassVar[Mapping[str, Mapping[str, Any]]] = {
        "paper": {
            "forecaster": "published",
            "size": 256,
            "latent_size": 128,
            "epochs": 100,
            "steps_per_epoch": None,
            "batch_size": 8,
            "learning_rate": 1e-3,
            "learning_rate_decay": "none",
            "weight_decay": 1e-5,
        },
        "video": {
            "forecaster": "motion",
            "use_tau": False,
            "use_delta": False,
            "context": 4,
            "batch_size": 16,
            "learning_rate": 3e-3,
            "steps_per_epoch": 150,
            "clip_norm": 1.0,
        },
    }

    def __init__(self, preset: str | None = None, seed: int = 0, **overrides: Any) -> None:
        super().__init__(preset, seed, **overrides)
        if self.config.forecaster == "published" and (self.config.size not in SIZES or self.config.latent_size % 4):
            raise InputError(
                "The published network needs a `size` of 64, 128 or 256, and a `latent_size` divisible by 4."
            )

    def forecast(self, data: Data) -> FrameForecast:
        """What each frame was expected to look like."""
        mean, spread = map(np.concatenate, zip(*self._images(data, "forecast", "spread"), strict=True))
        lens = self._forecaster.lens
        return FrameForecast(lens.low + lens.span * mean, lens.span * spread if spread.any() else None)

    def context_embeddings(self, data: Data) -> Float[np.ndarray, "frames embedding"]:
        """The `paper` LSTM's summary of the frames before each frame."""
        self._require_fitted()
        if self._method is not PublishedForecaster:
            raise InputError("Only the `paper` preset has context embeddings; train with --preset paper.")
        return np.concatenate([heads for each in self.read(data) for (heads,) in self._verdicts(each, "heads")])

    @property
    def _method(self) -> type[Forecaster]:
        return _FORECASTERS[self.config.forecaster]

    def _grid(self, camera: tuple[int, int]) -> tuple[int, int]:
        return (self.config.size,) * 2 if self._method is PublishedForecaster else super()._grid(camera)
