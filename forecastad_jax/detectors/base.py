"""What every detector does in the same way: reading, calibrating, alarming, streaming and saving."""

import logging
import os
import zlib
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax
import msgspec
import numpy as np
from jaxtyping import Float, Int, PyTree

from forecastad_jax.data.reading import Data
from forecastad_jax.data.recording import Recording, to_seconds
from forecastad_jax.detectors import storage, tables
from forecastad_jax.detectors.config import Setting, build_config, count, number
from forecastad_jax.detectors.estimator import Estimator, ignore_labels
from forecastad_jax.detectors.export import export_scores
from forecastad_jax.detectors.intake import Intake, callers_rows, in_callers_order
from forecastad_jax.detectors.method import Facts, Method
from forecastad_jax.detectors.monitoring import fitting, policy
from forecastad_jax.detectors.monitoring.acceptance import Acceptance, Accepted, UpdatedScorer
from forecastad_jax.detectors.monitoring.history import History
from forecastad_jax.detectors.monitoring.layout import Observation
from forecastad_jax.detectors.monitoring.normality import Normality
from forecastad_jax.detectors.parts import HeldOut
from forecastad_jax.detectors.scorer import WORST_SCORE, Scorer, finite_scores
from forecastad_jax.errors import InputError, unknown
from forecastad_jax.evaluation.calibration import Calibration, calibrate
from forecastad_jax.evaluation.events import GAP
from forecastad_jax.evaluation.evidence import Evidence
from forecastad_jax.evaluation.metrics import as_flags
from forecastad_jax.evaluation.thresholds import Risks
from forecastad_jax.training.loop import Trainer
from forecastad_jax.training.run import Run, fingerprint

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["Detector", "HeldOut", "StepResult", "one_time", "refuse_traced"]

log = logging.getLogger(__name__)

_MARKED_VALUES, _MOST_MARKS = 4096, 1000


class StepResult(NamedTuple):
    """The verdict on one item of a stream."""

    score: float
    p_value: float
    is_anomaly: bool


class Detector(Method[Facts], Estimator):
    """Learns normal operation, scores new data, and raises alarms at a chosen false-alarm rate.

    This is the shell around a pure `Scorer`. A subclass writes the parts of `Method`, in `method.py`.

    Attributes:
        config: The settings as asked for. Those left to the data stay None, so that a refit chooses again.
    """

    def __init__(self, preset: str | None = None, seed: int = 0, **overrides: Any) -> None:
        self.preset = "default" if preset is None else preset
        if self.preset not in (names := ["default", *self.presets]):
            raise unknown(f"{self.name} preset", preset, names)
        self.seed: int = build_config({"seed": count(0, minimum=0)}, {"seed": seed}).seed
        self.config = build_config(self._all_settings(), {**self._preset_values, **overrides})
        super().__init__()
        self._calibration: Calibration | None = None
        self._trained_on: list[int] = []
        self._normality, self._intake = Normality(), Intake()

    def __repr__(self) -> str:
        return f"<{self.name} detector, preset {self.preset}, {'fitted' if self._calibration else 'not fitted'}>"

    @classmethod
    def _all_settings(cls) -> dict[str, Setting]:
        return policy.SETTINGS | dict(cls.settings)

    @property
    def _preset_values(self) -> dict[str, Any]:
        as_published = {"set_aside": False} if self.preset == "paper" else {}
        return {**as_published, **self.presets.get(self.preset, {})}

    def _warn_of_ignored_settings(self) -> None:
        """Of those that were changed: a config file may list every setting, and a stored model gets earlier ones."""
        config, usual = self.config.to_dict(), build_config(self._all_settings(), self._preset_values)
        for cause, names in self._ignored_settings(config).items():
            for name in names:
                if config[name] not in (usual[name], self.earlier_settings.get(name, usual[name])):
                    log.warning("Warning: the setting %s has no effect with %s=%r.", name, cause, config[cause])

    def pure(self) -> tuple[Scorer, PyTree]:
        """The score as pure functions, and the arrays that they take: `scorer.score(params, values)`."""
        self._require_fitted()
        scorer, params = self._pure()
        if accepted := self._normality.acceptance_params:
            scorer = UpdatedScorer(scorer, Acceptance(self._profile_layout()))
            params = {"model": params, "accepted": accepted}
        return scorer, jax.tree.map(lambda leaf: leaf, params)  # new containers, which the caller may edit

    def read(self, data: Data, **options: Any) -> list[Recording]:
        """The recordings that this detector sees in `data`. Reading the result again changes nothing."""
        refuse_traced(data)
        return self._intake.read(data, self.facts.get("channels"), **options)

    def fit(
        self,
        data: Data,
        y: Any = None,
        *,
        run_dir: str | os.PathLike[str] | None = None,
        resume: bool = False,
        checkpoint_every: float = 60.0,
    ) -> Self:
        """Learn from normal operation, holding part of it out for early stopping and part for the alarm threshold.

        Args:
            data: Normal operation.
            y: Ignored; scikit-learn's tools pass it.
            run_dir: A folder for training curves and checkpoints. With one, Ctrl-C and SIGTERM save first.
            resume: Go on from the checkpoints there, if any, to the weights of an unbroken run.
            checkpoint_every: The seconds between checkpoints.
        """
        ignore_labels(y)
        if resume and run_dir is None:
            raise InputError("There is nothing to resume without a `run_dir`; give the folder of the earlier run.")
        interval = build_config({"checkpoint_every": number(0.0)}, {"checkpoint_every": checkpoint_every})
        self._warn_of_ignored_settings()
        return self._fit_with(Trainer, data, run_dir, resume, interval.checkpoint_every)

    def _fit_with(
        self,
        make_trainer: Callable[[int, Run | None], Trainer],
        data: Data,
        run_dir: str | os.PathLike[str] | None = None,
        resume: bool = False,
        interval: float = 60.0,
    ) -> Self:
        """`fit`, with a trainer made from the seed and the run. A fit that fails leaves the model as it was."""
        self.config = build_config(self._all_settings(), self.config.to_dict())
        intake, recordings = self._read_for_training(data)
        run = None if run_dir is None else Run(Path(run_dir), self._identity(recordings), resume, interval)
        before = self.params, self.facts
        try:
            with run.guarding() if run else nullcontext():
                outcome = fitting.fit_normal(self, recordings, make_trainer(self.seed, run), self.config)
            self.calibration = Calibration(outcome.held_out.scores, outcome.held_out.basis, margin=outcome.margin)
        except BaseException:
            self.params, self.facts = before
            raise
        self._normality = Normality(outcome.reference, set_aside=outcome.set_aside)
        self._intake, self._trained_on = intake, sorted(map(_mark, recordings[:_MOST_MARKS]))
        return self

    def _read_for_training(self, data: Data) -> tuple[Intake, list[Recording]]:
        """`read`, without the units and channels of an earlier fit."""
        earlier, self._intake = self._intake, Intake()
        try:
            return Intake.learn(self.read(data))
        finally:
            self._intake = earlier

    @property
    def set_aside(self) -> "pd.DataFrame":
        """The training items that the fit left out: `source`, the `first` and `last` index, and the `reason`."""
        self._require_fitted()
        return self._normality.set_aside_table()

    def update(self, data: Data) -> Self:
        """Take `data` as normal too, without training again. Items that are unlike it keep their scores."""
        self._require_fitted()
        return self._accept([(recording, slice(None)) for recording in self.read(data)])

    def _accept(self, chosen: list[tuple[Recording, Any]]) -> Self:
        """`update` with some items of each recording, as a slice or a mask; the others are only their context."""
        observed = [Accepted(recording, *self._observe(recording), items) for recording, items in chosen]
        self._normality = self._normality.accepting(observed, self._profile_layout(), self._scale)
        return self

    @property
    def _scale(self) -> tuple[float, float]:
        """A typical score, and the threshold."""
        return float(np.median(self.calibration.scores)), self.threshold

    def _identity(self, recordings: list[Recording]) -> dict[str, Any]:
        """Everything that decides what a fit learns."""
        asked = {"detector": self.name, "preset": self.preset, "seed": self.seed, "config": self.config.to_dict()}
        return asked | {"data": fingerprint(recordings)}

    def calibrate(self, data: Data, labels: Any = None, *, rule: str = "rate", every: int = 1, **risks: float) -> Self:
        """Set the threshold from fresh data, without retraining.

        Args:
            data: Normal operation, unless it has `labels`.
            labels: 0 or 1 for each score; or a function that gives them for the `score_table`, NaN where unknown.
            rule: "rate"; or "f1", "gmean" or "risk", which need labels.
            every: Use only every so many items, where neighbours are alike.
            risks: `false_alarm_rate`, `miss_rate` and `confidence`.
        """
        build_config({"every": count(1)}, {"every": every})
        wanted = Risks(**{"false_alarm_rate": self.config.false_alarm_rate, **risks})
        self._require_fitted()
        recordings, known = self.read(data), set(self._trained_on)
        if seen := [recording.name for recording in recordings if _mark(recording) in known]:
            log.warning(
                "Warning: %s begins as the training data did. The model knows that data too well, so a threshold set "
                "on it raises more false alarms than promised; calibrate on fresh data.",
                seen[0],
            )
        if labels is not None and not callable(labels) and (rows := self._callers_rows(recordings)) is not None:
            labels = as_flags(labels, len(rows))[rows]
        calibration = calibrate(*_labelled_scores(self.score_table(recordings), labels, every), rule, wanted)
        self.config.false_alarm_rate = float(wanted.false_alarm_rate)
        self.calibration = calibration
        return self

    @property
    def calibration(self) -> Calibration:
        """What turns scores into p-values and alarms."""
        self._require_fitted()
        assert self._calibration is not None
        return self._calibration

    @calibration.setter
    def calibration(self, calibration: Calibration) -> None:
        self._calibration = calibration
        if calibration.rule is None and calibration.lowest_rate > self.config.false_alarm_rate:
            log.warning(
                "%d held-out scores support a false-alarm rate of %.2g, not the %.2g asked for. An alarm means a "
                "score above all of them; calibrate on more normal data for a lower rate.",
                *(len(calibration.scores), calibration.lowest_rate, self.config.false_alarm_rate),
            )

    @property
    def threshold(self) -> float:
        """Scores above this raise an alarm."""
        return self.calibration.threshold(self.config["false_alarm_rate"])

    def decision_function(self, data: Data) -> Float[np.ndarray, " items"]:
        """Finite scores, higher for more anomalous items; those of several recordings follow each other."""
        self._require_fitted()
        recordings = self.read(data)
        return in_callers_order(recordings, [self._scores_of(recording) for recording in recordings])

    def _callers_rows(self, recordings: list[Recording]) -> Int[np.ndarray, " items"] | None:
        return callers_rows(recordings, [self._count(recording) for recording in recordings])

    def _scores_of(self, recording: Recording) -> Float[np.ndarray, " items"]:
        return self._seen(recording)[0] if self._normality.accepted else finite_scores(self._score(recording))

    def _seen(self, recording: Recording) -> tuple[Float[np.ndarray, " items"], Observation]:
        """`_observe`, with what `update` has learned."""
        return self._normality.allow(self._profile_layout(), *self._observe(recording))

    def p_values(self, data: Data) -> Float[np.ndarray, " items"]:
        """For each item, the chance that a normal one scores at least as high."""
        return self.calibration.p_values(self.decision_function(data))

    def predict(self, data: Data) -> Int[np.ndarray, " items"]:
        """1 for an alarm and 0 otherwise, at `config.false_alarm_rate`."""
        return (self.decision_function(data) > self.threshold).astype(np.int64)

    def score_table(self, data: Data) -> "pd.DataFrame":
        """One row for each score: `source`, `index`, `time` (seconds, or NaN), `score`, `p_value`, `is_anomaly`."""
        self._require_fitted()
        recordings = self.read(data)
        return tables.score_table(recordings, map(self._scores_of, recordings), self.calibration, self.threshold)

    def monitor(self, data: Data) -> "pd.DataFrame":
        """`score_table`, then each item's `status`, `event` and `reason`, which depend on no later item.

        The recordings are one history, in order, that goes on from the end of the training data. A status is `normal`,
        `fault` (sudden), `drift` (slow, or long so) or `sensor` (the instrument changed).
        """
        self._require_fitted()
        return self._monitor(self.read(data), self._history())

    def _monitor(self, recordings: list[Recording], history: History) -> "pd.DataFrame":
        scores, statuses = [], []
        for recording in recordings:
            own, seen = self._seen(recording)
            scores.append(own)
            statuses.append(history.add(recording, seen))
        return tables.score_table(recordings, scores, self.calibration, self.threshold, statuses)

    def _history(self, gap: int = GAP) -> History:
        """A monitor that has seen nothing yet. Faults with at most `gap` items between them are one event."""
        rules = policy.Policy.of(build_config(self._all_settings(), self.config.to_dict()), *self._scale, gap)
        return History(self._profile_layout(), self._normality.reference, rules, self._instrument())

    def explain(self, data: Data, index: int = 0) -> Evidence:
        """Why `decision_function(data)[index]` is what it is."""
        self._require_fitted()
        first, recordings = 0, self.read(data)
        if (rows := self._callers_rows(recordings)) is not None and index in rows:
            index = rows.tolist().index(index)
        for recording in recordings:
            if 0 <= index - first < self._count(recording):
                return self._explain(recording, int(index - first))
            first += self._count(recording)
        raise InputError(f"There is no score {index}: the data has {first}, counted from 0.")

    def init_stream(self) -> Any:
        """The state to pass to the first `step`."""
        self._require_fitted()
        state = self._init_stream()
        return (state, self._normality.init_stream(self._profile_layout())) if self._normality.accepted else state

    def step(self, state: Any, item: Any, time: Any = None) -> tuple[Any, Any]:
        """Score one more item; returns the next state and a result with `score`, `p_value` and `is_anomaly`."""
        self._require_fitted()
        refuse_traced(item)
        item = self._intake.item(item, self.facts.get("channels"))
        if self._normality.accepted:
            return self._seen_step(state, item, time)[:2]
        state, score = self._step(state, item, one_time(time))
        return state, self._result(float(score) if abs(score) < WORST_SCORE else WORST_SCORE)

    def _seen_step(self, state: Any, item: Any, time: Any) -> tuple[Any, Any, Observation]:
        """`step`, and what the monitor sees of the item."""
        inner, score = self._step(state[0] if self._normality.accepted else state, item, one_time(time))
        seen = Observation(finite_scores([score]), self._profile(item)[None])
        if not self._normality.accepted:
            return inner, self._result(seen.scores.item()), seen
        outer, seen = self._normality.allow_step(self._profile_layout(), state[1], seen)
        return (inner, outer), self._result(seen.scores.item()), seen

    def _result(self, score: float) -> StepResult:
        return StepResult(score, self.calibration.p_value(score), score > self.threshold)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as a folder. A model already there is replaced; anything else is left alone."""
        description = {
            "detector": self.name,
            "preset": self.preset,
            "seed": self.seed,
            "config": build_config(self._all_settings(), self.config.to_dict()).to_dict(),
            "facts": self.facts,
            "trained_on": self._trained_on,
            "intake": msgspec.to_builtins(self._intake),
            "calibration": self.calibration.to_json(),
            "set_aside": msgspec.to_builtins(self._normality.set_aside),
        }
        storage.write_model(path, description, self.params | self._normality.arrays())

    def export(self, length: int | None = None) -> jax.export.Exported:
        """The way from one recording's raw values to its scores, weights included, for CPU, CUDA and TPU.

        It takes recordings of any length, or of `length` items if that is given. Some detectors need it.
        """
        self._require_fitted()
        build_config({"length": count(None)}, {"length": length})
        return export_scores(*self.pure(), self._signature(length or jax.export.symbolic_shape("length")[0]))

    @classmethod
    def _restore(cls, description: Mapping[str, Any], params: Mapping[str, Any]) -> Self:
        try:
            model = cls(description["preset"], description["seed"], **{**cls.earlier_settings, **description["config"]})
            model._calibration = Calibration.from_json(description["calibration"])
            model.facts, model._trained_on = description["facts"], description.get("trained_on", [])
            model._normality, params = Normality.restore(description.get("set_aside", []), params)
            model._intake = Intake.restore(description)
            msgspec.convert(model.facts, cls.facts_type)
        except (KeyError, TypeError, msgspec.ValidationError) as error:
            raise InputError(f"model.json is damaged ({error!r}); restore it from a copy or train again.") from error
        model._keep(params)
        return model

    def _require_fitted(self) -> None:
        if self._calibration is None:
            raise InputError(f"This {self.name} detector is not fitted; call `fit` on normal data first.")


def one_time(time: Any) -> float | None:
    """The `time` of `step`, in seconds."""
    if time is None:
        return None
    seconds = to_seconds(time)
    if seconds.ndim or not np.isfinite(seconds):
        raise InputError(f"`time` must be one finite number of seconds or one date, not {time!r}.")
    return float(seconds)


def refuse_traced(data: Any) -> None:
    """Point whoever passes a traced array to the shell at the pure core."""
    if isinstance(data, jax.core.Tracer):
        raise InputError(
            "A model's own calls check their input, so they cannot run under jit, grad, vmap or scan; take "
            "`scorer, params = model.pure()`, and use `scorer.score` or `scorer.step` there."
        )


def _labelled_scores(table: "pd.DataFrame", labels: Any, every: int) -> tuple[Float[np.ndarray, " items"], Any]:
    """Every so many of the table's scores with their labels, without those whose label is unknown."""
    scores = table["score"].to_numpy()[::every]
    if labels is None:
        return scores, None
    if not callable(labels):
        return scores, as_flags(labels, len(table))[::every]
    truth = np.asarray(labels(table), np.float64)[::every]
    return scores[~np.isnan(truth)], truth[~np.isnan(truth)]


def _mark(recording: Recording) -> int:
    """A checksum of a recording's beginning, to know it again."""
    items = -(-_MARKED_VALUES * len(recording) // recording.values.size)
    return zlib.crc32(np.asarray(recording.values[:items]).tobytes())
