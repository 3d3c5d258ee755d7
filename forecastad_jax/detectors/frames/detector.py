"""The shell of the detectors for image sequences: it checks the frames, and feeds them to a `FrameScorer`."""

import logging
import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jaxtyping import Float, PyTree, Real
from typing_extensions import TypeVar, override

from forecastad_jax.data.checks import check_units, summarise
from forecastad_jax.data.reading import Data
from forecastad_jax.data.recording import Recording
from forecastad_jax.detectors.base import Detector
from forecastad_jax.detectors.config import Setting
from forecastad_jax.detectors.frames.batches import diagnose_all, diagnose_batches
from forecastad_jax.detectors.frames.camera import AdjustedScorer, Adjustment, Camera
from forecastad_jax.detectors.frames.inputs import (
    ONE_FRAME,
    device_type,
    frame_signature,
    frames_of,
    lazily,
    recording_of,
    shaped_frames,
)
from forecastad_jax.detectors.frames.instrument import CameraInstrument, CameraWatch
from forecastad_jax.detectors.frames.mask import MASK, PixelMask, as_setting
from forecastad_jax.detectors.frames.scaling import FrameScaler, resize_on_host, shrunk_shape
from forecastad_jax.detectors.frames.scorer import FrameScorer, Params
from forecastad_jax.detectors.frames.timeline import FrameTimes, Timeline
from forecastad_jax.detectors.frames.training_frames import TrainingFrames, kept_frames
from forecastad_jax.detectors.monitoring.fitting import Mask
from forecastad_jax.detectors.monitoring.layout import Observation, Profiles
from forecastad_jax.detectors.parts import HeldOut, Part
from forecastad_jax.detectors.pooling import Pooled, pooled
from forecastad_jax.detectors.precise import LARGEST
from forecastad_jax.detectors.scorer import Scorer, finite_scores
from forecastad_jax.errors import InputError
from forecastad_jax.evaluation.evidence import Evidence, Image
from forecastad_jax.nn.forecastad import SIZES
from forecastad_jax.training.loop import Trainer
from forecastad_jax.training.sharding import Devices

log = logging.getLogger(__name__)

_CAMERA = "camera"  # among the params
_FEWEST_FRAMES, _MOST_ALARMS = 200, 0.1  # in data from which a model of format 1 learns its camera
_EXPLAINING = 4  # frames, in which `explain` looks for a change of the camera


@dataclass(frozen=True)
class FrameFacts:
    """What a fit measures of the frames.

    Attributes:
        item_shape: The camera's (height, width).
        values: The unit and the usual range, for `check_units`.
        lens: The scaler, under the key that stored models have for it.
    """

    item_shape: tuple[int, int]
    values: dict[str, Any]
    lens: FrameScaler
    timeline: Timeline


Facts = TypeVar("Facts", bound=FrameFacts, default=FrameFacts)


class FrameDetector(Detector[Facts]):
    """One score for each frame of (frames, height, width).

    A subclass writes `_scorer` and `_learn`. It has the setting `size`, and `cycle_gap` if the user may choose it.

    Attributes:
        square_frames: Whether frames are resized to a square that ForecastAD's encoder fits, not shrunk in proportion.
    """

    facts_type: ClassVar[type] = FrameFacts
    square_frames: ClassVar[bool] = False

    def __init__(self, preset: str | None = None, seed: int = 0, **overrides: Any) -> None:
        super().__init__(preset, seed, **overrides | {"mask": as_setting(overrides.get("mask"))})
        self._known_camera: tuple[Any, Camera | None, Adjustment | None] = None, None, None

    @classmethod
    @override
    def _all_settings(cls) -> dict[str, Setting]:
        return super()._all_settings() | {"mask": MASK}

    @override
    @abstractmethod
    def _scorer(self) -> FrameScorer: ...

    @abstractmethod
    def _learn(self, training: TrainingFrames, trainer: Trainer) -> Params:
        """The scorer's params, learned without the calibration frames. `_scorer` can be called already."""

    @property
    def _common_fields(self) -> tuple[tuple[int, int], FrameScaler, Timeline]:
        """The fields that every `FrameScorer` begins with."""
        return self._facts.item_shape, self._facts.lens, self._facts.timeline

    def _grid(self, camera: tuple[int, int]) -> tuple[int, int]:
        """The shape that frames are resized to. A square is by default of 64 pixels, or 128 from a larger camera."""
        if not self.square_frames:
            return shrunk_shape(camera, self.config.size)
        side = self.config.size or (SIZES[1] if math.prod(camera) > SIZES[0] ** 2 else SIZES[0])
        return side, side

    def read(self, data: Data, **options: Any) -> list[Recording]:
        """The recordings of frames in `data`. A matrix in a file of its own is one frame."""
        return super().read(data, **{"kind": "frames", **options})

    def anomaly_maps(self, data: Data) -> Float[np.ndarray, "frames height width"]:
        """Where each frame is unusual, at the frames' own size. Normal held-out frames reach about 1."""
        return np.concatenate(list(self._batches_of_maps(data)))

    def _batches_of_maps(self, data: Data) -> Iterator[Float[np.ndarray, "batch height width"]]:
        return (self._unless_masked(maps) for (maps,) in self._images(data, "anomaly_map"))

    def _unless_masked(self, maps: Float[np.ndarray, "*frames height width"]) -> Float[np.ndarray, "*frames _ _"]:
        mask = self._facts.lens.mask
        return mask.cover(maps, 0.0) if mask else maps

    @override
    def _fit_without(self, recordings: list[Recording], left_out: list[Mask] | None, trainer: Trainer) -> HeldOut:
        """The frames that are left out still count for the clock, so the holes that they leave begin no cycles."""
        before = self.params, self.facts
        try:
            if left_out is None:
                held_out = self._fit(recordings, trainer)
            else:
                held_out = self._fit_frames(self._measure(recordings, left_out), trainer)
        except InputError:
            self.params, self.facts = before
            raise
        self._learn_camera(recordings, left_out)
        return held_out._replace(scores=finite_scores(held_out.scores))

    @override
    def _fit(self, recordings: list[Recording], trainer: Trainer) -> HeldOut:
        return self._fit_frames(self._measure(recordings), trainer)

    def _fit_frames(self, training: TrainingFrames, trainer: Trainer) -> HeldOut:
        self._keep(self._learn(training, trainer))
        # Held-out stretches are scored as new data would be: with all of their cycle's past as context.
        indices = np.flatnonzero(np.isin(training.cycles, training.cycles[training.where(Part.CALIBRATE)]))
        times = training.times.take(indices)
        (scores,) = diagnose_all(self._scorer(), self.params, lambda at: training.raw(indices[at]), times, "score")
        return HeldOut(scores[training.parts[indices] == Part.CALIBRATE], training.basis)

    def _measure(self, recordings: list[Recording], left_out: list[Mask] | None = None) -> TrainingFrames:
        """Keep the `FrameFacts` of the recordings, and divide their frames into parts."""
        height, width = shaped_frames(recordings[0]).shape[1:]
        mask = PixelMask.of(self.config.mask, (height, width))
        kept = kept_frames(recordings, left_out, (height, width), mask)
        scaler = FrameScaler.fit([each.values for each in kept], self._grid((height, width)), mask)
        timeline = Timeline.fit(recordings, self.config.get("cycle_gap"))
        training = TrainingFrames.of(recordings, kept, left_out, scaler, timeline)
        cycles = training.cycles[-1] + 1
        log.info("Training on %d frames of %d x %d in %d cycle(s).", len(training), height, width, cycles)
        self._keep({}, self.facts_type((height, width), summarise(kept), scaler, timeline))
        return training

    def _frames(self, recording: Recording) -> Real[np.ndarray, "frames height width"]:
        """The recording's frames as the scorer takes them, once they are checked."""
        frames = frames_of(recording, self._facts.item_shape, self._facts.lens.mask)
        return lazily(self._prepared, frames) if self._facts.lens.mask or self._camera()[1] else frames

    def _prepared(self, frames: Real[np.ndarray, "frames height width"]) -> Float[np.ndarray, "frames height width"]:
        """The frames masked, and taken back from any change of the camera that `update` has accepted."""
        scaler, adjustment = self._facts.lens, self._camera()[1]
        return scaler.masked(adjustment(scaler.tamed(frames))) if adjustment else scaler.tamed(frames)

    def _learn_camera(self, recordings: list[Recording], left_out: list[Mask] | None) -> None:
        scaler, timeline = self._facts.lens, self._facts.timeline
        kept = kept_frames(recordings, left_out, self._facts.item_shape, scaler.mask)
        if camera := Camera.fit(TrainingFrames.of(recordings, kept, left_out, scaler, timeline), timeline.step):
            self._keep(self.params | {_CAMERA: camera.arrays()})

    def _camera(self) -> tuple[Camera | None, Adjustment | None]:
        """What is known of the camera, and the changes that have been accepted."""
        if self._known_camera[0] is not self.params:
            camera = Camera.restore(self.params[_CAMERA]) if _CAMERA in self.params else None
            adjustment = camera.adjustment(self._facts.lens) if camera and camera.accepted else None
            self._known_camera = self.params, camera, adjustment
        return self._known_camera[1:]

    def _camera_watch(self) -> CameraWatch:
        return CameraWatch(self._scorer(), self._camera()[0], self._facts.values["unit"])

    @override
    def _instrument(self) -> CameraInstrument:
        def observe(frames: np.ndarray, score: Callable[[np.ndarray], np.ndarray]) -> Observation:
            frames = self._prepared(frames)
            seen = Observation(score(frames), pooled(frames))
            return self._normality.allow(self._profile_layout(), seen.scores, seen)[1]

        return CameraInstrument(self._camera_watch(), self._scorer(), self._pure()[1], observe)

    @override
    def _accept(self, chosen: list[tuple[Recording, Any]]) -> Self:
        """First the camera as it is in these frames, and then whatever is still unusual about them."""
        before = self.params
        try:
            places = [(recording, np.arange(len(recording))[items]) for recording, items in chosen]
            self._accept_camera([(recording, slice(at[0], at[-1] + 1)) for recording, at in places])
            return super()._accept(chosen)
        except BaseException:
            self.params = before
            raise

    def _accept_camera(self, chosen: list[tuple[Recording, slice]]) -> None:
        camera, watch = self._camera()[0], self._camera_watch()
        if camera is None:
            data = [recording[items] for recording, items in chosen]
            if sum(map(len, data)) >= _FEWEST_FRAMES and self.predict(data).mean() <= _MOST_ALARMS:
                self._learn_camera(data, None)
            return
        state = watch.init()
        for recording, items in chosen:
            watch.notice_after(state, recording[: items.stop])
            if change := watch.change(state):
                camera = camera.accepting(change)
        self._keep(self.params | {_CAMERA: camera.arrays()})

    @override
    def _scorer_params(self) -> PyTree:
        return {name: part for name, part in self.params.items() if name != _CAMERA}

    @override
    def pure(self) -> tuple[Scorer, PyTree]:
        """The score as pure functions, and the arrays that they take: `scorer.score(params, frames)`."""
        scorer, params = super().pure()
        if (adjustment := self._camera()[1]) is None:
            return scorer, params
        scorer = AdjustedScorer(scorer, self._facts.item_shape, self._facts.lens)
        return scorer, {"model": params, "camera": Devices.local().replicate(adjustment)}

    def _diagnostics(self, recording: Recording, *fields: str) -> Iterator[tuple[np.ndarray, ...]]:
        """The named `Diagnostics` of a checked recording, a batch at a time."""
        frames, times = self._frames(recording), self._facts.timeline.times_of(recording)
        measured = frames_of(recording, mask=self._facts.lens.mask) if self._facts.lens.mask else recording.values
        check_units(replace(recording, values=measured), self._facts.values)
        return self._diagnose(frames, times, *fields)

    def _diagnose(self, frames: np.ndarray, times: FrameTimes, *fields: str) -> Iterator[tuple[np.ndarray, ...]]:
        def fetch(indices: np.ndarray) -> Real[np.ndarray, "batch height width"]:
            return frames[indices].astype(device_type(frames.dtype), copy=False)

        return diagnose_batches(self._scorer(), self._pure()[1], fetch, times, *fields)

    @override
    def _score(self, recording: Recording) -> Float[np.ndarray, " frames"]:
        return np.concatenate([scores for (scores,) in self._diagnostics(recording, "score")])

    @override
    def _profiles(self, recording: Recording) -> Profiles:
        return Pooled(self._frames(recording))

    @override
    def _profile(self, item: Any) -> Float[np.ndarray, " profile"]:
        return pooled(self._item(item))[0]

    def _images(self, data: Data, *fields: str) -> Iterator[list[np.ndarray]]:
        """The named images at the camera's size, a batch at a time."""
        self._require_fitted()
        for recording in self.read(data):
            for batch in self._diagnostics(recording, *fields):
                yield [resize_on_host(images, self._facts.item_shape) for images in batch]

    @override
    def _explain(self, recording: Recording, index: int) -> Evidence:
        scorer, shape = self._scorer(), self._facts.item_shape
        times = scorer.timeline.times_of(recording[: index + 1])
        cycle = slice(np.flatnonzero(times.opens_cycle)[-1], index + 1)
        frames = self._frames(recording[cycle])
        for batch in self._diagnose(frames, times.take(cycle), "statistics", "expected", "anomaly_map"):
            statistics, expected, anomaly_map = (field[-1] for field in batch)
        watch = self._camera_watch()
        notice = watch.notice_after(watch.init(), recording[max(index + 1 - _EXPLAINING, 0) : index + 1])
        return _evidence(
            f"{notice} {scorer.cause(statistics)}".lstrip(),
            scorer.expectation,
            frames[-1].astype(np.float64),
            scorer.scaler.in_data_units(resize_on_host(expected, shape)),
            self._unless_masked(resize_on_host(anomaly_map, shape)),
        )

    @override
    def _item(self, item: Any) -> Real[np.ndarray, "1 height width"]:
        frame = self._frames(recording_of(item))[:]
        if frame.dtype == np.float64:  # a finite value must not become a missing one
            frame = frame.clip(-LARGEST, LARGEST)
        return frame.astype(device_type(frame.dtype), copy=False)

    @override
    def _step(self, state: PyTree, item: Any, time: float | None) -> tuple[PyTree, float]:
        """The scorer's step, once the time is known to be in order."""
        if time is not None:
            self._facts.timeline.require_next(state.clock, time, ONE_FRAME)
        return super()._step(state, item, time)

    @override
    def _signature(self, length: Any) -> dict[str, jax.ShapeDtypeStruct]:
        return frame_signature(length, self._facts.item_shape, self._facts.timeline.timed)

    @classmethod
    @override
    def _restore(cls, description: Mapping[str, Any], params: Mapping[str, Any]) -> Self:
        model = super()._restore(description, params)
        model._scorer()  # so that a model whose feature extractor is not registered is refused at once
        return model


def _evidence(
    cause: str,
    expectation: str,
    frame: Float[np.ndarray, "height width"],
    expected: Float[np.ndarray, "height width"],
    anomaly_map: Float[np.ndarray, "height width"],
) -> Evidence:
    """The frame beside what was expected, and the place where the map peaks."""
    row, column = (int(i) for i in np.unravel_index(anomaly_map.argmax(), anomaly_map.shape))
    value, forecast = float(frame[row, column]), float(expected[row, column])
    summary = f"{cause}, most at row {row}, column {column}: {value:.4g} against a {expectation} of {forecast:.4g}."
    limits = float(min(frame.min(), expected.min())), float(max(frame.max(), expected.max()))
    panels = (
        Image("Frame", frame, limits=limits),
        Image(expectation.capitalize(), expected, limits=limits),
        Image("Anomaly map", anomaly_map, "anomaly", (0.0, max(2.0, float(anomaly_map.max())))),
    )
    return Evidence(summary, panels, {"row": row, "column": column, "value": value, "forecast": forecast})
