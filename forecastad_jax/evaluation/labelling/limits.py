"""The settings of the labelling rules."""

import math
from dataclasses import dataclass, field, fields
from typing import Any

from forecastad_jax.data.options import flag
from forecastad_jax.errors import InputError


def _limit(default: float | None, most: float, meaning: str) -> Any:
    return field(default=default, metadata={"most": most, "help": meaning})


@dataclass(frozen=True)
class Limits:
    """Where the rules draw their lines. The percentiles are the paper's; None takes a limit from the data."""

    short_day: float = _limit(0.25, 1, "drop a day with less than this share of the usual number of frames")
    cold_day: float = _limit(0.5, 1, "drop a day that stays below this share of the usual rise in temperature")
    trend: float | None = _limit(None, math.inf, "the least change in mean temperature between frames that is a trend")
    r1_percentile: float = _limit(99.9, 100, "R1 marks changes above this percentile")
    r2_percentile: float = _limit(1.0, 100, "R2 marks mean temperatures below this percentile")
    r3_percentile: float = _limit(99.9, 100, "R3 marks differences above this percentile")
    r4_horizontal: float | None = _limit(None, math.inf, "R4 marks a horizontal score above this")
    r4_vertical: float | None = _limit(None, math.inf, "R4 marks a vertical score above this")

    def __post_init__(self) -> None:
        for limit in fields(self):
            value, most = getattr(self, limit.name), limit.metadata["most"]
            if value is not None and not 0 <= value <= most:
                raise InputError(f"{flag(limit.name)} must lie between 0 and {most:g}, not {value}.")
