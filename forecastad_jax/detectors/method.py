"""What a detector's class writes: the hooks through which the `Detector` shell fits, scores and streams."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, Generic, TypeVar

import jax
import msgspec
import numpy as np
from jaxtyping import Float, PyTree, Real

from forecastad_jax.data.channels import match_channels
from forecastad_jax.data.checks import require_finite
from forecastad_jax.data.recording import Recording
from forecastad_jax.detectors.config import Setting
from forecastad_jax.detectors.monitoring import fitting
from forecastad_jax.detectors.monitoring.layout import Instrument, Observation, ProfileLayout, Profiles, plain_layout
from forecastad_jax.detectors.parts import HeldOut
from forecastad_jax.detectors.pooling import Pooled, pooled
from forecastad_jax.detectors.precise import precise
from forecastad_jax.detectors.scorer import Scorer, finite_scores
from forecastad_jax.detectors.stepper import Stepper
from forecastad_jax.errors import InputError
from forecastad_jax.evaluation.evidence import Evidence
from forecastad_jax.training.loop import Trainer
from forecastad_jax.training.sharding import Devices

Facts = TypeVar("Facts")

_jitted_score = jax.jit(lambda scorer, *arguments: scorer.score(*arguments), static_argnums=0)


class Method(ABC, Generic[Facts]):
    """A subclass declares `name`, `settings` and `presets`, and writes `_fit` and `_scorer`.

    The other hooks have defaults that serve items of one fixed shape.

    Attributes:
        params: What was learned, as nested dicts of arrays.
        facts: What was learned, as JSON values: shapes, names, and the sizes chosen from the data.
        facts_type: The frozen dataclass that describes `facts`, as which `_facts` gives them.
        earlier_settings: For a stored model that lacks a setting, the value under which it keeps its scores.
    """

    name: ClassVar[str]
    settings: ClassVar[Mapping[str, Setting]] = {}
    presets: ClassVar[Mapping[str, Mapping[str, Any]]] = {}
    facts_type: ClassVar[type] = dict
    earlier_settings: ClassVar[Mapping[str, Any]] = {}

    def __init__(self) -> None:
        self.params: dict[str, Any] = {}
        self.facts: dict[str, Any] = {}
        # Each cache holds what it was made from, then what was made.
        self._typed_facts: tuple[Any, Any] = None, None
        self._device_params: tuple[Any, PyTree] = None, None
        self._stepper: tuple[Any, Stepper] | None = None

    @property
    @abstractmethod
    def threshold(self) -> float:
        """Scores above this raise an alarm. The shell provides it."""

    @abstractmethod
    def _fit(self, recordings: list[Recording], trainer: Trainer) -> HeldOut:
        """Learn, hand the result to `_keep`, and score the data that was held out for calibration."""

    def _fit_without(
        self, recordings: list[Recording], left_out: list[fitting.Mask] | None, trainer: Trainer
    ) -> HeldOut:
        """`_fit` afresh, less the items that an earlier fit has shown not to belong. A failure changes nothing."""
        before = self.params, self.facts
        if left_out is not None:
            recordings = fitting.without(recordings, left_out, self._profile_layout().window)
        self.params, self.facts = {}, {}
        try:
            held_out = self._fit(recordings, trainer)
        except InputError:
            self.params, self.facts = before
            raise
        if self.facts_type is dict:
            self.facts = _layout_of(recordings[0]) | self.facts
        return held_out._replace(scores=finite_scores(held_out.scores))

    def _ignored_settings(self, config: Mapping[str, Any]) -> Mapping[str, Iterable[str]]:
        """The settings that have no effect, under the name of the setting whose value makes it so."""
        return {}

    def _scorer(self) -> Scorer:
        """The definition of the score, from `config` and `facts`."""
        raise InputError(f"A {self.name} detector has no scorer in JAX, which this needs; give its class a `_scorer`.")

    def _scorer_params(self) -> PyTree:
        """The arrays that the scorer takes, if they are other than the stored `params`."""
        return self.params

    def _checked(self, recording: Recording) -> Recording:
        """The recording as the scorer takes it, once it is known to be complete and shaped as the training data."""
        recording = match_channels(recording, self.facts.get("channels"))
        require_finite(recording)
        found, expected = recording.values.shape[1:], tuple(self.facts.get("item_shape", recording.values.shape[1:]))
        if found != expected:
            raise InputError(f"{recording.name}: an item has shape {found}, and the model's have {expected}.")
        return recording

    def _score(self, recording: Recording) -> Float[np.ndarray, " items"]:
        """`scorer.score` of the recording. An override feeds the same scorer in batches, to bound the memory."""
        scorer, params = self._pure()
        recording = self._checked(recording)
        times = None if recording.times is None else precise(recording.times)
        inputs = Devices.local().replicate((np.asarray(recording.values, np.float32), times))
        return jax.device_get(_jitted_score(scorer, params, *inputs))

    def _count(self, recording: Recording) -> int:
        """How many scores the recording gets."""
        return len(recording)

    def _explain(self, recording: Recording, index: int) -> Evidence:
        """The evidence for score `index` of the recording."""
        score = finite_scores(self._score(recording))[index]
        return Evidence(f"The score is {score:.4g}, and alarms start above {self.threshold:.4g}.")

    def _item(self, item: Any) -> PyTree:
        """What a user passed to `step`, checked, as the scorer takes it."""
        recording = Recording(np.asanyarray(item)[None], source="The item")
        return np.asarray(self._checked(recording).values[0], np.float32)

    def _init_stream(self) -> PyTree:
        """`scorer.init`, or no state for a detector that has no scorer."""
        if type(self)._scorer is Method._scorer:
            return ()
        scorer, params = self._pure()
        if self._stepper and self._stepper[1].program.scorer != scorer:  # a setting has been changed
            self._stepper = None
        return Devices.local().replicate(scorer.init(params))

    def _step(self, state: PyTree, item: Any, time: float | None) -> tuple[PyTree, float]:
        """`scorer.step` of a checked item."""
        if self._stepper is None or self._stepper[0] is not self.params:
            self._stepper = self.params, Stepper.of(*self._pure())
        return self._stepper[1](state, self._item(item), None if time is None else precise(time))

    def _profile_layout(self) -> ProfileLayout:
        """What the monitor needs to know of the items."""
        names = self.facts.get("channels")
        return plain_layout(tuple(self.facts.get("item_shape", ())), names and tuple(names))

    def _profiles(self, recording: Recording) -> Profiles:
        """`scorer.profiles` of the recording, on the host."""
        return Pooled(self._checked(recording).values)

    def _profile(self, item: Any) -> Real[np.ndarray, " profile"]:
        """`scorer.profile` of what a user passed to `step`."""
        return pooled(np.asarray(item)[None])[0]

    def _observe(self, recording: Recording) -> tuple[Float[np.ndarray, " items"], Observation]:
        """`_score`, and what the monitor sees. An override shares the work of the two, or makes the scores causal."""
        scores = finite_scores(self._score(recording))
        return scores, Observation(scores, self._profiles(recording))

    def _instrument(self) -> Instrument | None:
        """What checks the camera or the clock behind the data. Stuck channels are found without one."""
        return None

    def _signature(self, length: Any) -> dict[str, jax.ShapeDtypeStruct]:
        """The arguments of `export`'s function for `length` items: the values, then `time_signature` if times count."""
        return {"values": jax.ShapeDtypeStruct((length, *self.facts["item_shape"]), np.float32)}

    def _keep(self, params: Mapping[str, Any], facts: Facts | None = None) -> None:
        """Set `params`, and `facts` if given. Arrays go to the devices; 64-bit ones stay, to keep their precision."""
        devices = Devices.local()
        self.params = jax.tree.map(lambda x: x if x.dtype.itemsize == 8 else devices.replicate(x), dict(params))
        if facts is not None:
            self.facts = msgspec.json.decode(msgspec.json.encode(facts, enc_hook=lambda value: value.tolist()))

    @property
    def _facts(self) -> Facts:
        """`facts` as a `facts_type`."""
        if self._typed_facts[0] is not self.facts:
            self._typed_facts = self.facts, msgspec.convert(self.facts, self.facts_type)
        return self._typed_facts[1]

    def _pure(self) -> tuple[Scorer, PyTree]:
        """`pure`, also while the fit has yet to calibrate."""
        if self._device_params[0] is not self.params:
            with jax.ensure_compile_time_eval():  # what is kept must not belong to a caller's trace
                self._device_params = self.params, Devices.local().replicate(self._scorer_params())
        return self._scorer(), self._device_params[1]


def _layout_of(recording: Recording) -> dict[str, Any]:
    """What the default hooks and the commands need to know of a detector's items."""
    return {"item_shape": list(recording.values.shape[1:]), "channels": recording.channels and list(recording.channels)}
