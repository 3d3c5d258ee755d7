"""The four simple baselines of the paper's Appendix D, whose score is one number about the frame."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from forecastad_jax.data.checks import require_finite
from forecastad_jax.data.reading import Data
from forecastad_jax.data.recording import Recording
from forecastad_jax.detectors import config
from forecastad_jax.detectors.base import Detector, HeldOut, Program
from forecastad_jax.detectors.baselines.base import FrameByFrame, Frames, ImageBaseline, Scores
from forecastad_jax.detectors.forecastad.frames import frames_of
from forecastad_jax.detectors.forecastad.method import Params
from forecastad_jax.errors import InputError
from forecastad_jax.evaluation.evidence import Evidence, Image
from forecastad_jax.training.loop import Trainer

_HOUR, _DAY = 3600, 86400


@dataclass(frozen=True)
class _Statistic(FrameByFrame):
    """Minus a statistic of the pixels, in the data's unit."""

    reduce: ClassVar[Callable[..., Array]]
    title: ClassVar[str]
    is_level: ClassVar[bool] = True

    def judge(self, params: Params, frames: Frames) -> tuple[Scores, tuple[()]]:
        return -(self.is_level * self.lens.low + self.lens.span * type(self).reduce(frames, axis=(1, 2))), ()

    def cause(self, heads: Float[np.ndarray, " heads"]) -> str:
        return f"The frame's {self.title} is {-heads[0]:.4g}; it differs from the training frames"


class _Mean(_Statistic):
    reduce, title = jnp.mean, "mean"


class _Max(_Statistic):
    reduce, title = jnp.max, "maximum"


class _Std(_Statistic):
    reduce, title, is_level = jnp.std, "standard deviation", False


class _StatisticBaseline(ImageBaseline):
    settings: ClassVar[Mapping[str, config.Setting]] = {"size": config.count(256, minimum=8)}


class NegativeMean(_StatisticBaseline):
    """Cold frames score high."""

    name, method = "negative_mean", _Mean


class NegativeMax(_StatisticBaseline):
    """Frames without a hot pixel score high."""

    name, method = "negative_max", _Max


class NegativeStd(_StatisticBaseline):
    """Even frames score high."""

    name, method = "negative_std", _Std


class TimeOfDay(Detector):
    """The score is the hour of the day. It never looks at a pixel, and so shows what the labels give away."""

    name = "time_of_day"
    settings: ClassVar[Mapping[str, config.Setting]] = {"utc_offset": config.number(0.0, minimum=-24)}

    def read(self, data: Data, **options: Any) -> list[Recording]:
        """See `Detector`. A matrix in a file of its own is one frame."""
        return super().read(data, **{"kind": "frames", **options})

    def _hours(self, seconds: Any) -> Any:
        return (seconds / _HOUR + self.config.utc_offset) % 24

    def _fit(self, recordings: list[Recording], trainer: Trainer) -> HeldOut:
        self.facts = {"item_shape": list(frames_of(recordings[0]).shape[1:])}
        scores = np.concatenate([self._score(recording) for recording in recordings])
        return HeldOut(scores, f"all {len(scores)} frames, as nothing was fitted to them")

    def _score(self, recording: Recording) -> Float[np.ndarray, " frames"]:
        frames_of(recording, self.facts["item_shape"])
        require_finite(recording)
        if recording.times is None:
            raise InputError(f"{recording.name}: there is no time of day without times; give each frame's time.")
        return self._hours(recording.times % _DAY)

    def _explain(self, recording: Recording, index: int) -> Evidence:
        hours = float(self._score(recording[index : index + 1])[0])
        summary = f"The frame was taken at {int(hours):02d}:{int(hours % 1 * 60):02d}."
        return Evidence(summary, (Image("Frame", frames_of(recording)[index]),), {"hour": hours})

    def _step(self, state: Any, item: Any, time: float | None) -> tuple[Any, float]:
        frame = np.asanyarray(item)
        frames = frame if frame.ndim == 3 and len(frame) == 1 else frame[None]
        return state, self._score(Recording(frames, None if time is None else np.array([time]), "The frame"))[0]

    def _program(self, length: Any) -> Program:
        def score(frames: Array, seconds: Array, fractions: Array) -> Array:
            return jnp.where(jnp.isfinite(frames).all((1, 2)), self._hours(seconds % _DAY + fractions), jnp.nan)

        inputs = {
            "frames": jax.ShapeDtypeStruct((length, *self.facts["item_shape"]), np.float32),
            "seconds": jax.ShapeDtypeStruct((length,), np.uint32),
            "fractions": jax.ShapeDtypeStruct((length,), np.float32),
        }
        return Program(score, inputs)
