"""Split-conformal p-values and alarms, from the scores of held-out normal data."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from forecastad_jax.errors import InputError


@dataclass(frozen=True, eq=False)
class Calibration:
    """Scores of normal data that took no part in fitting or early stopping.

    The false-alarm rate holds for data exchangeable with them; `basis` says what was held out.
    """

    scores: Float[np.ndarray, " held_out"]
    basis: str

    def __post_init__(self) -> None:
        scores = np.sort(np.asarray(self.scores, np.float64).ravel())
        if not scores.size or not np.isfinite(scores).all():
            raise InputError("Calibration needs at least one score, and every score finite.")
        object.__setattr__(self, "scores", scores)

    @property
    def lowest_rate(self) -> float:
        """The lowest false-alarm rate that this many scores can promise."""
        return 1 / (len(self.scores) + 1)

    def p_values(self, scores: Float[np.ndarray, "*items"] | float) -> Float[np.ndarray, "*items"]:
        """(1 + held-out scores at least as high) / (1 + their number)."""
        return (1 + len(self.scores) - np.searchsorted(self.scores, scores)) / (1 + len(self.scores))

    def threshold(self, rate: float) -> float:
        """The score above which p is at most `rate`, or at most `lowest_rate` where that is higher."""
        allowed = math.floor(rate * (len(self.scores) + 1) + 1e-9)
        return float(self.scores[-min(max(allowed, 1), len(self.scores))])

    def alarms(self, scores: Float[np.ndarray, "*items"] | float, rate: float) -> Bool[np.ndarray, "*items"]:
        """Which scores raise an alarm."""
        return np.asarray(scores) > self.threshold(rate)

    def to_json(self) -> dict[str, Any]:
        """The form that a saved model stores."""
        return {"basis": self.basis, "scores": self.scores.tolist()}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Calibration":
        """The inverse of `to_json`."""
        return cls(np.asarray(stored["scores"]), stored["basis"])
