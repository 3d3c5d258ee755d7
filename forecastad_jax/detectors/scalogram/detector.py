"""The `scalogram` detector: one score for each time step of a long signal."""

import dataclasses
import functools
import logging
import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from forecastad_jax.data.channels import match_channels
from forecastad_jax.data.checks import check_units, require_finite, summarise
from forecastad_jax.data.reading import Data
from forecastad_jax.data.recording import Recording
from forecastad_jax.detectors.base import Detector, HeldOut, Program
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
from forecastad_jax.detectors.scalogram import memory, program
from forecastad_jax.detectors.scalogram.aspects import Aspects
from forecastad_jax.detectors.scalogram.evidence import describe
from forecastad_jax.detectors.scalogram.method import Method, batch_size, inspect_windows, score_windows
from forecastad_jax.detectors.scalogram.residual import Residual
from forecastad_jax.detectors.scalogram.windows import Windows, covering_starts, mirrored, split, stride_for, to_points
from forecastad_jax.errors import InputError
from forecastad_jax.evaluation.evidence import Evidence
from forecastad_jax.nn.scalogram import ScalogramAutoencoder
from forecastad_jax.training.batching import map_batches
from forecastad_jax.training.loop import Schedule, Trainer

log = logging.getLogger(__name__)

_CALIBRATION_WINDOWS = {"aspects": 8192, "residual": 1024}
_WARM_UP_WINDOWS, _WARM_UP_LENGTHS = 32, 7
_FEW_INDEPENDENT = 10  # held-out windows
_WILD = 100  # widths of a channel's usual range


class Stream(NamedTuple):
    """The latest window of a live signal, of which the last `seen` points are real."""

    recent: Float[np.ndarray, "channels window"]
    seen: int


@functools.lru_cache(8)  # a method keeps its transform
def _method(scoring: str, window: int, network: ScalogramAutoencoder) -> Method:
    return (Aspects if scoring == "aspects" else Residual)(network, window)


class Scalogram(Detector):
    """An autoencoder of wavelet pictures of a signal's windows, after Garcia et al. (2021).

    A point's score is the mean over the windows that cover it, and so uses up to a window of later samples. With
    `causal=True` it is the score of the window that ends there, which is what `step` always gives.
    """

    name = "scalogram"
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

    def read(self, data: Data, **options: Any) -> list[Recording]:
        """Each recording as (steps, channels)."""
        recordings = super().read(data, **{"kind": "table", **options})
        for recording in recordings:
            if recording.values.ndim > 2:
                raise InputError(
                    f"{recording.name}: a signal is (steps,) or (steps, channels), not {recording.values.shape}; pass "
                    "several signals as a list, and images to the forecastad detector."
                )
        return [dataclasses.replace(each, values=each.values.reshape(len(each), -1)) for each in recordings]

    @property
    def _method(self) -> Method:
        return self._method_for(self.facts["window"])

    def _method_for(self, window: int) -> Method:
        config = self.config
        architecture = config.kernel_size, config.num_kernels, config.latent_size, config.leaky_relu_alpha
        network = ScalogramAutoencoder(*architecture, linear_ends=config.scoring == "aspects", dtype=config.dtype)
        return _method(config.scoring, window, network)

    def _fit(self, recordings: list[Recording], trainer: Trainer) -> HeldOut:
        names = next((recording.channels for recording in recordings if recording.channels), None)
        width = len(names) if names else recordings[0].values.shape[1]
        self.facts = {"channels": list(names) if names else None, "item_shape": [width]}
        recordings = [self._matched(recording) for recording in recordings]
        self.facts["units"] = summarise(recordings)
        self._choose_window([recording.values for recording in recordings])
        for recording in recordings:
            self._warn_of_wild_values(recording)
            if len(recordings) > 1:  # of a single one, `split` names the greater length that it needs
                self._require_window(recording)
        window = self.facts["window"]
        parts = split([each.values for each in recordings], window, self.config.split, recordings[0].name)

        self._keep(self._method.fit(parts, trainer, Schedule.from_config(self.config)))
        random = np.random.default_rng(self.seed)
        self.facts["warm_up"] = self._warm_up_discounts(parts.stopping[parts.stopping.draw(_WARM_UP_WINDOWS, random)])
        held_out = parts.calibration
        drawn = held_out.draw(_CALIBRATION_WINDOWS[self.config.scoring], random)
        independent = min(held_out.rows // window, len(drawn))
        basis = (
            f"{len(drawn):,} overlapping windows of the last {held_out.rows:,} training rows, "
            f"worth about {independent:,} independent ones"
        )
        if independent < _FEW_INDEPENDENT:
            log.warning(
                "The threshold rests on %s, so expect more false alarms than asked for. Train or calibrate on more "
                "normal data.",
                basis,
            )
        return HeldOut(self._score_windows(lambda indices: held_out[drawn[indices]], len(drawn)), basis)

    def _choose_window(self, series: list[np.ndarray]) -> None:
        asked, period = self.config.anomaly_window_size, None
        if asked is None:
            period = memory.find_period(max(series, key=len))
        wanted = asked or memory.choose_window(period, sum(map(len, series)), min(map(len, series)))
        multiple = self._method_for(wanted).window_multiple
        window = math.ceil(wanted / multiple) * multiple
        if asked is None:
            log.info("Window: %d rows (%s).", window, f"the period is {period}" if period else "no period found")
        elif window != asked:
            log.warning("anomaly_window_size %d is corrected to %d, the next multiple of %d.", asked, window, multiple)
        self.facts |= {"window": window, "period": period}

    def _warn_of_wild_values(self, recording: Recording) -> None:
        """One sentinel such as -9999 in the training data would blunt its channel without a sign."""
        low, high = (np.array(self.facts["units"][end]) for end in ("low", "high"))
        beyond = np.maximum(recording.values.max(0) - high, low - recording.values.min(0))
        for channel in np.flatnonzero((high > low) & (beyond > _WILD * (high - low))):
            log.warning(
                "Warning: %s: %s has values far outside its usual range, which will be learned as normal and hide "
                "faults. If they are glitches, remove them and train again.",
                *(recording.name, self._names[channel]),
            )

    def _warm_up_discounts(self, normal: Float[np.ndarray, "windows channels window"]) -> list[list[float]]:
        """A mirrored past can look odd by itself. For a few lengths seen, the factor that keeps normal starts quiet."""
        window = self.facts["window"]
        lengths = np.unique(np.geomspace(1, window - 1, _WARM_UP_LENGTHS).round().astype(int))
        trials = np.concatenate([normal, *(mirrored(normal[..., -seen:], window) for seen in lengths)])
        whole, *partial = self._score_windows(trials.__getitem__, len(trials)).reshape(-1, len(normal))
        factors = np.nan_to_num(np.median(whole) / np.maximum(np.max(partial, axis=1), 1e-30), nan=1).clip(1e-6, 1)
        return [lengths.tolist(), np.minimum(factors, np.append(factors[1:], 1)).tolist()]

    def _discount(self, seen: Int[np.ndarray, "*points"] | int) -> Float[np.ndarray, "*points"]:
        lengths, factors = self.facts["warm_up"]
        return np.array([*factors, 1.0])[np.searchsorted([*lengths, self.facts["window"]], seen, side="right") - 1]

    @property
    def _names(self) -> list[str]:
        (width,) = self.facts["item_shape"]
        return self.facts["channels"] or (["the signal"] if width == 1 else [f"channel {i}" for i in range(width)])

    def _matched(self, recording: Recording) -> Recording:
        """The recording with the model's channels in the model's order, and no value missing."""
        recording = match_channels(recording, self.facts["channels"])
        if list(recording.values.shape[1:]) != self.facts["item_shape"]:
            raise InputError(
                f"{recording.name}: it has {recording.values.shape[1]} channels, and the model expects "
                f"{self.facts['item_shape'][0]}; give rows of time steps with one column for each channel."
            )
        require_finite(recording)
        return recording

    def _require_window(self, recording: Recording) -> None:
        if len(recording) < self.facts["window"]:
            raise InputError(
                f"{recording.name}: it has {len(recording)} rows, and at least {self.facts['window']} are needed, one "
                "window; give a longer series, or train with a lower `anomaly_window_size`."
            )

    def _score_windows(
        self, fetch: Callable[[np.ndarray], np.ndarray], length: int, most: int | None = None
    ) -> Float[np.ndarray, " windows"]:
        """The scores of `length` raw windows, fetched by index."""
        method, units = self._method, self.params["units"]
        kernel = functools.partial(score_windows, method, self.params["device"], method.transform)
        size = batch_size(most or self.config.test_batch_size, self.facts["item_shape"][0], method.window)
        return map_batches(kernel, lambda indices: method.prepare(units, fetch(indices)), length, size)

    def _ending_at(
        self, windows: Windows, ends: Int[np.ndarray, " batch"]
    ) -> Float[np.ndarray, "batch channels window"]:
        """The windows whose last rows are `ends`, mirrored where they would begin before the signal."""
        batch = windows[np.maximum(ends + 1 - windows.size, 0)]
        for position in np.flatnonzero(ends + 1 < windows.size):
            batch[position] = mirrored(batch[position, :, : ends[position] + 1], windows.size)
        return batch

    def _score(self, recording: Recording) -> Float[np.ndarray, " steps"]:
        recording = self._matched(recording)
        self._require_window(recording)
        check_units(recording, self.facts["units"])
        steps, window = len(recording), self.facts["window"]
        windows = Windows([recording.values], window)
        if self.config.causal:
            scores = self._score_windows(functools.partial(self._ending_at, windows), steps).astype(np.float64)
            scores[:window] *= self._discount(np.arange(1, window + 1))
            return scores
        stride = stride_for(window, self.config.overlap)
        starts = covering_starts(steps, window, stride)
        scores = self._score_windows(lambda indices: windows[starts[indices]], len(starts))
        return to_points(scores, steps, window, stride)

    def _explain(self, recording: Recording, index: int) -> Evidence:
        recording = self._matched(recording)
        self._require_window(recording)
        method, windows = self._method, Windows([recording.values], self.facts["window"])
        ends = np.array([index])
        if not self.config.causal:
            stride = stride_for(method.window, self.config.overlap)
            ends = covering_starts(len(recording), method.window, stride) + method.window - 1
            ends = ends[(ends >= index) & (ends < index + method.window)]
            ends = ends[(ends + 1) % stride == 0] if len(ends) > 1 else ends  # the last window is the tail's alone
        scores = self._score_windows(lambda indices: self._ending_at(windows, ends[indices]), len(ends), most=1)
        end = int(ends[np.argmax(scores)])
        worst = method.prepare(self.params["units"], self._ending_at(windows, np.array([end])))
        inspection = inspect_windows(method, self.params["device"], method.transform, jax.device_put(worst))
        rows = range(max(end + 1 - method.window, 0), end + 1)
        threshold = float(self.threshold / self._discount(len(rows)))
        return describe(method, jax.device_get(inspection), recording.values, self._names, rows, threshold)

    def _program(self, length: Any) -> Program:
        method, shape = self._method, (length, *self.facts["item_shape"])
        if not isinstance(length, int) or length < method.window:
            raise InputError(f"A scalogram model is exported for one length; pass --length, at least {method.window}.")
        size = batch_size(self.config.test_batch_size, shape[1], method.window)
        score = functools.partial(program.windows_ending_at, method, jax.device_get(self.params), size)
        if self.config.causal:
            function = functools.partial(program.causal, score, self._discount(np.arange(1, method.window + 1)))
        else:
            stride = stride_for(method.window, self.config.overlap)
            function = functools.partial(program.covering, score, method.window, stride)
        return Program(function, {"series": jax.ShapeDtypeStruct(shape, np.float32)})

    def _init_stream(self) -> Stream:
        return Stream(np.zeros((*self.facts["item_shape"], self.facts["window"])), 0)

    def _step(self, state: Stream, item: Any, time: float | None) -> tuple[Stream, float]:
        window = self.facts["window"]
        recent = np.concatenate([state.recent[:, 1:], self._row(item).T], axis=1)
        seen = min(int(state.seen) + 1, window)
        (score,) = self._score_windows(lambda _: mirrored(recent[None, :, -seen:], window), 1, most=1)
        return Stream(recent, seen), float(score * self._discount(seen))

    def _row(self, item: Any) -> Float[np.ndarray, "1 channels"]:
        """One time step from a number, a sequence, or values by channel name (a dict or a row of a DataFrame)."""
        names = None
        if hasattr(item, "keys") and self.facts["channels"]:
            names, item = tuple(self.facts["channels"]), [item.get(name, np.nan) for name in self.facts["channels"]]
        try:
            row = np.ma.filled(np.ma.asarray(item, np.float64), np.nan)
        except (TypeError, ValueError) as error:
            raise InputError(f"`step` takes one number for each channel, not {item!r}.") from error
        if row.squeeze().ndim > 1:
            raise InputError(f"`step` takes one time step, not shape {row.shape}; score more with `decision_function`.")
        return self._matched(Recording(row.reshape(1, -1), source="The item", channels=names)).values
