"""A long signal from a simulated pump, for the scalogram detector."""

from pathlib import Path

import numpy as np
import pandas as pd

from forecastad_jax.cli import outputs
from forecastad_jax.cli.reporting import score_and_report
from forecastad_jax.data.recording import Recording
from forecastad_jax.detectors.registry import create
from forecastad_jax.evaluation.evidence import Evidence, Plot
from forecastad_jax.simulate.series import CHANNELS, FAULTS, simulate_series

_TRAINING_STEPS, _TEST_STEPS = 40_000, 7_000
_FILE = "pump.csv"


def _write(table: pd.DataFrame, path: Path) -> None:
    with outputs.replacing(path) as scratch:
        table.to_csv(scratch, index=False, float_format="%.4f")


def _table(recording: Recording, later: int) -> pd.DataFrame:
    table = pd.DataFrame(recording.values, columns=list(CHANNELS))
    table.insert(0, "timestamp", pd.to_datetime(recording.times, unit="s") + pd.Timedelta(seconds=later))
    return table


def simulate(folder: Path, seed: int) -> pd.DataFrame:
    """Write `train`, `test` and `labels.csv`, and return the labels."""
    normal, _ = simulate_series(_TRAINING_STEPS, 2 * seed)
    faulty, faults = simulate_series(_TEST_STEPS, 2 * seed + 1, tuple(FAULTS))
    _write(_table(normal, 0), folder / "train" / _FILE)
    _write(_table(faulty, _TRAINING_STEPS), folder / "test" / _FILE)
    source = str(folder / "test" / _FILE)
    labels = pd.DataFrame({"source": source, "index": range(_TEST_STEPS), "is_anomaly": 0, "fault": "", "channel": ""})
    for fault in faults:
        labels.loc[fault.start : fault.stop - 1, ["is_anomaly", "fault", "channel"]] = [1, fault.kind, fault.channel]
    _write(labels, folder / "labels.csv")
    return labels


def demo(folder: Path, seed: int) -> None:
    """Simulate, train, score and report."""
    labels = simulate(folder, seed)
    model = create("scalogram", seed=seed).fit(folder / "train")
    model.save(folder / "model")
    (test,) = model.read(folder / "test")
    rows = np.arange(len(test))
    plots = tuple(Plot(name, {name: (rows, test.values[:, i])}, "row") for i, name in enumerate(CHANNELS))
    faults = labels[labels["is_anomaly"] == 1].drop_duplicates("fault")
    listed = "; ".join(f"{row.fault} in {row.channel} at row {row.Index}" for row in faults.itertuples())
    score_and_report(
        model,
        test,
        folder / "scores.csv",
        folder / "report.html",
        title="Simulated pump",
        truth=labels["is_anomaly"].to_numpy(),
        sections={"The signal": Evidence(f"The simulated faults: {listed}.", plots)},
    )
