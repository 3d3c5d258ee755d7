"""What a model knows of its camera: how it saw the scene in training, and the changes that `update` has accepted."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree
from typing_extensions import override

from forecastad_jax.detectors.arrays import SameArray
from forecastad_jax.detectors.frames.correction import Corrector, Move
from forecastad_jax.detectors.frames.following import SAME_VIEW, Usual
from forecastad_jax.detectors.frames.inputs import as_run_of_one, scorer_inputs
from forecastad_jax.detectors.frames.pixels import PixelLimits
from forecastad_jax.detectors.frames.registration import Fit, Registration
from forecastad_jax.detectors.frames.scaling import FrameScaler
from forecastad_jax.detectors.frames.scene import Gauge, Readings, Scene, binned, fit_scene, whole_bins
from forecastad_jax.detectors.frames.training_frames import BATCH, TrainingFrames
from forecastad_jax.detectors.parts import Part
from forecastad_jax.detectors.scorer import Numbers, Scorer

MOST_CHANGES = 4
"""How many accepted states of the camera are kept, besides that of training."""

_FITTED, _HELD_OUT, _RUN, _REGISTERED = 512, 512, 64, 12  # frames


class Change(NamedTuple):
    """A state of the camera that differs from training."""

    move: Move
    offset: Any
    dead: Bool[np.ndarray, "height width"]


@dataclass(frozen=True, eq=False)
class Camera:
    """A model of format 1 has none, until an `update` with data that it finds normal."""

    scene: Scene
    usual: Usual
    pixels: PixelLimits
    accepted: tuple[Change, ...] = ()

    @classmethod
    def fit(cls, training: TrainingFrames, interval: float) -> Self | None:
        """Learn the scene, and from held-out frames how closely it is kept to. None if the mask leaves no whole bin."""
        scaler, held_out = training.scaler, training.sample(_HELD_OUT, Part.CALIBRATE, run=_RUN)
        shape = training.raw(held_out[:1]).shape[1:]
        masked = scaler.mask.image if scaler.mask else np.zeros(shape, bool)
        if not (is_watched := whole_bins(~masked)).any():
            return None

        def batches(indices: np.ndarray) -> Any:
            return (scaler.tamed(training.raw(indices[at : at + BATCH])) for at in range(0, len(indices), BATCH))

        def read(indices: np.ndarray) -> Readings:
            return jax.tree.map(lambda *parts: np.concatenate(parts), *map(gauge.read, batches(indices)))

        fitted = training.sample(_FITTED, Part.FIT, Part.STOP)
        scene = fit_scene(np.concatenate([*map(binned, batches(fitted))]), is_watched)
        gauge = Gauge.of(scene)
        beside = np.maximum(fitted - 1, 0)  # the scene has learned the noise of the fitted frames themselves
        follows = (np.diff(held_out, prepend=-2) == 1) & ~training.times.opens_cycle[held_out]
        gaps = np.where(follows, training.times.tau[held_out] / interval, np.inf)
        registered = scaler.tamed(training.raw(training.sample(_REGISTERED, Part.CALIBRATE)))
        fits = [_fits(Registration(scene, frame, masked)) for frame in registered]
        in_a_row = (frame for batch in batches(training.sample(2 * _HELD_OUT, *Part, run=_RUN)) for frame in batch)
        usual = Usual.fit(read(beside), read(held_out), gaps, fits)
        return cls(scene, usual, PixelLimits.fit(in_a_row, shape, scaler))

    def accepting(self, change: Change) -> Self:
        """The same with one more state as normal, which takes the place of any that is like it."""
        shape = change.dead.shape

        def is_like(other: Change) -> bool:
            is_near = abs(other.move.pixels(shape) - change.move.pixels(shape)).max() < SAME_VIEW / 4
            return bool(is_near and (other.dead <= change.dead).all()) and is_same_offset(change.offset, other.offset)

        return replace(self, accepted=(*(each for each in self.accepted if not is_like(each)), change)[-MOST_CHANGES:])

    def adjustment(self, scaler: FrameScaler) -> "Adjustment":
        """The accepted changes, ready to apply."""
        masked = scaler.mask.image if scaler.mask else False
        offsets = [0.0, *(float(change.offset) for change in self.accepted)]
        moved = [change for change in self.accepted if change.dead.any() or not change.move.is_none]
        correctors = tuple(Corrector.of(self.scene, change.move, change.dead | masked) for change in moved)
        limits = np.array([min(offsets), max(offsets), self.usual.centre[0]], np.float32)
        return Adjustment(Gauge.of(self.scene), correctors, limits)

    def arrays(self) -> dict[str, Any]:
        """What is saved among the model's arrays."""
        accepted = {
            str(number): {**move._asdict(), "offset": np.asarray(offset, np.float32), "dead": dead}
            for number, (move, offset, dead) in enumerate(self.accepted)
        }
        parts = {"scene": self.scene._asdict(), "usual": self.usual._asdict(), "pixels": self.pixels._asdict()}
        return parts | ({"accepted": accepted} if accepted else {})

    @classmethod
    def restore(cls, arrays: Mapping[str, Any]) -> Self:
        """The inverse of `arrays`."""
        arrays = jax.device_get(arrays)
        accepted = (part for _, part in sorted(arrays.get("accepted", {}).items()))
        changes = tuple(Change(Move(part["whole"], part["taps"]), part["offset"], part["dead"]) for part in accepted)
        return cls(Scene(**arrays["scene"]), Usual(**arrays["usual"]), PixelLimits(**arrays["pixels"]), changes)


def is_same_offset(offset: float, accepted: float) -> bool:
    """Whether an offset is the accepted one, as far as two measurements of it agree."""
    return math.isclose(offset, accepted, rel_tol=1 / 3)


def _fits(registration: Registration) -> tuple[Fit, Fit]:
    still = registration.under(Move.none())
    return still, registration.best(still)


class Adjustment(NamedTuple):
    """Takes each frame to the training view, from whichever accepted view explains it best. It has no state.

    Of the frame's offset it removes the part that lies within the accepted ones, which is continuous in the frame. So
    the data from before a change stays normal too.

    Attributes:
        offsets: The lowest and the highest accepted offset, and the usual reading.
    """

    gauge: Gauge
    correctors: tuple[Corrector, ...]
    offsets: Float[Any, " 3"]

    def __call__(self, frames: Float[SameArray, "frames height width"]) -> Float[SameArray, "frames height width"]:
        """The adjusted frames, from tamed ones."""
        xp = frames.__array_namespace__()
        best, misfit = self._levelled(frames)
        for corrector in self.correctors:
            offset = self._offset(corrector(frames))[0]
            candidate, other = self._levelled(corrector(frames - offset), offset)
            best, misfit = xp.where((other < misfit)[:, None, None], candidate, best), xp.minimum(other, misfit)
        return best

    def _offset(self, frames: SameArray, removed: Any = 0.0) -> tuple[Any, Any]:
        """What is still to be taken off each frame, and its misfit."""
        readings = self.gauge.read(frames)
        total = readings.offset[:, None, None] - self.offsets[2] + removed
        return total.clip(self.offsets[0], self.offsets[1]) - removed, readings.misfit

    def _levelled(self, frames: SameArray, removed: Any = 0.0) -> tuple[Any, Any]:
        offset, misfit = self._offset(frames, removed)
        return frames - offset, misfit


@dataclass(frozen=True)
class AdjustedScorer(Scorer):
    """A scorer after `update` has accepted a change of the camera. Its params are `{"model": ..., "camera": ...}`."""

    scorer: Scorer
    frame_shape: tuple[int, int]
    scaler: FrameScaler

    @override
    def init(self, params: PyTree) -> PyTree:
        return self.scorer.init(params["model"])

    @override
    def step(
        self, params: PyTree, state: PyTree, item: Numbers, time: Numbers | None = None
    ) -> tuple[PyTree, Float[Array, ""]]:
        frames = scorer_inputs(as_run_of_one(item, None)[0], None, self.frame_shape)[0]
        return self.scorer.step(params["model"], state, self._adjusted(params["camera"], frames)[0], time)

    @override
    def score(self, params: PyTree, values: Numbers, times: Numbers | None = None) -> Float[Array, " frames"]:
        frames = scorer_inputs(values, None, self.frame_shape)[0]
        return self.scorer.score(params["model"], self._adjusted(params["camera"], frames), times)

    @functools.partial(jax.jit, static_argnums=0)
    def _adjusted(self, adjustment: Adjustment, frames: Array) -> Float[Array, "frames height width"]:
        """A frame with a missing value stays one."""
        is_complete = jnp.isfinite(self.scaler.masked(frames)).all((1, 2), keepdims=True)
        return jnp.where(is_complete, adjustment(self.scaler.tamed(frames)), jnp.nan)
