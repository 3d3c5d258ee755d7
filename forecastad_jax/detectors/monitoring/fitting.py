"""A fit that can be trusted: without the items that do not belong, and with an honest threshold."""

import itertools
import logging
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float

from forecastad_jax.data.recording import Recording, select
from forecastad_jax.detectors.monitoring import cleaning, margin
from forecastad_jax.detectors.monitoring.clock import starts_of
from forecastad_jax.detectors.monitoring.fences import GROSS, Findings, Misfit, merged
from forecastad_jax.detectors.monitoring.layout import Observation, ProfileLayout, Profiles
from forecastad_jax.detectors.monitoring.reference import Reference, fit_reference
from forecastad_jax.detectors.monitoring.sampling import JoinedProfiles
from forecastad_jax.detectors.monitoring.signs import standardise
from forecastad_jax.detectors.parts import HeldOut
from forecastad_jax.errors import InputError
from forecastad_jax.evaluation.events import stretches
from forecastad_jax.training.loop import Trainer

log = logging.getLogger(__name__)

_REFITS = 2
_HARMFUL_SHARE = 0.0025  # fewer misfits cannot move a threshold far, and are worth a refit only if one is gross
_MOST_NAMED = 12

Mask = Bool[np.ndarray, " items"]


class Learner(Protocol):
    """The hooks of a `Detector` that a fit goes through."""

    def _fit_without(self, recordings: list[Recording], left_out: list[Mask] | None, trainer: Trainer) -> HeldOut: ...

    def _profile_layout(self) -> ProfileLayout: ...

    def _count(self, recording: Recording) -> int: ...

    def _profiles(self, recording: Recording) -> Profiles: ...

    def _observe(self, recording: Recording) -> tuple[Float[np.ndarray, " items"], Observation]: ...


@dataclass(frozen=True)
class SetAside:
    """Training items `first` to `last` of a recording, both included, and why the fit left them out."""

    source: str
    first: int
    last: int
    reason: str


class Outcome(NamedTuple):
    """What a fit leaves beside the detector's own params. The held-out scores have their `margin` already."""

    held_out: HeldOut
    margin: float
    reference: Reference
    set_aside: list[SetAside]


def fit_normal(model: Learner, recordings: list[Recording], trainer: Trainer, config: Mapping[str, Any]) -> Outcome:
    """Fit, then look for misfits and fit again without them, twice at most."""
    held_out = model._fit_without(recordings, None, trainer)
    data = _TrainingItems(model, recordings)
    misfits: list[Misfit] = []
    for attempt in range(1, 1 + _REFITS * config["set_aside"]):
        findings = data.find_misfits(held_out, misfits)
        if attempt == 1 and findings.recurring:
            log.info("Unusual, but recurring, and so learned as normal: %s", data.name(findings.recurring))
        if not data.are_harmful(findings.misfits, misfits):
            break
        wider = merged(misfits + findings.misfits, data.layout.window)
        try:
            held_out = model._fit_without(data.recordings, data.masks(wider), replace(trainer, attempt=attempt))
        except InputError as error:
            log.warning(
                "Warning: some training data does not look normal, but too little would be left without it (%s), so "
                "the model has learned it and may miss such faults: %s",
                *(error, data.name(wider)),
            )
            break
        data, misfits = _TrainingItems(model, data.recordings, data.sources), wider
    if misfits:
        log.warning(
            "Warning: %.2g%% of the training data does not look normal, and is left out of the model and its "
            "threshold: %s If it is normal, `update` the model with it, or train with the setting set_aside=False.",
            *(100 * data.mask(misfits).mean(), data.name(misfits)),
        )

    sample = [profiles for _, profiles in data.profiles().sample(~data.mask(misfits))]
    reference = fit_reference(sample, data.layout, usual_interval(data.recordings, np.diff(data.starts)))
    rows = standardise(reference.units, np.concatenate(sample))
    rate, is_steep = config["false_alarm_rate"], data.layout.is_steep
    stretch = config["threshold_margin"] or margin.choose_margin(held_out.scores, rows, rate, is_steep)
    held_out = held_out._replace(scores=margin.stretched(held_out.scores, stretch))
    return Outcome(held_out, stretch, reference, data.by_recording(misfits))


def without(recordings: list[Recording], left_out: Sequence[Mask], window: int) -> list[Recording]:
    """The recordings less some items. A series falls into pieces, so that no window spans what is missing."""
    kept = []
    for recording, mask in zip(recordings, left_out, strict=True):
        if not mask.any():
            kept.append(recording)
        elif window > 1:
            kept += [recording[first : last + 1] for first, last in stretches(~mask) if last - first + 1 >= window]
        elif not mask.all():
            kept.append(select(recording, np.flatnonzero(~mask)))
    if not kept:
        raise InputError("no stretch of a whole window remains")
    return kept


def usual_interval(recordings: Sequence[Recording], counts: Iterable[int]) -> float:
    """The median seconds from one scored item to the next, or NaN."""
    gaps = np.diff(_known_times(recordings, counts))
    return float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else math.nan


def _known_times(recordings: Sequence[Recording], counts: Iterable[int]) -> Float[np.ndarray, " timed"]:
    timed = [each.times[:count] for each, count in zip(recordings, counts, strict=True) if each.times is not None]
    return np.concatenate([np.zeros(0), *timed])


class _TrainingItems:
    """The items of the training data under one index, as the model that was fitted last sees them."""

    def __init__(self, model: Learner, recordings: list[Recording], sources: list[str] | None = None) -> None:
        self._model, self.layout = model, model._profile_layout()
        sources = sources or [each.source or f"recording {number}" for number, each in enumerate(recordings)]
        whole = [number for number, each in enumerate(recordings) if len(each) >= self.layout.window]
        self.recordings, self.sources = [recordings[number] for number in whole], [sources[number] for number in whole]
        self.starts = np.cumsum([0, *map(model._count, self.recordings)])
        self._profiles: JoinedProfiles | None = None

    def profiles(self) -> JoinedProfiles:
        if self._profiles is None:
            self._profiles = self._joined(map(self._model._profiles, self.recordings))
        return self._profiles

    def _joined(self, profiles: Iterable[Profiles]) -> JoinedProfiles:
        """A series is divided at its gaps, so that no sign looks across one."""
        parts: list[Profiles] = []
        for recording, whole in zip(self.recordings, profiles, strict=True):
            gaps = starts_of(self.layout.clock, recording)[1:]
            parts += np.split(whole[:], gaps) if len(gaps) else [whole]
        return JoinedProfiles(parts)

    def mask(self, misfits: Sequence[Misfit]) -> Mask:
        mask = np.zeros(self.starts[-1], bool)
        for misfit in misfits:
            mask[misfit.first : misfit.last + 1] = True
        return mask

    def masks(self, misfits: Sequence[Misfit]) -> list[Mask]:
        return np.split(self.mask(misfits), self.starts[1:-1])

    def find_misfits(self, held_out: HeldOut, left_out: list[Misfit]) -> Findings:
        if held_out.is_every_item:
            scores = np.full(self.starts[-1], np.median(held_out.scores))
            scores[~self.mask(left_out)] = held_out.scores
        else:
            seen = [self._model._observe(recording)[1] for recording in self.recordings]
            scores = np.concatenate([each.scores for each in seen]) if seen[1:] else seen[0].scores
            self._profiles = self._joined(each.profiles for each in seen)
        return cleaning.find_misfits(scores, self.profiles(), self._clock(), self.layout, held_out.fence)

    def _clock(self) -> Float[np.ndarray, " items"]:
        """The items' times, if all have one and they are in order; else their positions."""
        times = _known_times(self.recordings, np.diff(self.starts))
        is_ordered = len(times) == self.starts[-1] and times[-1] > times[0] and (np.diff(times) >= 0).all()
        return times if is_ordered else np.arange(self.starts[-1], dtype=np.float64)

    def are_harmful(self, found: list[Misfit], known: list[Misfit]) -> bool:
        """Whether those that are not known yet are many, or gross."""
        is_known = self.mask(known)
        new = [misfit for misfit in found if not is_known[misfit.first : misfit.last + 1].any()]
        return (self.mask(found) & ~is_known).mean() >= _HARMFUL_SHARE or any(each.excess > GROSS for each in new)

    def by_recording(self, misfits: Sequence[Misfit]) -> list[SetAside]:
        rows = []
        for misfit in misfits:
            earliest, latest = np.searchsorted(self.starts, [misfit.first, misfit.last], "right") - 1
            for number in range(earliest, latest + 1):
                start, end = self.starts[number : number + 2].tolist()
                first, last = max(misfit.first, start) - start, min(misfit.last, end - 1) - start
                rows.append(SetAside(self.sources[number], first, last, misfit.reason))
        return rows

    def name(self, misfits: list[Misfit]) -> str:
        """The first few of them in words."""
        noun, rows = self.layout.noun, self.by_recording(merged(misfits, self.layout.window))

        def place(row: SetAside) -> str:
            if self.starts[-1] == len(self.sources):  # each recording is one item
                return row.source
            items = f"{noun} {row.first}" if row.first == row.last else f"{noun}s {row.first} to {row.last}"
            source = "" if self.sources == ["recording 0"] else f" of {row.source}"
            return items + source

        more = f", and {len(rows) - _MOST_NAMED} more stretches" if len(rows) > _MOST_NAMED else ""
        groups = itertools.groupby(rows[:_MOST_NAMED], key=lambda row: row.reason)
        return "; ".join(f"{', '.join(map(place, group))} ({reason})" for reason, group in groups) + f"{more}."
