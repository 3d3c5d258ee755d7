"""The settings that every detector has, and what the monitor makes of them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from forecastad_jax.data.dates import DAY
from forecastad_jax.detectors.config import count, flag, fraction, number, positive
from forecastad_jax.detectors.monitoring.baseline import LONG

SETTINGS = {
    "false_alarm_rate": fraction(0.01),
    "false_events_per_day": positive(None),
    "threshold_margin": number(None, minimum=1.0),
    "set_aside": flag(True),
    "fault_duration": count(None),
}

_HOLD_ITEMS, _HOUR, _LONGEST_HOLD = 256, 3600.0, 10**6


@dataclass(frozen=True)
class Policy:
    """When to call an item a fault.

    Attributes:
        typical, threshold: The median of normal scores, and where alarms start.
        rate: The false-alarm rate.
        events_per_day: The budget of false events, if there is one.
        duration: The items for which a sudden change stays a fault; None chooses.
        gap: Faults with at most this many items between them are one event.
    """

    typical: float
    threshold: float
    rate: float
    events_per_day: float | None
    duration: int | None
    gap: int

    @classmethod
    def of(cls, config: Mapping[str, Any], typical: float, threshold: float, gap: int) -> Self:
        """That of a detector's settings."""
        rate, budget = config["false_alarm_rate"], config["false_events_per_day"]
        return cls(typical, threshold, rate, budget, config["fault_duration"], gap)

    def hold(self, window: int, interval: float) -> int:
        """The `duration`; by default 256 items, but at least an hour and at most a day.

        That is lengthened, until a baseline can learn from the windows that lie within the change.
        """
        items = _HOLD_ITEMS
        if interval > 0:
            hour, day = (math.ceil(min(seconds / interval, _LONGEST_HOLD)) for seconds in (_HOUR, DAY))
            items = min(max(items, hour), day)
        return self.duration or max(items, window + LONG)

    def levels(self, scores: Float[np.ndarray, " items"]) -> Float[np.ndarray, " items"]:
        """Scores on the baselines' scale: v = (score - typical) / (threshold - typical), and 1 + log v above 1."""
        width = max(self.threshold - self.typical, 1e-3 * abs(self.threshold), 1e-12)
        plain = 1 + (scores - self.threshold) / width
        levels = np.where(plain > 1, 1 + np.log(plain.clip(1)), plain.clip(-1)).astype(np.float32)
        return np.where(scores > self.threshold, np.maximum(levels, np.float32(1 + 1e-6)), levels)  # despite rounding
