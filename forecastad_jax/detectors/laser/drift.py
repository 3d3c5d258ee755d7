"""A control chart over successive workpieces, for degradation too slow to alarm on any one of them."""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float
from scipy.signal import lfilter
from scipy.stats import t as student

from forecastad_jax.detectors.laser.movements import VIEWS
from forecastad_jax.evaluation.evidence import Evidence, Plot

_WEIGHT = 0.2  # of the newest workpiece
_FALSE_WARNINGS = 0.002  # a workpiece, if normal levels were Gaussian and independent
_MOST_FROM_ONE = 0.45  # of the limit: a warning takes three bad workpieces in a row, or more that are less bad


@dataclass(frozen=True, eq=False)
class DriftChart:
    """An exponentially weighted moving average (EWMA) of each workpiece's mean surprise.

    Attributes:
        levels: Each workpiece's mean surprise in each view, in standard deviations of held-out normal workpieces.
        smoothed: Their moving average.
        limit: A moving average above this is a warning. It is wider when few workpieces were held out.
    """

    levels: Float[np.ndarray, "workpieces views"]
    smoothed: Float[np.ndarray, "workpieces views"]
    limit: float

    @property
    def warnings(self) -> Bool[np.ndarray, " workpieces"]:
        """Whether the chart is above its limit at each workpiece."""
        return self.smoothed.max(axis=1) > self.limit

    @property
    def first_warning(self) -> int | None:
        """The position of the first workpiece with a warning."""
        return int(self.warnings.argmax()) if self.warnings.any() else None

    def evidence(self) -> Evidence:
        """The chart, as a section for a report."""
        order, first = np.arange(len(self.levels)), self.first_warning
        series = {view: (order, values) for view, values in zip(VIEWS, self.smoothed.T, strict=False)}
        series["warning limit"] = order, np.full(len(order), self.limit)
        stretch = None if first is None else (float(first), float(order[self.warnings][-1]))
        plot = Plot("Drift chart", series, "workpiece", "mean surprise (standard deviations)", highlight=stretch)
        if first is None:
            return Evidence(f"No drift over {len(order)} workpieces.", (plot,))
        view = VIEWS[self.smoothed[first].argmax()]
        summary = f"Drift warning from workpiece {first} (counted from 0): the {view} is growing less likely."
        return Evidence(summary, (plot,), {"first_warning": first, "view": view})


def drift_chart(
    means: Float[np.ndarray, "workpieces views"], normal: Float[np.ndarray, "held_out views"]
) -> DriftChart:
    """Chart mean surprises against those of held-out normal workpieces. NaN (no spot at all) counts as very bad."""
    count, views = normal.shape
    spread = np.maximum(normal.std(axis=0, ddof=1, keepdims=True), 1e-3)
    levels = np.nan_to_num((means - normal.mean(axis=0, keepdims=True)) / spread, nan=np.inf)
    limit = student.isf(_FALSE_WARNINGS / views, count - 1) * math.sqrt(_WEIGHT / (2 - _WEIGHT) + 1 / count)
    most = _MOST_FROM_ONE * limit / _WEIGHT
    return DriftChart(levels, lfilter([_WEIGHT], [1, _WEIGHT - 1], levels.clip(-most, most), axis=0), float(limit))
