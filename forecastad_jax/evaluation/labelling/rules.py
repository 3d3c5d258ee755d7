"""From measures to labels, each with its reason."""

import logging
import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from forecastad_jax.errors import InputError
from forecastad_jax.evaluation.labelling.days import Day
from forecastad_jax.evaluation.labelling.limits import Limits
from forecastad_jax.evaluation.labelling.measures import MEASURES, measure_middle
from forecastad_jax.evaluation.labelling.phases import Levels, find_phases, robust_spread, trends

log = logging.getLogger(__name__)

_FEWEST_FRAMES = 10
_EDGE_SPREADS = 6
_FINDINGS = {
    "r1": "R1: change since the previous frame",
    "r2": "R2: difference from the day's mean",
    "r3": "R3: difference from the day's templates",
    "r4_horizontal": "R4: horizontal edge",
    "r4_vertical": "R4: vertical edges",
}


def label_days(days: Sequence[Day], limits: Limits | None = None) -> pd.DataFrame:
    """A row for each frame, indexed by `Day.rows`.

    The columns are `day`, `phase`, `label` (1, 0, or NaN where the rules do not say), `reason`, and what was measured.
    """
    limits = limits or Limits()
    table, levels = survey(days, limits)
    table[["trend", *MEASURES]] = np.nan
    for day in days:
        means, phases = (table.loc[day.rows, name].to_numpy() for name in ("mean", "phase"))
        if (middle := phases == "middle").any():
            table.loc[day.rows[middle], list(MEASURES)] = measure_middle(day.where(middle).frames())
        if phases[0]:
            table.loc[day.rows, "trend"] = trends(means)
    _judge_ramps(table, levels.jitter if limits.trend is None else limits.trend)
    _judge_middle(table, limits)
    return table


def survey(days: Sequence[Day], limits: Limits) -> tuple[pd.DataFrame, Levels]:
    """Each frame's phase and mean. The frames of a broken day have no phase, and a reason."""
    means = [day.frames().mean(axis=(1, 2), dtype=np.float64) for day in days]
    fewest = max(_FEWEST_FRAMES, math.ceil(limits.short_day * np.median([len(day) for day in days])))
    whole = [day for day in means if len(day) >= fewest]
    if not whole:
        raise InputError(f"No day has {_FEWEST_FRAMES} frames; give whole days, and check their times (--time-unit).")
    levels = Levels.of(whole)
    if not levels.has_ramps:
        log.warning("The days neither begin nor end cold, so every frame is taken to be in the middle phase.")
    least, parts = levels.cold + limits.cold_day * (levels.plateau - levels.cold), []
    for day, mean in zip(days, means, strict=True):
        part = pd.DataFrame({"day": day.name, "phase": "", "label": np.nan, "reason": "", "mean": mean}, day.rows)
        if len(day) < fewest:
            part["reason"] = f"short day: {len(day)} frames, fewer than {fewest}"
        elif levels.has_ramps and (warmest := np.quantile(mean, 0.9)) < least:
            part["reason"] = f"cold day: the mean reaches {warmest:.4g}, not {least:.4g}"
        else:
            part["phase"] = find_phases(day.times, mean, levels)
        if reason := part["reason"].iloc[0]:
            log.warning("Dropped %s, a %s.", day.name, reason)
        parts.append(part)
    return pd.concat(parts).sort_index(), levels


def _judge_ramps(table: pd.DataFrame, least: float) -> None:
    """Warming at the start and cooling at the end are normal, and the contrary is anomalous."""
    for phase, sign in (("start", 1), ("end", -1)):
        changes = table.loc[table["phase"] == phase, "trend"]
        table.loc[changes.index, "label"] = np.select([sign * changes > least, sign * changes < -least], [0, 1], np.nan)
        table.loc[changes.index, "reason"] = [
            f"no trend: the mean changes by {trend:+.3g}, within {least:.3g}"
            if abs(trend) <= least
            else f"{'trend' if sign * trend > 0 else 'contrary trend'}: the mean changes by {trend:+.3g} at the {phase}"
            for trend in changes
        ]


def _judge_middle(table: pd.DataFrame, limits: Limits) -> None:
    middle = table[table["phase"] == "middle"]
    if middle.empty:
        raise InputError("No day has a middle phase of steady temperature; give whole days of a solar receiver.")
    found: dict[int, list[str]] = {}
    for name, finding in _FINDINGS.items():
        values = middle[name]
        if name.startswith("r4"):
            limit = getattr(limits, name)
            limit = values.median() + _EDGE_SPREADS * robust_spread(values.to_numpy()) if limit is None else limit
        else:
            limit = np.percentile(values, getattr(limits, f"{name}_percentile"))
        side, marked = ("below", values[values < limit]) if name == "r2" else ("above", values[values > limit])
        log.info("%s %s %.4g marks %d of %d frames.", finding, side, limit, len(marked), len(values))
        for row, value in marked.items():
            found.setdefault(row, []).append(f"{finding} {value:.4g}, {side} {limit:.4g}")
    table.loc[middle.index, "label"] = middle.index.isin(found).astype(float)
    table.loc[middle.index, "reason"] = [" | ".join(found.get(row, ["no rule applies"])) for row in middle.index]


def rules_in(reasons: pd.Series) -> pd.Series:
    """The names of the rules in each reason, such as "R2 + R4"."""
    return reasons.map(lambda reason: " + ".join(dict.fromkeys(part.split(":")[0] for part in reason.split(" | "))))
