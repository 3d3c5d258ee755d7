"""The `scalogram` detector: one score for each time step of a long signal."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax
import numpy as np
from jaxtyping import Float, PyTree
from typing_extensions import override

from forecastad_jax.data.channels import match_channels
from forecastad_jax.data.checks import check_units, require_finite, summarise
from forecastad_jax.data.reading import Data
from forecastad_jax.data.recording import Recording
from forecastad_jax.detectors.clocked import ClockedDetector, divide_at_gaps
from forecastad_jax.detectors.config import (
    Setting,
    choice,
    count,
    flag,
    fraction,
    network_dtype,
    number,
    training_settings,
)
from forecastad_jax.detectors.monitoring.clock import Clock, starts_of
from forecastad_jax.detectors.monitoring.layout import (
    Observation,
    ProfileLayout,
    Profiles,
    channel_labels,
    series_layout,
)
from forecastad_jax.detectors.parts import HeldOut
from forecastad_jax.detectors.precise import Precise, plain_row, precise
from forecastad_jax.detectors.scalogram.aspects import AspectScorer, with_neutral_values
from forecastad_jax.detectors.scalogram.autocorrelation import choose_window, find_period
from forecastad_jax.detectors.scalogram.batches import BatchFeeder
from forecastad_jax.detectors.scalogram.evidence import describe
from forecastad_jax.detectors.scalogram.fit_aspects import fit_aspects
from forecastad_jax.detectors.scalogram.fit_residual import fit_residual
from forecastad_jax.detectors.scalogram.residual import ResidualScorer
from forecastad_jax.detectors.scalogram.scorer import as_precise
from forecastad_jax.detectors.scalogram.warm_up import NO_WARM_UP, WarmUp, fit_warm_up
from forecastad_jax.detectors.scalogram.windows import Windows, split
from forecastad_jax.detectors.scorer import finite_scores
from forecastad_jax.errors import InputError
from forecastad_jax.evaluation.evidence import Evidence
from forecastad_jax.nn.scalogram import ScalogramAutoencoder
from forecastad_jax.training.loop import Schedule, Trainer
from forecastad_jax.training.sharding import Devices

log = logging.getLogger(__name__)

_CALIBRATION_WINDOWS = {"aspects": 8192, "residual": 1024}
_FEW_INDEPENDENT = 10  # held-out windows
_WILD = 100  # widths of a channel's usual range


@dataclass(frozen=True)
class ScalogramFacts:
    """What a fit learns besides arrays.

    Attributes:
        channels: The channels' names, if the training data had any.
        item_shape: The number of channels.
        units: The training data's unit and usual range, from `summarise`.
        window: The rows in a window.
        period: The signal's period in rows, if one was looked for and found.
        warm_up: The discount on a signal's first scores.
        clock: The steps of the training data's times, if it had any.
    """

    channels: tuple[str, ...] | None
    item_shape: tuple[int]
    units: dict[str, Any]
    window: int
    period: int | None
    warm_up: WarmUp
    clock: Clock | None = None


class Scalogram(ClockedDetector[ScalogramFacts]):
    """An autoencoder of wavelet pictures of a signal's windows, after Garcia et al. (2021).

    A point's score is the mean over the windows that cover it, and so uses up to a window of later samples. With
    `causal=True` it is the score of the window that ends there, which is what `step` always gives.
    """

    name = "scalogram"
    facts_type = ScalogramFacts
    settings: ClassVar[Mapping[str, Setting]] = {
        "anomaly_window_size": count(None),
        "overlap": count(8),
        "causal": flag(False),
        "scoring": choice("aspects", "residual"),
        "kernel_size": count(2),
        "num_kernels": count(16),
        "latent_size": count(16),
        "leaky_relu_alpha": number(0.3),
        "dtype": network_dtype(),
        "split": fraction(0.7),
        "test_batch_size": count(256),
        "random_state": count(None, minimum=0),
        **training_settings(epochs=12, batch_size=64, learning_rate=5e-3),
        "steps_per_epoch": count(50).or_none(),
        "early_stopping_patience": count(4),
    }
    presets: ClassVar[Mapping[str, Mapping[str, Any]]] = {
        "paper": {
            "anomaly_window_size": 512,
            "overlap": 1,
            "scoring": "residual",
            "num_kernels": 64,
            "latent_size": 100,
            "leaky_relu_alpha": 0.03,
            "split": 0.8,
            "test_batch_size": 128,
            "epochs": 30,
            "batch_size": 32,
            "learning_rate": 1e-3,
            "learning_rate_decay": "none",
            "steps_per_epoch": None,
            "early_stopping_patience": 10,
            "early_stopping_delta": 0.05,
        }
    }

    def __init__(self, preset: str | None = None, seed: int = 0, **overrides: Any) -> None:
        super().__init__(preset, seed, **overrides)
        if self.config.random_state is not None:  # TimeEval's name for the seed
            self.seed = self.config.random_state

    @override
    def read(self, data: Data, **options: Any) -> list[Recording]:
        """Each recording as (steps, channels)."""
        recordings = super().read(data, **{"kind": "table", **options})
        for recording in recordings:
            if recording.values.ndim > 2:
                raise InputError(
                    f"{recording.name}: a signal is (steps,) or (steps, channels), not {recording.values.shape}; pass "
                    "several signals as a list, and images to the forecastad detector."
                )
        return [replace(each, values=each.values.reshape(len(each), -1)) for each in recordings]

    @override
    def _fit(self, recordings: list[Recording], trainer: Trainer) -> HeldOut:
        names = next((recording.channels for recording in recordings if recording.channels), None)
        width = len(names) if names else recordings[0].values.shape[1]
        recordings = [_matched(recording, names, width) for recording in recordings]
        usual_range = summarise(recordings)
        window, period = self._choose_window([recording.values for recording in recordings])
        for recording in recordings:
            if not self.config.set_aside:
                _warn_of_wild_values(recording, usual_range, channel_labels(names, width))
            if len(recordings) > 1:  # of a single one, `split` names the greater length that it needs
                _require_window(recording, window)
        clock, stretches = divide_at_gaps(recordings, window)
        parts = split([stretch.values for stretch in stretches], window, self.config.split, recordings[0].name)

        scorer, schedule = self._scorer_for(window, width), Schedule.from_config(self.config)
        if isinstance(scorer, AspectScorer):
            stored = fit_aspects(scorer, parts, trainer, schedule)
        else:
            stored = fit_residual(scorer, parts, trainer, schedule)

        random = np.random.default_rng(self.seed)
        undiscounted = Devices.local().replicate(self._params_from(stored, NO_WARM_UP.discounts(window)))
        warm_up = fit_warm_up(BatchFeeder(scorer, undiscounted, stored["units"]), parts.stop, random)
        self._keep(stored, ScalogramFacts(names, (width,), usual_range, window, period, warm_up, clock))
        return self._held_out(parts.calibrate, random)

    def _choose_window(self, series: list[np.ndarray]) -> tuple[int, int | None]:
        """The window, and the period that it was chosen by."""
        asked = self.config.anomaly_window_size
        period = find_period(max(series, key=len)) if asked is None else None
        wanted = asked or choose_window(period, sum(map(len, series)), min(map(len, series)))
        multiple = self._scorer_for(wanted, series[0].shape[1]).window_multiple
        window = math.ceil(wanted / multiple) * multiple
        if asked is None:
            log.info("Window: %d rows (%s).", window, f"the period is {period}" if period else "no period found")
        elif window != asked:
            log.warning("anomaly_window_size %d is corrected to %d, the next multiple of %d.", asked, window, multiple)
        return window, period

    def _held_out(self, windows: Windows, random: np.random.Generator) -> HeldOut:
        drawn = windows.draw(_CALIBRATION_WINDOWS[self.config.scoring], random)
        independent = min(windows.rows // windows.size, len(drawn))
        basis = (
            f"{len(drawn):,} overlapping windows of the last {windows.rows:,} training rows, "
            f"worth about {independent:,} independent ones"
        )
        if independent < _FEW_INDEPENDENT:
            log.warning(
                "The threshold rests on %s, so it is uncertain: a margin keeps false alarms down, and costs faint "
                "faults. Train or calibrate on more normal data.",
                basis,
            )
        seen = np.full(len(drawn), windows.size)
        scores = self._feeder().score_windows(lambda indices: (windows[drawn[indices]], seen[indices]), len(drawn))
        return HeldOut(scores, basis)

    @property
    @override
    def _clock(self) -> Clock | None:
        return self._facts.clock

    @override
    def _scorer(self) -> AspectScorer | ResidualScorer:
        return self._scorer_for(self._facts.window, *self._facts.item_shape, self._clock)

    def _scorer_for(self, window: int, channels: int, clock: Clock | None = None) -> AspectScorer | ResidualScorer:
        config = self.config
        has_aspects = config.scoring == "aspects"
        architecture = config.kernel_size, config.num_kernels, config.latent_size, config.leaky_relu_alpha
        network = ScalogramAutoencoder(*architecture, linear_ends=has_aspects, dtype=config.dtype, parent=None)
        scorer = AspectScorer if has_aspects else ResidualScorer
        return scorer(network, window, channels, config.causal, config.overlap, config.test_batch_size, clock)

    @override
    def _scorer_params(self) -> PyTree:
        return self._params_from(self.params, self._facts.warm_up.discounts(self._facts.window))

    def _params_from(self, stored: Mapping[str, Any], discounts: Float[np.ndarray, " window"]) -> dict[str, Any]:
        """The stored params as the scorer takes them, all in float32."""
        if self.config.scoring == "residual":
            return {"weights": stored["device"], "units": {}, "warm_up": discounts}
        units = {"mean": precise(stored["units"]["mean"]), "deviation": precise(stored["units"]["deviation"]).high}
        normal = with_neutral_values(stored["device"]["normal"])
        return {**stored["device"], "normal": normal, "units": units, "warm_up": discounts}

    def _feeder(self) -> BatchFeeder:
        _, params = self._pure()
        return BatchFeeder(self._scorer(), params, self.params["units"])

    @override
    def _checked(self, recording: Recording) -> Recording:
        recording = _matched(recording, self._facts.channels, *self._facts.item_shape)
        _require_window(recording, self._facts.window)
        return recording

    @override
    def _score(self, recording: Recording) -> Float[np.ndarray, " steps"]:
        recording = self._checked(recording)
        check_units(recording, self._facts.units)
        return self._feeder().score(recording.values, self._stretches(recording))

    @override
    def _profile_layout(self) -> ProfileLayout:
        scorer, labels = self._scorer(), channel_labels(self._facts.channels, *self._facts.item_shape)
        return series_layout(
            scorer.window, labels, 1 if scorer.causal else scorer.stride, not scorer.causal, self._clock
        )

    @override
    def _profiles(self, recording: Recording) -> Profiles:
        return self._checked(recording).values

    @override
    def _profile(self, item: Any) -> Float[np.ndarray, " channels"]:
        row = self._item(item)
        return np.add(row.high, row.low, dtype=np.float64)

    @override
    def _observe(self, recording: Recording) -> tuple[Float[np.ndarray, " steps"], Observation]:
        recording = self._checked(recording)
        check_units(recording, self._facts.units)
        both = self._feeder().score_with_causal(recording.values, self._stretches(recording))
        scores, causal = map(finite_scores, both)
        return scores, Observation(causal, recording.values)

    @override
    def _explain(self, recording: Recording, index: int) -> Evidence:
        values, feeder = self._checked(recording).values, self._feeder()
        rows, inspection = feeder.worst_window(values, starts_of(self._clock, recording), index)
        labels = channel_labels(self._facts.channels, *self._facts.item_shape)
        return describe(feeder.scorer, inspection, values, labels, rows, self.threshold)

    @override
    def _item(self, item: Any) -> Precise:
        """One time step from a number, or from a sequence of them."""
        if plain := plain_row(item, *self._facts.item_shape):
            return plain
        try:
            row = np.ma.filled(np.ma.asarray(item, np.float64), np.nan)
        except (TypeError, ValueError) as error:
            raise InputError(f"`step` takes one number for each channel, not {item!r}.") from error
        if row.squeeze().ndim > 1:
            raise InputError(f"`step` takes one time step, not shape {row.shape}; score more with `decision_function`.")
        recording = Recording(row.reshape(1, -1), source="The item")
        return as_precise(_matched(recording, self._facts.channels, *self._facts.item_shape).values[0])

    @override
    def _signature(self, length: Any) -> dict[str, jax.ShapeDtypeStruct]:
        window = self._facts.window
        if not isinstance(length, int) or length < window:
            raise InputError(f"A scalogram model is exported for one length; pass --length, at least {window}.")
        return {"series": jax.ShapeDtypeStruct((length, *self._facts.item_shape), np.float32)}


def _matched(recording: Recording, names: Sequence[str] | None, width: int) -> Recording:
    """The recording with the model's channels in the model's order, and no value missing."""
    recording = match_channels(recording, names)
    if recording.values.shape[1:] != (width,):
        raise InputError(
            f"{recording.name}: it has {recording.values.shape[1]} channels, and the model expects {width}; give rows "
            "of time steps with one column for each channel."
        )
    require_finite(recording)
    return recording


def _require_window(recording: Recording, window: int) -> None:
    if len(recording) < window:
        raise InputError(
            f"{recording.name}: it has {len(recording)} rows, and at least {window} are needed, one window; give a "
            "longer series, or train with a lower `anomaly_window_size`."
        )


def _warn_of_wild_values(recording: Recording, usual_range: Mapping[str, Any], labels: Sequence[str]) -> None:
    """One sentinel such as -9999 in the training data would blunt its channel without a sign."""
    low, high = np.array(usual_range["low"]), np.array(usual_range["high"])
    beyond = np.maximum(recording.values.max(0) - high, low - recording.values.min(0))
    for channel in np.flatnonzero((high > low) & (beyond > _WILD * (high - low))):
        log.warning(
            "Warning: %s: %s has values far outside its usual range, which will be learned as normal and hide "
            "faults. If they are glitches, remove them and train again.",
            *(recording.name, labels[int(channel)]),
        )
