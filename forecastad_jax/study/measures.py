"""The paper's figures for one run, as rows of `month`, `rule`, `test`, `metric` and `value`."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from forecastad_jax.evaluation.metrics import measure
from forecastad_jax.evaluation.thresholds import best
from forecastad_jax.study.plan import TEST_SETUPS, TRAINING_SETUPS
from forecastad_jax.study.split import Split

RULES = {"f1": "F1 rule", "gmean": "G-mean rule"}
OVERALL = "overall"


def measure_run(
    table: str, training: str, split: Split, scores: Callable[[str], Float[np.ndarray, " frames"]]
) -> Iterator[dict[str, Any]]:
    """What one of `plan.TABLES` needs, given `scores(part)`. A figure that the labels leave undefined is NaN."""

    def labelled(part: str) -> pd.DataFrame:
        return split.frames(part).assign(score=scores(part)).dropna(subset="label")

    if table == "ranking":
        yield from _ranking(labelled("test"), "")
    elif table == "thresholds":
        validation = labelled("validation")
        yield from _thresholds(validation[validation["phase"].isin(TRAINING_SETUPS[training])], labelled("test"))
    else:
        frames = labelled(monthly_part(split))
        for month, rows in [*frames.groupby(frames["day"].str[:7]), (OVERALL, frames)]:
            yield from _ranking(rows, month)


def monthly_part(split: Split) -> str:
    """The days that are broken down by month."""
    return "deployment" if split.days["deployment"] else "test"


def _figures(frames: pd.DataFrame, threshold: float | None, *names: str) -> Iterator[tuple[str, str, float]]:
    for test, phases in TEST_SETUPS.items():
        rows = frames[frames["phase"].isin(phases)]
        alarms = None if threshold is None else rows["score"] > threshold
        found = measure(rows["label"], rows["score"], alarms)._asdict() if len(rows) else {}
        yield from ((test, name, np.nan if (value := found.get(name.lower())) is None else value) for name in names)


def _ranking(frames: pd.DataFrame, month: str) -> Iterator[dict[str, Any]]:
    for test, metric, value in _figures(frames, None, "AUROC", "AUPR"):
        yield {"month": month, "rule": "", "test": test, "metric": metric, "value": value}


def _thresholds(validation: pd.DataFrame, frames: pd.DataFrame) -> Iterator[dict[str, Any]]:
    """Thresholds come from the validation days alone."""
    normal, faulty = (validation.loc[validation["label"] == label, "score"].to_numpy() for label in (0, 1))
    for rule, title in RULES.items():
        threshold = best(rule, normal, faulty).alarm_above if normal.size and faulty.size else None
        for test, metric, value in _figures(frames, threshold, "accuracy", "F1"):
            yield {"month": "", "rule": title, "test": test, "metric": metric, "value": value}
