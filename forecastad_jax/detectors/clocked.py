"""What the detectors that score a series by its windows do about its times."""

import logging
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import PyTree
from typing_extensions import override

from forecastad_jax.data.recording import Recording
from forecastad_jax.detectors.base import Detector
from forecastad_jax.detectors.method import Facts
from forecastad_jax.detectors.monitoring import pace
from forecastad_jax.detectors.monitoring.clock import Clock, Starts, learn_clock, starts_of, whole_stretches
from forecastad_jax.detectors.monitoring.layout import Instrument

log = logging.getLogger(__name__)


class ClockedDetector(Detector[Facts]):
    """Warns of another sampling rate, in a recording and in a stream, and has the monitor check the clock."""

    @property
    @abstractmethod
    def _clock(self) -> Clock | None:
        """None for a model that ignores times."""

    def _stretches(self, recording: Recording) -> Starts:
        """Where the stretches of a recording that is to be scored begin."""
        if self._clock:
            pace.warn_of_other_rate(self._clock, recording)
        return starts_of(self._clock, recording)

    @override
    def _instrument(self) -> Instrument | None:
        layout = self._profile_layout()
        return pace.ClockCheck(self._clock, layout.window, layout.stride) if self._clock else None

    @override
    def _init_stream(self) -> PyTree:
        state = super()._init_stream()
        return (state, pace.Pace.start()) if self._clock else state

    @override
    def _step(self, state: PyTree, item: Any, time: float | None) -> tuple[PyTree, float]:
        if not self._clock:
            return super()._step(state, item, time)
        (inner, score), before = super()._step(state[0], item, time), state[1]
        after, _ = pace.follow(self._clock, before, np.array([time], np.float64))
        if np.isnan(before.other) and not np.isnan(after.other):
            pace.warn(self._clock, float(after.other), "The stream")
        return (inner, after), score


def divide_at_gaps(recordings: Sequence[Recording], window: int) -> tuple[Clock | None, list[Recording]]:
    """The clock of training data, and the stretches to take windows from."""
    clock = learn_clock(recordings, window)
    if clock is None:
        return None, list(recordings)
    for recording in recordings:
        pace.warn_of_other_rate(clock, recording)
    stretches = whole_stretches(clock, recordings, window)
    log.info(
        "Rows are %.5g s apart, and no window spans a gap of over %.3g s. %d rows between gaps fill no window.",
        *(clock.interval, clock.longest, sum(map(len, recordings)) - sum(map(len, stretches))),
    )
    return clock, stretches
