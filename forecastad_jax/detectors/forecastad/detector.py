"""The `forecastad` detector: its settings, and the scorers that its presets choose between."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from typing_extensions import override

from forecastad_jax.data.reading import Data
from forecastad_jax.detectors import config
from forecastad_jax.detectors.forecastad import density, learned_view, motion, probabilistic, published
from forecastad_jax.detectors.frames.detector import FrameDetector
from forecastad_jax.detectors.frames.scaling import resize_on_host
from forecastad_jax.detectors.frames.scorer import FrameScorer, Params
from forecastad_jax.detectors.frames.training_frames import TrainingFrames
from forecastad_jax.errors import InputError
from forecastad_jax.nn import MotionForecaster
from forecastad_jax.nn.forecastad import SIZES
from forecastad_jax.training.loop import Schedule, Trainer

_FITS: dict[str, Callable[..., Params]] = {
    "probabilistic": probabilistic.fit,
    "published": published.fit,
    "motion": motion.fit,
    "density": density.fit,
}
_WITH_LSTM = ("published", "density")
_OF_LSTM = ("lstm_layers", "span", "time_unit", "authors_shapes", "pretrain_epochs")
_OF_GLOW = ("flow_blocks", "flow_steps", "flow_width")
_OF_DENSITY = ("bijection", "density_score", *_OF_GLOW)
_IGNORED_BY = {
    "probabilistic": ("context", "dtype", *_OF_LSTM, *_OF_DENSITY),
    "published": ("learned_view", *_OF_DENSITY),
    "motion": ("learned_view", "latent_size", "use_tau", "use_delta", *_OF_LSTM, *_OF_DENSITY),
    "density": ("learned_view",),
}
_AS_PUBLISHED = {"latent_size": 128, "span": 1, "epochs": 100, "steps_per_epoch": None, "learning_rate_decay": "none"}


class FrameForecast(NamedTuple):
    """In the data's unit. The spread is a standard deviation, and None from a forecaster that has none."""

    mean: Float[np.ndarray, "frames height width"]
    spread: Float[np.ndarray, "frames height width"] | None


class ForecastADDetector(FrameDetector):
    """One score for each frame of (frames, height, width), from that frame and earlier ones of its cycle."""

    name = "forecastad"
    settings: ClassVar[Mapping[str, config.Setting]] = {
        "forecaster": config.choice(*_FITS),
        "size": config.count(160, minimum=8),
        "cycle_gap": config.positive(None),
        "use_tau": config.flag(True),
        "use_delta": config.flag(True),
        "latent_size": config.count(24),
        "learned_view": config.flag(None),
        "context": config.count(30),
        "lstm_layers": config.count(4),
        "span": config.count(30),
        "time_unit": config.choice(*published.TIME_UNITS),
        "authors_shapes": config.flag(True),
        "bijection": config.Setting(None, "a name given to `register_flow`", lambda name: type(name) is str).or_none(),
        "flow_blocks": config.Setting(5, "a whole number from 1 to 6", lambda v: type(v) is int and 1 <= v <= 6),
        "flow_steps": config.count(3),
        "flow_width": config.count(64),
        "density_score": config.choice("likelihood", "latent"),
        "dtype": config.network_dtype(),
        "pretrain_epochs": config.count(30, minimum=0),
        **config.training_settings(epochs=20, batch_size=128, learning_rate=5e-3),
        "steps_per_epoch": config.count(100).or_none(),
    }
    presets: ClassVar[Mapping[str, Mapping[str, Any]]] = {
        "paper": {
            **_AS_PUBLISHED,
            "forecaster": "published",
            "size": 256,
            "batch_size": 8,
            "learning_rate": 1e-3,
            "weight_decay": 1e-5,
        },
        "density": {
            **_AS_PUBLISHED,
            "forecaster": "density",
            "size": 64,
            "batch_size": 16,
            "learning_rate": 1e-4,
            "clip_norm": 1.0,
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
    earlier_settings: ClassVar[Mapping[str, Any]] = {"learned_view": False, "authors_shapes": False}

    def __init__(self, preset: str | None = None, seed: int = 0, **overrides: Any) -> None:
        super().__init__(preset, seed, **overrides)
        if self.config.forecaster in _WITH_LSTM and (self.config.size not in SIZES or self.config.latent_size % 4):
            raise InputError(
                "The published network needs a `size` of 64, 128 or 256, and a `latent_size` divisible by 4."
            )

    def forecast(self, data: Data) -> FrameForecast:
        """What each frame was expected to look like."""
        mean, spread = map(np.concatenate, zip(*self._images(data, "expected", "spread"), strict=True))
        scaler = self._scorer().scaler
        return FrameForecast(scaler.in_data_units(mean), scaler.span * spread if spread.any() else None)

    def context_embeddings(self, data: Data) -> Float[np.ndarray, "frames embedding"]:
        """The LSTM's summary of the frames before each frame."""
        self._require_fitted()
        if self.config.forecaster not in _WITH_LSTM:
            raise InputError("Only the `paper` and `density` presets have context embeddings; train with one of them.")
        return np.concatenate(list(self._conditions(data)))[:, : published.network_for(self.config).context_size]

    def sample_forecasts(self, data: Data, count: int = 1, seed: int = 0) -> Float[np.ndarray, "count frames _ _"]:
        """What each frame might have been: `count` draws from the `density` preset's forecast, in the data's unit."""
        self._require_fitted()
        config.build_config({"count": config.count(1), "seed": config.count(0, 0)}, {"count": count, "seed": seed})
        scorer, params = self._pure()
        if not isinstance(scorer, density.DensityScorer):
            raise InputError("Only the `density` preset can sample forecasts; train with --preset density.")
        batches = []
        for number, conditions in enumerate(self._conditions(data)):
            keys = jax.random.split(jax.random.fold_in(jax.random.key(seed), number), count)
            draws = [np.asarray(density.sample(scorer, params, key, conditions)) for key in keys]
            batches.append([resize_on_host(frames, self._facts.item_shape) for frames in draws])
        return scorer.scaler.in_data_units(np.concatenate(batches, axis=1))

    def _conditions(self, data: Data) -> Iterator[Float[np.ndarray, "batch latent"]]:
        return (batch for each in self.read(data) for (batch,) in self._diagnostics(each, "statistics"))

    @override
    def _ignored_settings(self, config: Mapping[str, Any]) -> dict[str, Iterable[str]]:
        has_own_flow = config["forecaster"] == "density" and config["bijection"]
        return {"forecaster": _IGNORED_BY[config["forecaster"]], "bijection": _OF_GLOW if has_own_flow else ()}

    @override
    def _scorer(self) -> FrameScorer:
        if self.config.forecaster == "published":
            return published.PublishedScorer(*self._common_fields, published.network_for(self.config))
        if self.config.forecaster == "density":
            parts = published.network_for(self.config), density.flow_for(self.config)
            return density.DensityScorer(*self._common_fields, *parts, self.config.density_score == "latent")
        if self.config.forecaster == "motion":
            network = MotionForecaster(dtype=self.config.dtype)
            return motion.MotionScorer(*self._common_fields, network, self.config.context)
        if learned_view.NAME in self.params:
            return learned_view.LearnedViewScorer(*self._common_fields, self.config.use_tau)
        return probabilistic.ProbabilisticScorer(*self._common_fields, self.config.use_tau)

    @override
    def _learn(self, training: TrainingFrames, trainer: Trainer) -> Params:
        params = _FITS[self.config.forecaster](self._scorer(), training, self.config, trainer)
        if self.config.forecaster != "probabilistic" or self.config.learned_view is False:
            return params
        components, schedule = len(params["appearance"]["scales"]), Schedule.from_config(self.config)
        if self.config.learned_view or learned_view.is_worth_learning(training, schedule):
            params[learned_view.NAME] = learned_view.fit(training, components, schedule, trainer)
        return params

    @override
    def _grid(self, camera: tuple[int, int]) -> tuple[int, int]:
        return (self.config.size,) * 2 if self.config.forecaster in _WITH_LSTM else super()._grid(camera)
