"""The `forecastad` detector: checks the frames, keeps the time, and hands both to one of three forecasters."""

import dataclasses
import functools
import logging
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree

from forecastad_jax.data.checks import check_units, require_finite, summarise
from forecastad_jax.data.reading import Data
from forecastad_jax.data.recording import Recording
from forecastad_jax.detectors import config
from forecastad_jax.detectors.base import Detector, HeldOut
from forecastad_jax.detectors.forecastad.footage import Footage, Role
from forecastad_jax.detectors.forecastad.frames import Lens, area_weights, frames_of, shrunk_shape
from forecastad_jax.detectors.forecastad.method import Forecaster, score_frames
from forecastad_jax.detectors.forecastad.motion import MotionForecaster
from forecastad_jax.detectors.forecastad.probabilistic import ProbabilisticForecaster
from forecastad_jax.detectors.forecastad.published import PublishedForecaster
from forecastad_jax.detectors.forecastad.timeline import Clock, Ticks, Timeline
from forecastad_jax.errors import InputError
from forecastad_jax.evaluation.evidence import Evidence, Image
from forecastad_jax.nn.autoencoder import SIZES
from forecastad_jax.training.loop import Trainer

log = logging.getLogger(__name__)

_FORECASTERS: dict[str, type[Forecaster]] = {
    "probabilistic": ProbabilisticForecaster,
    "published": PublishedForecaster,
    "motion": MotionForecaster,
}


class FrameForecast(NamedTuple):
    """In the data's unit. The spread is a standard deviation, and None from a forecaster that has none."""

    mean: Float[np.ndarray, "frames height width"]
    spread: Float[np.ndarray, "frames height width"] | None


class ForecastAD(Detector):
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
        "span": config.count(16),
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

    def read(self, data: Data, **options: Any) -> list[Recording]:
        """See `Detector`. A matrix in a file of its own is one frame."""
        return super().read(data, **{"kind": "frames", **options})

    def anomaly_maps(self, data: Data) -> Float[np.ndarray, "frames height width"]:
        """Where each frame is unusual, at the frames' own size. Normal validation frames reach about 1."""
        return self._images(data, "anomaly")[0]

    def forecast(self, data: Data) -> FrameForecast:
        """What each frame was expected to look like."""
        mean, spread = self._images(data, "forecast", "spread")
        lens = self._forecaster.lens
        return FrameForecast(lens.low + lens.span * mean, lens.span * spread if spread.any() else None)

    @property
    def _forecaster(self) -> Forecaster:
        lens = Lens(**self.facts["lens"] | {"shape": tuple(self.facts["lens"]["shape"])})
        return _FORECASTERS[self.config.forecaster].from_config(lens, Timeline(**self.facts["timeline"]), self.config)

    def _fit(self, recordings: list[Recording], trainer: Trainer) -> HeldOut:
        height, width = frames_of(recordings[0]).shape[1:]
        parts = [frames_of(recording, (height, width)) for recording in recordings]
        for recording in recordings:
            require_finite(recording)
        size = self.config.size
        lens = Lens.fit(
            parts, (size, size) if self.config.forecaster == "published" else shrunk_shape((height, width), size)
        )
        timeline = Timeline.fit(recordings, self.config.cycle_gap)
        ticks = Ticks(
            *map(np.concatenate, zip(*(timeline.ticks(recording)[1] for recording in recordings), strict=True))
        )
        footage = Footage(parts, ticks, lens)
        log.info("Training on %d frames of %d x %d in %d cycle(s).", len(footage), height, width, ticks.opens.sum())
        self.facts = {
            "item_shape": [height, width],
            "values": summarise(recordings),
            "lens": dataclasses.asdict(lens) | {"shape": list(lens.shape)},
            "timeline": dataclasses.asdict(timeline),
        }
        self._keep(self._forecaster.fit(footage, self.config, trainer))
        # Held-out stretches are scored as new data would be: with all of their cycle's past as context.
        frames = np.flatnonzero(np.isin(footage.cycles, footage.cycles[footage.where(Role.CALIBRATE)]))
        (scores,) = self._forecaster.collect(
            self.params, lambda at: footage.raw(frames[at]), ticks.take(frames), "score"
        )
        return HeldOut(scores[footage.roles[frames] == Role.CALIBRATE], footage.basis)

    def _inputs(self, recording: Recording, clock: Clock | None = None) -> tuple[np.ndarray, Clock, Ticks]:
        frames = frames_of(recording, self.facts["item_shape"])
        require_finite(recording)
        return frames, *self._forecaster.timeline.ticks(recording, clock)

    def _verdicts(self, recording: Recording, *fields: str) -> list[np.ndarray]:
        frames, _, ticks = self._inputs(recording)
        check_units(recording, self.facts["values"])
        return self._forecaster.collect(self.params, functools.partial(_take, frames), ticks, *fields)

    def _score(self, recording: Recording) -> Float[np.ndarray, " frames"]:
        return self._verdicts(recording, "score")[0]

    def _images(self, data: Data, *fields: str) -> list[np.ndarray]:
        self._require_fitted()
        verdicts = [self._verdicts(recording, *fields) for recording in self.read(data)]
        return [self._at_camera_size(np.concatenate(parts)) for parts in zip(*verdicts, strict=True)]

    def _at_camera_size(self, images: Float[np.ndarray, "*frames rows columns"]) -> np.ndarray:
        down, across = (area_weights(*sizes) for sizes in zip(images.shape[-2:], self.facts["item_shape"], strict=True))
        return images if list(images.shape[-2:]) == self.facts["item_shape"] else down @ images @ across.T

    def _explain(self, recording: Recording, index: int) -> Evidence:
        forecaster = self._forecaster
        first = np.flatnonzero(forecaster.timeline.ticks(recording[: index + 1])[1].opens)[-1]
        frames, _, ticks = self._inputs(recording[first : index + 1])
        for batch in forecaster.run(
            self.params, functools.partial(_take, frames), ticks, "heads", "forecast", "anomaly"
        ):
            heads, forecast, anomaly = (field[-1] for field in batch)
        forecast, anomaly = (
            forecaster.lens.low + forecaster.lens.span * self._at_camera_size(forecast),
            self._at_camera_size(anomaly),
        )
        row, column = (int(i) for i in np.unravel_index(anomaly.argmax(), anomaly.shape))
        frame = frames[-1].astype(np.float64)
        limits = float(min(frame.min(), forecast.min())), float(max(frame.max(), forecast.max()))
        facts = {
            "row": row,
            "column": column,
            "value": float(frame[row, column]),
            "forecast": float(forecast[row, column]),
        }
        summary = (
            f"{forecaster.cause(heads)}, most at row {row}, column {column}: "
            f"{facts['value']:.4g} against a forecast of {facts['forecast']:.4g}."
        )
        panels = (
            Image("Frame", frame, limits=limits),
            Image("Forecast", forecast, limits=limits),
            Image("Anomaly map", anomaly, "anomaly", (0.0, max(2.0, float(anomaly.max())))),
        )
        return Evidence(summary, panels, facts)

    def _init_stream(self) -> tuple[Clock, PyTree]:
        return Clock(), self._forecaster.initial_state(self.params)

    def _step(self, state: tuple[Clock, PyTree], item: Any, time: float | None) -> tuple[tuple[Clock, PyTree], float]:
        frame = np.asanyarray(item)
        recording = Recording(
            frame if frame.ndim == 3 and len(frame) == 1 else frame[None],
            None if time is None else np.array([time]),
            "The frame",
        )
        frames, clock, ticks = self._inputs(recording, state[0])
        inputs = jax.device_put((state[1], frames.astype(np.float32), ticks))
        context, scores = score_frames(self._forecaster, self.params, *inputs)
        return (clock, context), float(jax.device_get(scores)[0])


def _take(frames: np.ndarray, indices: np.ndarray) -> Float[np.ndarray, "batch height width"]:
    return frames[indices].astype(np.float32, copy=False)
