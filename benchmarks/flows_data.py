"""The public sets of sensor cycles, read as a user would read them."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import forecastad_jax as fad

NAMES = ("hydraulic", "screw_unfastening", "fan_vibration")
_TORQUE = ("tightening steps", 0, "graph", "torque values")


class CycleSet(NamedTuple):
    """Normal training cycles, labelled test cycles, and the settings that say what the set's input is."""

    train: Any
    test: Any
    labels: np.ndarray
    settings: dict[str, Any]


def load(folder: Path, name: str) -> CycleSet:
    """One of `NAMES`, divided as its `split.csv` says."""
    split = pd.read_csv(folder / name / "split.csv")
    parts = [split[split["split"] == part] for part in ("train", "test")]
    labels = parts[1]["is_anomaly"].to_numpy()
    if name == "hydraulic":
        rows = fad.read(folder / name / "EPS1_normalized.csv", kind="table").values
        return CycleSet(rows[parts[0]["row"]], rows[parts[1]["row"]], labels, {})
    options, settings = (
        ({"key": _TORQUE}, {"crop": 200}) if name == "screw_unfastening" else ({}, {"features": "spectrum"})
    )
    train, test = ([fad.read(folder / name / file, kind="table", **options) for file in part["file"]] for part in parts)
    return CycleSet(train, test, labels, settings)
