"""What the detectors for cycles share: layouts, preprocessing, held-out splits, windows and evidence."""

import dataclasses
import functools
import logging
import math
import os
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from forecastad_jax.data.channels import match_channels
from forecastad_jax.data.checks import check_units, require_finite, summarise
from forecastad_jax.data.missing import apply_missing
from forecastad_jax.data.notes import log_notes
from forecastad_jax.data.options import ReadOptions
from forecastad_jax.data.reading import Data, as_recordings
from forecastad_jax.data.recording import Recording
from forecastad_jax.detectors.base import Detector, HeldOut, Program
from forecastad_jax.detectors.config import Setting, build_config, choice, count, fraction
from forecastad_jax.detectors.cycles import layouts
from forecastad_jax.detectors.cycles.evidence import describe
from forecastad_jax.detectors.cycles.layouts import FEWEST_CYCLES
from forecastad_jax.detectors.cycles.preprocessing import BATCH, Cycles, Features, Inputs, Preprocessing
from forecastad_jax.detectors.cycles.splitting import Indices, Split, split
from forecastad_jax.detectors.cycles.windows import training_windows, window_steps
from forecastad_jax.errors import InputError
from forecastad_jax.evaluation.evidence import Evidence
from forecastad_jax.training.batching import map_batches
from forecastad_jax.training.loop import Trainer

log = logging.getLogger(__name__)

Params = dict[str, Any]

_DEFAULT_WINDOW = 64
_FEW = 8  # the batch for single cycles and streams
_VALIDATION_SHARE = 0.15
_MOST_CALIBRATION_SHARE = 0.25


def _names_or_positions(value: Any) -> bool:
    return all(type(item) in (str, int) for item in (value if isinstance(value, tuple) else [value]))


CYCLE_SETTINGS = {
    "layout": choice(None, *layouts.MEANINGS),
    "window": count(None, minimum=2),
    "columns": Setting(None, "column names or positions", _names_or_positions).or_none(),
    "key": Setting(None, "a key, or a list of keys", _names_or_positions).or_none(),
    "subsample": count(1),
    "crop": count(None),
    "crop_at": choice("start", "middle"),
    "features": choice("values", "spectrum"),
    "max_values": count(1024).or_none(),
    "calibration_share": fraction(None),
}
PAPER_PREPROCESSING = {"subsample": 10, "crop": 100, "crop_at": "middle", "max_values": None}


class Batch(NamedTuple):
    """Normalised cycles, and how many leading features of each are known: fewer than all as a series begins."""

    inputs: Any
    known: Any


class Items(NamedTuple):
    """What gets a score: `length` cycles or steps, and the batch for any of them."""

    length: int
    fetch: Callable[[Indices], Batch]


class Training(NamedTuple):
    """What a detector learns from.

    Attributes:
        features: Shuffled cycles, or windows in order.
        resolution: The size of the sensors' steps in each feature.
        validation: Positions in `features`, for a detector that needs to stop early.
    """

    features: Features
    resolution: Float[np.ndarray, " dimension"]
    validation: Split


class CycleDetector(Detector):
    """Scores each cycle, or each step of a series by the window that ends there."""

    @abstractmethod
    def _learn(self, training: Training, trainer: Trainer) -> dict[str, Any]:
        """The model's arrays."""

    @abstractmethod
    def _kernel(self, params: Params, batch: Batch) -> Float[Array, " cycles"]:
        """A batch's scores, as a pure function."""

    @abstractmethod
    def _surprise(self, items: Items) -> Features:
        """How much more unusual than in normal cycles each feature is."""

    def read(self, data: Data, **options: Any) -> list[Recording]:
        """The recordings in `data`. Before the fit, `columns` and `key` become settings, and so are saved."""
        is_fitted = bool(self.facts)
        given = {name: options[name] for name in ("columns", "key") if options.get(name) is not None}
        saved = {name: self.config[name] for name in ("columns", "key")}
        if is_fitted and self.facts["from_tables"] and not _holds_tables(data):
            saved = {}  # an array has only the channels that were chosen from the training files
        missing = ReadOptions.of({"missing": options.pop("missing", None)}).missing
        recordings = as_recordings(data, **{"kind": "table", **options, **saved, **given})
        if not is_fitted:
            self.config = build_config(self._all_settings(), self.config.to_dict() | given)
        if missing == "keep":
            return recordings
        layout = self._layout(recordings)
        repaired = [apply_missing(r, missing, axis=0 if self._is_one(r, layout) else 1) for r in recordings]
        log_notes([new for new, old in zip(repaired, recordings, strict=True) if new is not old])
        return repaired

    def _layout(self, recordings: list[Recording]) -> str:
        asked = self.config.layout
        has_window = (self.facts["window"] if self.facts else self.config.window) is not None
        if asked and (asked == "series") != has_window and (has_window or self.facts):
            cause = "scores windows of a series" if has_window else "was trained on whole cycles"
            raise InputError(f"The layout cannot be {asked}, as the model {cause}; leave out --layout.")
        return asked or self.facts.get("layout") or ("series" if has_window else layouts.infer_layout(recordings))

    def _is_one(self, recording: Recording, layout: str) -> bool:
        fitted = self._preprocessing if self.facts else None
        return layout == "series" or layouts.is_one_cycle(recording, layout, fitted)

    @property
    def _preprocessing(self) -> Preprocessing:
        return Preprocessing(**self.facts["preprocessing"])

    def _fit(self, recordings: list[Recording], trainer: Trainer) -> HeldOut:
        layout, first = self._layout(recordings), recordings[0]
        window = (self.config.window or _DEFAULT_WINDOW) if layout == "series" else None
        if self.config.layout is None or window != self.config.window:
            size = f" of {window} steps" if window else ""
            log.info("Layout %s: %s%s. Choose another with --layout.", layout, layouts.MEANINGS[layout], size)
        stacks = []
        for recording in recordings:
            matched = match_channels(recording, first.channels)
            require_finite(matched)
            stacks.append(layouts.as_cycles(matched, self._is_one(recording, layout)))
            _require_channels(stacks[-1], stacks[0].shape[2], recording.name, f"{first.name} has")
        lengths = [window] if window else [stack.shape[1] for stack in stacks for _ in stack]
        preprocessing = Preprocessing.choose(self.config, lengths, stacks[0].shape[2])
        random = np.random.default_rng(self.seed)
        if window:
            starts, selected = training_windows(stacks, window, preprocessing, random, first.name)
        else:
            starts, selected = np.arange(len(lengths)), np.concatenate([preprocessing.select(s) for s in stacks])
            if len(starts) < FEWEST_CYCLES:
                raise InputError(
                    f"{first.name}: training needs at least {FEWEST_CYCLES} cycles, and there are {len(starts)} if "
                    f"{layouts.MEANINGS[layout]}; give more, choose another --layout, or set `window` for a series."
                )
        kept, held_out = split(starts, window, self._calibration_share(len(starts)), random)
        validation = split(starts[kept], window, _VALIDATION_SHARE, random) if len(kept) else Split(kept, kept)
        if len(kept) < 4 or not len(validation.kept):
            raise InputError(f"{first.name}: too little is left to train on; give more, or lower `calibration_share`.")
        has_channel_axis = self._is_one(first, layout) or first.values.ndim == 3
        item_shape = [] if window else [preprocessing.length or int(np.median(lengths))]
        self.facts = {
            "layout": layout,
            "window": window,
            "channels": first.channels and list(first.channels),
            "names_are_channels": has_channel_axis,
            "from_tables": bool(first.source or first.channels),
            "item_shape": item_shape + [preprocessing.channels] * (has_channel_axis and first.values.ndim > 1),
            "units": summarise([_by_channel(*pair) for pair in zip(recordings, stacks, strict=True)]),
            "preprocessing": dataclasses.asdict(preprocessing),
        }
        scaling, features, resolution = preprocessing.fit(selected[kept])
        self._keep({"scaling": scaling, "model": self._learn(Training(features, resolution, validation), trainer)})
        what = "overlapping windows in unbroken stretches" if window else "cycles drawn at random"
        scores = self._scores(self._whole(len(held_out), lambda rows: selected[held_out[rows]]))
        return HeldOut(scores, f"{len(held_out):,} {what} from the training data")

    def _calibration_share(self, examples: int) -> float:
        """A fifth, or up to a quarter where that reaches the false-alarm rate; less of plentiful data."""
        needed = math.ceil(1 / self.config.false_alarm_rate - 1) / examples
        usual = needed if 0.2 < needed <= _MOST_CALIBRATION_SHARE else min(0.2, 100 * needed)
        return self.config.calibration_share or usual

    def _cycles(self, recording: Recording) -> Cycles:
        """The recording's values, checked against what the model was trained on."""
        is_one = self._is_one(recording, self._layout([recording]))
        if recording.channels and (is_one or recording.values.ndim == 3) == self.facts["names_are_channels"]:
            recording = match_channels(recording, self.facts["channels"])
        require_finite(recording)
        cycles, window = layouts.as_cycles(recording, is_one), self.facts["window"]
        _require_channels(cycles, self._preprocessing.channels, recording.name, "the model takes")
        if window is None:
            self._preprocessing.require_length(cycles.shape[1], recording.name)
        elif len(recording) < window:
            raise InputError(f"{recording.name}: {len(recording)} steps do not fill a window of {window}; give more.")
        return cycles

    def _whole(self, length: int, select: Callable[[Indices], Inputs]) -> Items:
        preprocessing, scaling = self._preprocessing, self.params["scaling"]

        def fetch(rows: Indices) -> Batch:
            known = np.full(len(rows), preprocessing.dimension, np.int32)
            return Batch(preprocessing.normalise(scaling, select(rows)), known)

        return Items(length, fetch)

    def _items(self, cycles: Cycles, chosen: Indices | None = None) -> Items:
        """All of the cycles or steps, or the chosen ones."""
        preprocessing, window = self._preprocessing, self.facts["window"]
        items = np.arange(cycles.shape[1] if window else len(cycles)) if chosen is None else chosen
        if window is None:
            return self._whole(len(items), lambda rows: preprocessing.select(cycles[items[rows]]))
        whole = self._whole(len(items), lambda rows: preprocessing.select(cycles[0, window_steps(items[rows], window)]))
        return Items(
            len(items), lambda rows: whole.fetch(rows)._replace(known=preprocessing.known(items[rows], window))
        )

    def _map(self, kernel: Callable[[Batch], Any], items: Items) -> Any:
        return map_batches(kernel, items.fetch, items.length, _FEW if items.length <= _FEW else BATCH)

    def _scores(self, items: Items) -> Float[np.ndarray, " items"]:
        return self._map(functools.partial(self._kernel, self.params), items)

    def _features(self, items: Items) -> Features:
        return self._map(lambda batch: self._preprocessing.transform(self.params["scaling"], batch.inputs), items)

    def _count(self, recording: Recording) -> int:
        is_one_cycle = self.facts["window"] is None and self._is_one(recording, self._layout([recording]))
        return 1 if is_one_cycle else len(recording)

    def _score(self, recording: Recording) -> Float[np.ndarray, " items"]:
        cycles = self._cycles(recording)
        check_units(_by_channel(recording, cycles), self.facts["units"])
        return self._scores(self._items(cycles))

    def _explain(self, recording: Recording, index: int) -> Evidence:
        cycles, window = self._cycles(recording), self.facts["window"]
        item = self._items(cycles, np.array([index]))
        return describe(
            self._preprocessing,
            self.params["scaling"],
            self._features(item)[0],
            self._surprise(item)[0],
            first=max(0, index - window + 1) if window else 0,
            length=window or cycles.shape[1],
            names=self.facts["channels"] if self.facts["names_are_channels"] else None,
        )

    def _init_stream(self) -> Any:
        """For a series, the last window's steps and how many of them have arrived."""
        window = self.facts["window"]
        return (np.zeros((window, self._preprocessing.channels)), 0) if window else ()

    def _step(self, state: Any, item: Any, time: float | None) -> tuple[Any, float]:
        window, preprocessing = self.facts["window"], self._preprocessing
        given = Recording(np.atleast_1d(item), source="The item").values
        recording = Recording(given[None] if window else given, source="The item")
        require_finite(recording)
        cycles = layouts.as_cycles(recording, True)
        _require_channels(cycles, preprocessing.channels, recording.name, "the model takes")
        if window is None:
            preprocessing.require_length(cycles.shape[1], recording.name)
            return state, self._scores(self._items(cycles))[0]
        steps, arrived = np.concatenate([state[0][1:], cycles[0]]), min(int(state[1]) + 1, window)
        return (steps, arrived), self._scores(self._items(steps[None, -arrived:], np.array([arrived - 1])))[0]

    def _program(self, length: Any) -> Program:
        preprocessing, window, params = self._preprocessing, self.facts["window"], jax.device_get(self.params)

        def score(values: Array) -> Array:
            if window:
                steps = jnp.arange(values.shape[0])
                cycles = values.reshape(values.shape[0], -1)[window_steps(steps, window)]
                known = preprocessing.known(steps, window)
            else:
                cycles = values.reshape(*values.shape[:2], -1)
                known = jnp.full(values.shape[0], preprocessing.dimension)
            batch = Batch(preprocessing.normalise(params["scaling"], preprocessing.select(cycles)), known)
            return jnp.where(jnp.isfinite(cycles).all((1, 2)), self._kernel(params, batch), jnp.nan)

        shape = (length, *self.facts["item_shape"])
        return Program(score, {"series" if window else "cycles": jax.ShapeDtypeStruct(shape, np.float32)})


def _holds_tables(data: Any) -> bool:
    if isinstance(data, list | tuple):
        return any(map(_holds_tables, data))
    return isinstance(data, str | os.PathLike) or hasattr(data, "columns")


def _by_channel(recording: Recording, cycles: Cycles) -> Recording:
    return Recording(cycles.reshape(-1, cycles.shape[2]), source=recording.source, unit=recording.unit)


def _require_channels(cycles: Cycles, expected: int, name: str, whose: str) -> None:
    if cycles.shape[2] != expected:
        raise InputError(
            f"{name}: it has {cycles.shape[2]} channels, and {whose} {expected}; choose them with --columns, or "
            "check --layout."
        )
