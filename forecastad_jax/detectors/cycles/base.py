"""The shell that the detectors for cycles share: it reads and checks data, and hands it to the scorer."""

import os
from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Float, PyTree
from typing_extensions import override

from forecastad_jax.data.checks import check_units
from forecastad_jax.data.missing import apply_missing
from forecastad_jax.data.notes import log_notes
from forecastad_jax.data.options import ReadOptions
from forecastad_jax.data.reading import Data
from forecastad_jax.data.recording import Recording
from forecastad_jax.detectors.clocked import ClockedDetector
from forecastad_jax.detectors.config import build_config
from forecastad_jax.detectors.cycles import batches, layouts
from forecastad_jax.detectors.cycles.evidence import describe, profile_layout
from forecastad_jax.detectors.cycles.facts import CycleFacts
from forecastad_jax.detectors.cycles.padding import unpadded_lengths
from forecastad_jax.detectors.cycles.preprocessing import Cycles
from forecastad_jax.detectors.cycles.scorer import Diagnosis, FeatureScorer, Judge, Params, make_scorer, scorer_params
from forecastad_jax.detectors.cycles.training_data import TrainingData, prepare
from forecastad_jax.detectors.monitoring.clock import Clock, start_before, starts_of
from forecastad_jax.detectors.monitoring.layout import Observation, ProfileLayout, Profiles
from forecastad_jax.detectors.parts import HeldOut
from forecastad_jax.detectors.precise import plain_row, precise
from forecastad_jax.detectors.scorer import finite_scores
from forecastad_jax.evaluation.evidence import Evidence
from forecastad_jax.training.feeding import Examples
from forecastad_jax.training.loop import Trainer

Facts = TypeVar("Facts", bound=CycleFacts)

_READING_SETTINGS = ("columns", "key")


class CycleDetector(ClockedDetector[Facts]):
    """Scores each cycle, or each step of a series by the window that ends there."""

    @abstractmethod
    def _learn(self, data: TrainingData, trainer: Trainer) -> tuple[Params, Facts]:
        """The judge's arrays, and `data.facts` with the detector's own added."""

    @abstractmethod
    def _judge(self) -> Judge:
        """What scores the features, from `config` and `facts`."""

    @override
    def _ignored_settings(self, config: Mapping[str, Any]) -> dict[str, Iterable[str]]:
        has_start = config.get("gaussian_start", True)
        return {
            "crop": () if config["crop"] else ("crop_at",),
            "gaussian_start": () if has_start else ("max_regimes", "convolution_units", "distance"),
        }

    @override
    def read(self, data: Data, **options: Any) -> list[Recording]:
        """The recordings in `data`. Before the fit, `columns` and `key` become settings, and so are saved."""
        fitted = self._facts if self.facts else None
        given = {name: options[name] for name in _READING_SETTINGS if options.get(name) is not None}
        saved = {name: self.config[name] for name in _READING_SETTINGS}
        if fitted and fitted.from_tables and not _holds_tables(data):
            saved = {}  # an array has only the channels that were chosen from the training files
        missing = ReadOptions.of({"missing": options.get("missing")}).missing
        kind = "cycles" if layouts.may_be_files(self.config, fitted) else "table"
        recordings = super().read(data, leaves_gaps=True, **{"kind": kind, **options, **saved, **given})
        if not fitted:
            self.config = build_config(self._all_settings(), self.config.to_dict() | given)
        if missing == "keep":
            return recordings
        layout = layouts.choose_layout(self.config, fitted, recordings)
        repaired = []
        for recording in recordings:
            is_held_as_in_watch = missing == "hold" and recording.values.ndim == 2
            axis = 0 if is_held_as_in_watch else layouts.time_axis(recording, layout, fitted)
            repaired.append(apply_missing(recording, missing, axis=axis))
        log_notes(
            replace(new, notes=new.notes[len(old.notes) :])
            for new, old in zip(repaired, recordings, strict=True)
            if new is not old
        )
        return repaired

    @override
    def _fit(self, recordings: list[Recording], trainer: Trainer) -> HeldOut:
        data = prepare(recordings, self.config, self.seed)
        model, facts = self._learn(data, trainer)
        self._keep({"scaling": data.scaling, "model": model}, facts)

        selected = data.selected[data.parts.calibrate]
        held_out = Examples(len(selected), lambda rows: batches.whole_batch(facts, data.scaling, selected[rows]))
        what = "overlapping windows in unbroken stretches" if facts.window else "cycles drawn at random"
        return HeldOut(self._scores(held_out), f"{held_out.length:,} {what} from the training data")

    @property
    @override
    def _clock(self) -> Clock | None:
        return self._facts.clock

    @override
    def _scorer(self) -> FeatureScorer:
        return make_scorer(self._facts, self._judge())

    @override
    def _scorer_params(self) -> Params:
        return scorer_params(self._facts, self.params["scaling"], self.params["model"])

    @override
    def _signature(self, length: Any) -> dict[str, jax.ShapeDtypeStruct]:
        name = "series" if self._facts.window else "cycles"
        return {name: jax.ShapeDtypeStruct((length, *self._facts.item_shape), np.float32)}

    @override
    def _item(self, item: Any) -> PyTree:
        """A step of a series; or a cycle as a `Batch` of one, so that a new length needs no new compilation."""
        facts = self._facts
        if facts.window and (plain := plain_row(item, facts.preprocessing.channels)):
            return plain
        given = Recording(np.atleast_1d(item), source="The item")
        recording = Recording(given.values[None], source=given.source) if facts.window else given
        cycles = layouts.as_cycles(recording, is_one=True)
        layouts.require_channels(cycles, facts.preprocessing.channels, recording.name)
        if facts.window:
            return precise(cycles[0, 0])
        facts.preprocessing.require_length(cycles.shape[1], recording.name)
        return batches.whole_batch(facts, self.params["scaling"], facts.preprocessing.select(cycles))

    @override
    def _count(self, recording: Recording) -> int:
        if self._facts.window is None and layouts.is_one_cycle(recording, self._layout(), self._facts):
            return 1
        return len(recording)

    @override
    def _score(self, recording: Recording) -> Float[np.ndarray, " items"]:
        cycles = self._cycles(recording)
        check_units(layouts.by_channel(recording, cycles), self._facts.units)
        return self._scores(self._items(recording, cycles))

    @override
    def _profile_layout(self) -> ProfileLayout:
        return profile_layout(self._facts, self.params["scaling"])

    @override
    def _profiles(self, recording: Recording) -> Profiles:
        if self._facts.window:
            return self._cycles(recording)[0]
        return self._features(self._items(recording, self._cycles(recording)))

    @override
    def _profile(self, item: Any) -> Float[np.ndarray, " profile"]:
        given = self._item(item)
        if self._facts.window:
            return np.add(given.high, given.low, dtype=np.float64)
        return self._features(Examples(1, lambda rows: jax.tree.map(lambda part: part[rows], given)))[0]

    def _features(self, items: Examples) -> Float[np.ndarray, "cycles profile"]:
        return self._evaluate(items, lambda diagnosis: diagnosis.features)[:, self._facts.preprocessing.durations :]

    @override
    def _observe(self, recording: Recording) -> tuple[Float[np.ndarray, " items"], Observation]:
        cycles = self._cycles(recording)
        check_units(layouts.by_channel(recording, cycles), self._facts.units)
        items = self._items(recording, cycles)
        if self._facts.window:
            scores, profiles = self._scores(items), cycles[0]
        else:
            scores, features = self._evaluate(items, lambda found: (found.scores, found.features))
            profiles = features[:, self._facts.preprocessing.durations :]
        return finite_scores(scores), Observation(finite_scores(scores), profiles)

    @override
    def _explain(self, recording: Recording, index: int) -> Evidence:
        facts, cycles = self._facts, self._cycles(recording)
        items = self._items(recording, cycles)
        one = Examples(1, lambda rows: items.fetch(rows + index))
        features, surprise = self._evaluate(one, lambda diagnosis: (diagnosis.features, diagnosis.surprise))
        start = int(start_before(starts_of(self._clock, recording), index))
        length = int(unpadded_lengths(cycles[index, None])[0]) if facts.preprocessing.unpadded else cycles.shape[1]
        return describe(
            facts.preprocessing,
            self.params["scaling"],
            features[0],
            surprise[0],
            first=max(start, index - facts.window + 1) if facts.window else 0,
            length=facts.window or length,
            names=facts.channels if facts.names_are_channels else None,
        )

    def _layout(self) -> str:
        return layouts.choose_layout(self.config, self._facts, [])

    def _cycles(self, recording: Recording) -> Cycles:
        return layouts.checked_cycles(recording, self._layout(), self._facts)

    def _items(self, recording: Recording, cycles: Cycles) -> Examples:
        return batches.items_of(self._facts, self.params["scaling"], cycles, self._stretches(recording))

    def _scores(self, items: Examples) -> Float[np.ndarray, " items"]:
        return self._evaluate(items, lambda diagnosis: diagnosis.scores)

    def _evaluate(self, items: Examples, pick: Callable[[Diagnosis], Any]) -> Any:
        return batches.evaluate_in_batches(self._scorer(), self._pure()[1], items, pick)


def _holds_tables(data: Any) -> bool:
    if isinstance(data, list | tuple):
        return any(map(_holds_tables, data))
    return isinstance(data, str | os.PathLike) or hasattr(data, "columns") or isinstance(data, Mapping)
