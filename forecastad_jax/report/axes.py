"""Axes: where a value falls between 0 and 1, and the ticks to draw."""

import math
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib import dates, ticker

from forecastad_jax.evaluation.score_file import are_dates

_OFF_SCALE = 1e29


class Axis(NamedTuple):
    """`place` maps values to fractions of the axis; `ticks` are (fraction, text)."""

    place: Callable[[Any], Any]
    ticks: list[tuple[float, str]]
    label: str = ""


def number(value: float, digits: int = 4) -> str:
    """A number as a person would write it."""
    if abs(value) >= _OFF_SCALE:
        return "off scale"
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e9 else f"{value + 0.0:.{digits}g}"


def extent(values: Any, margin: float = 0.0) -> tuple[float, float]:
    """A range of some width that holds the finite values."""
    finite = np.asarray(values, np.float64)[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 1.0)
    if high - low <= 1e-12 * abs(high):
        return low - (abs(low) * 0.01 or 1.0), high + (abs(high) * 0.01 or 1.0)
    return low - margin * (high - low), high + margin * (high - low)


def _between(low: float, high: float) -> Callable[[Any], Any]:
    return lambda values: (np.asarray(values, np.float64) - low) / (high - low)


def linear(low: float, high: float, label: str = "", count: int = 5, whole: bool = False) -> Axis:
    """Evenly spaced round numbers."""
    values = np.asarray(ticker.MaxNLocator(count, steps=[1, 2, 5, 10], integer=whole).tick_values(low, high))
    step, place = values[1] - values[0], _between(low, high)
    digits = max(4, 2 + math.ceil(math.log10(max(abs(low), abs(high)) / step)))
    shown = [0.0 if abs(value) < step * 1e-6 else value for value in values if low <= value <= high]
    return Axis(place, [(float(place(value)), number(value, digits)) for value in shown], label)


def clock(low: float, high: float, count: int) -> Axis:
    """Dates and times in UTC, or plain seconds where the times are not dates."""
    if not are_dates(np.array([low, high])):
        return linear(low, high, "time (s)", count)
    start, end = (datetime.fromtimestamp(seconds, UTC) for seconds in (low, high))
    if high - low < 5:
        origin = math.floor(low)
        axis = linear(low - origin, high - origin, f"seconds after {start:%Y-%m-%d %H:%M:%S} UTC", count)
        return axis._replace(place=_between(low, high))
    locator = dates.AutoDateLocator(UTC, minticks=3, maxticks=max(count, 8))
    days = np.asarray(locator.tick_values(start, end))
    texts = dates.ConciseDateFormatter(locator, UTC, zero_formats=["", "%Y", "%b", "%b %d", "%H:%M", "%H:%M"])
    place = _between(low, high)
    fractions = place([day.timestamp() for day in dates.num2date(days, UTC)])
    ticks = [(float(at), text) for at, text in zip(fractions, texts.format_ticks(days), strict=True) if 0 <= at <= 1]
    return Axis(place, ticks, f"time (UTC), from {start:%Y-%m-%d %H:%M}")


def sessions(starts: Float[np.ndarray, " sessions"], ends: Float[np.ndarray, " sessions"]) -> Axis:
    """Time with the pauses between sessions, such as nights, cut to a sliver. A tick marks where each starts."""
    lengths = ends - starts
    sliver = 0.015 * lengths.sum() / math.sqrt(len(starts) / 3)
    rights = np.cumsum(lengths + sliver)
    fractions = np.stack([rights - lengths, rights], 1).ravel() / (rights[-1] + sliver)
    moments = np.stack([starts, ends], 1).ravel()
    ticks: list[tuple[float, str]] = []
    for at, start in zip(fractions[::2], starts, strict=True):
        if at < 0.97 and (not ticks or at - ticks[-1][0] > 0.1):
            ticks.append((float(at), f"{datetime.fromtimestamp(start, UTC):%b %d %H:%M}"))
    return Axis(lambda values: np.interp(values, moments, fractions), ticks, "time (UTC), with pauses left out")


def score_axis(scores: Float[np.ndarray, " items"], typical: float, threshold: float, count: int = 5) -> Axis:
    """Linear, unless a few huge scores would flatten the rest: then logarithmic far from the typical score."""
    low, high = extent(np.append(scores[scores < _OFF_SCALE], threshold if threshold < _OFF_SCALE else typical))
    unit = abs(threshold - typical)
    if not 0 < 12 * unit < high - low:
        axis = linear(*extent([low, high], 0.06), "score", count)
        return axis._replace(place=lambda values: np.clip(axis.place(values), 0, 1))

    def squash(values: Any) -> Any:
        return np.arcsinh((np.asarray(values, np.float64) - typical) / unit)

    ends = extent(squash([low, high]), 0.05)
    between, ticks = _between(*ends), {}
    for at in np.linspace(squash(low), squash(high), count + 1):
        value = round(typical + unit * math.sinh(at), -math.floor(math.log10(unit * math.cosh(at))))
        if 0 <= (fraction := float(between(squash(value)))) <= 1:
            ticks[fraction] = f"{value:.0e}" if abs(value) >= 1e6 > abs(typical) else number(value, 7)
    return Axis(lambda values: np.clip(between(squash(values)), 0, 1), list(ticks.items()), "score (compressed)")
