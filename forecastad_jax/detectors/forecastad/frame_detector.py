"""What the detectors for image sequences share: they check the frames, keep the time, and hand both to a method."""

import dataclasses
import functools
import logging
from abc import abstractmethod
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from forecastad_jax.data.checks import check_units, require_finite, summarise
from forecastad_jax.data.reading import Data
from forecastad_jax.data.recording import Recording
from forecastad_jax.detectors.base import Detector, HeldOut, Program
from forecastad_jax.detectors.forecastad.footage import Footage, Role
from forecastad_jax.detectors.forecastad.frames import Lens, area_weights, frames_of, shrunk_shape
from forecastad_jax.detectors.forecastad.method import Forecaster, score_frames
from forecastad_jax.detectors.forecastad.timeline import Clock, Ticks, Timeline
from forecastad_jax.evaluation.evidence import Evidence, Image
from forecastad_jax.training.loop import Trainer
from forecastad_jax.training.sharding import Devices

log = logging.getLogger(__name__)


class FrameDetector(Detector):
    """One score for each frame of (frames, height, width).

    A subclass names its `_method`, and has the setting `size`, and `cycle_gap` if the user may choose it.
    """

    @property
    @abstractmethod
    def _method(self) -> type[Forecaster]:
        """What learns and judges the frames."""

    def _grid(self, camera: tuple[int, int]) -> tuple[int, int]:
        """The shape that frames are resized to."""
        return shrunk_shape(camera, self.config.size)

    def read(self, data: Data, **options: Any) -> list[Recording]:
        """See `Detector`. A matrix in a file of its own is one frame."""
        return super().read(data, **{"kind": "frames", **options})

    def anomaly_maps(self, data: Data) -> Float[np.ndarray, "frames height width"]:
        """Where each frame is unusual, at the frames' own size. Normal validation frames reach about 1."""
        return np.concatenate(list(self._batches_of_maps(data)))

    def _batches_of_maps(self, data: Data) -> Iterator[Float[np.ndarray, "batch height width"]]:
        return (maps for (maps,) in self._images(data, "anomaly"))

    @property
    def _forecaster(self) -> Forecaster:
        lens = Lens(**self.facts["lens"] | {"shape": tuple(self.facts["lens"]["shape"])})
        return self._method.from_config(lens, Timeline(**self.facts["timeline"]), self.config)

    def _fit(self, recordings: list[Recording], trainer: Trainer) -> HeldOut:
        height, width = frames_of(recordings[0]).shape[1:]
        parts = [frames_of(recording, (height, width)) for recording in recordings]
        for recording in recordings:
            require_finite(recording)
        lens = Lens.fit(parts, self._grid((height, width)))
        timeline = Timeline.fit(recordings, self.config.get("cycle_gap"))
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

    def _verdicts(self, recording: Recording, *fields: str) -> Iterator[tuple[np.ndarray, ...]]:
        frames, _, ticks = self._inputs(recording)
        check_units(recording, self.facts["values"])
        return self._forecaster.run(self.params, functools.partial(_take, frames), ticks, *fields)

    def _score(self, recording: Recording) -> Float[np.ndarray, " frames"]:
        return np.concatenate([scores for (scores,) in self._verdicts(recording, "score")])

    def _images(self, data: Data, *fields: str) -> Iterator[list[np.ndarray]]:
        """The named pictures at the camera's size, a batch at a time."""
        self._require_fitted()
        for recording in self.read(data):
            yield from (list(map(self._at_camera_size, batch)) for batch in self._verdicts(recording, *fields))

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
            f"{facts['value']:.4g} against a {forecaster.expectation} of {facts['forecast']:.4g}."
        )
        panels = (
            Image("Frame", frame, limits=limits),
            Image(forecaster.expectation.capitalize(), forecast, limits=limits),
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
        inputs = Devices.local().replicate((state[1], frames.astype(np.float32), ticks))
        context, scores = score_frames(self._forecaster, self.params, *inputs)
        return (clock, context), float(jax.device_get(scores)[0])

    def _program(self, length: Any) -> Program:
        forecaster, params = self._forecaster, jax.device_get(self.params)

        def score(frames: Array, *times: Array) -> Array:
            def one(state: PyTree, frame: tuple[Array, Ticks]) -> tuple[PyTree, Array]:
                return score_frames(forecaster, params, state, *jax.tree.map(lambda x: x[None], frame))

            ticks = forecaster.timeline.traced_ticks(*times or (jnp.arange(frames.shape[0]), None))
            scores = lax.scan(one, forecaster.initial_state(params), (frames, ticks))[1][:, 0]
            return jnp.where(jnp.isfinite(frames).all((1, 2)) & (ticks.tau >= 0), scores, jnp.nan)

        inputs = {"frames": jax.ShapeDtypeStruct((length, *self.facts["item_shape"]), np.float32)}
        if forecaster.timeline.timed:
            inputs["seconds"] = jax.ShapeDtypeStruct((length,), np.uint32)
            inputs["fractions"] = jax.ShapeDtypeStruct((length,), np.float32)
        return Program(score, inputs)


def _take(frames: np.ndarray, indices: np.ndarray) -> Float[np.ndarray, "batch height width"]:
    return frames[indices].astype(np.float32, copy=False)
