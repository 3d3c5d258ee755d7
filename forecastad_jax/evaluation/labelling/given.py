"""The labels that a command works with: those of a file, or else the rules'."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pandas as pd

from forecastad_jax.data.recording import Recording
from forecastad_jax.errors import InputError
from forecastad_jax.evaluation.columns import Columns
from forecastad_jax.evaluation.labelling.days import Day, frame_table
from forecastad_jax.evaluation.labelling.limits import Limits
from forecastad_jax.evaluation.labelling.phases import PHASES
from forecastad_jax.evaluation.labelling.rules import label_days, survey
from forecastad_jax.evaluation.labels import match_labels, read_labels
from forecastad_jax.evaluation.score_file import write_scores

log = logging.getLogger(__name__)

_SPELLINGS = {spelling: phase for phase in PHASES for spelling in (phase, phase[0], f"{phase}ing")} | {"": ""}


def labelled_frames(
    recordings: Sequence[Recording],
    days: Sequence[Day],
    file: Path | None,
    limits: Limits | None = None,
    options: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """`frame_table` with at least `day`, `phase`, `label` and `reason`. Phases that the file lacks are found."""
    table = frame_table(recordings)
    if file is None:
        return table.join(label_days(days, limits))
    clock = {key: value for key, value in (options or {}).items() if key in ("timezone", "date_order")}
    labels = read_labels(file, **clock)
    truth, rows = match_labels(Columns.of_scores("the data", table), labels)

    def column(name: str) -> Any:
        found = labels.find([name])
        return np.append(labels.text(found), "")[rows] if found else np.full(len(table), "", object)

    table["day"] = pd.concat([pd.Series(day.name, day.rows) for day in days])
    written = pd.Series(column("phase"))
    table["phase"] = written.str.strip().str.lower().map(_SPELLINGS)
    if (odd := written[table["phase"].isna()]).size:
        raise InputError(f"{file}: {odd.iloc[0]!r} is no phase; write start, middle or end.")
    if (lacking := (table["phase"] == "") & ~np.isnan(truth)).any():
        log.info("%s gives no phase for %d labelled frames, so it is found from the temperature.", file, lacking.sum())
        table["phase"] = table["phase"].mask(table["phase"] == "", survey(days, limits or Limits())[0]["phase"])
    reasons = column("reason")
    return table.assign(label=truth, reason=np.where(reasons == "", "given", reasons))


def write_labels(table: pd.DataFrame, file: TextIO) -> None:
    """As CSV that `labelled_frames`, `evaluate` and `calibrate` read."""
    measures = table.drop(columns=["time", "label"]).select_dtypes(float).astype(np.float32)
    write_scores(table.assign(label=table["label"].astype("Int64"), **measures), file)
