"""The simulated solar receiver, watched by ForecastAD."""

import logging
from pathlib import Path

import numpy as np
import pandas as pd

from forecastad_jax.simulate.receiver import simulate_receiver

log = logging.getLogger(__name__)

_TRAINING_DAYS, _TEST_DAYS, _FAULTS_PER_DAY, _FIRST_DAY = 16, 4, 3, 120


def simulate(out: Path, seed: int) -> None:
    """Write normal days to `train/`, later days with faults and their masks to `test/`, and `labels.csv`."""
    (out / "train").mkdir(exist_ok=True)
    (out / "test").mkdir(exist_ok=True)
    for day in simulate_receiver(_TRAINING_DAYS, seed=seed, first_day=_FIRST_DAY):
        recording = day.recording
        np.savez(out / "train" / recording.source, frames=recording.values, timestamps=np.asarray(recording.times))
    labels = []
    later = _FIRST_DAY + _TRAINING_DAYS
    for day in simulate_receiver(_TEST_DAYS, seed=seed, first_day=later, faults_per_day=_FAULTS_PER_DAY):
        recording, path = day.recording, out / "test" / f"{day.recording.source}.npz"
        np.savez(path, frames=recording.values, timestamps=np.asarray(recording.times), masks=day.masks)
        columns = {"index": np.arange(len(recording)), "is_anomaly": day.labels, "kind": day.kinds, "phase": day.phases}
        labels.append(pd.DataFrame({"source": str(path), **columns}))
    pd.concat(labels).to_csv(out / "labels.csv", index=False)


def demo(out: Path, seed: int) -> None:
    """Train on the normal days and report on the faulty ones."""
    from forecastad_jax.cli.reporting import score_and_report
    from forecastad_jax.detectors.registry import create

    log.info("Simulating %d normal and %d faulty days of a solar receiver.", _TRAINING_DAYS, _TEST_DAYS)
    simulate(out, seed)
    model = create("forecastad", seed=seed).fit(out / "train")
    model.save(out / "model")
    truth = pd.read_csv(out / "labels.csv")["is_anomaly"].to_numpy()
    title = "Simulated solar receiver"
    score_and_report(model, out / "test", out / "scores.csv", out / "report.html", title=title, truth=truth)
