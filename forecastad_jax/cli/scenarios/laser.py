"""Simulated laser hardening, watched by the KDE grid."""

import logging
from pathlib import Path

import numpy as np
import pandas as pd

from forecastad_jax.simulate.laser import FAULTS, simulate_video

log = logging.getLogger(__name__)

_TRAINING_VIDEOS = 6
_TEST_FAULTS = (None, *FAULTS, None)
_WEAR = (0, 0, 0, 0, 0.01, 0.02, 0.03, 0.04, 0.05, 0.06, 0.07, 0.08)  # severities of position noise, in order
_SEEDS_A_RUN = 100


def simulate(out: Path, seed: int) -> None:
    """Write normal workpieces to `train/`, one with each fault and two without to `test/`, and `labels.csv`."""
    (out / "train").mkdir(exist_ok=True)
    (out / "test").mkdir(exist_ok=True)
    for number in range(_TRAINING_VIDEOS):
        np.savez(out / "train" / f"{number:04}.npz", frames=simulate_video(_SEEDS_A_RUN * seed + number).frames)
    labels = []
    for number, fault in enumerate(_TEST_FAULTS, _TRAINING_VIDEOS):
        video, kind = simulate_video(_SEEDS_A_RUN * seed + number, fault), fault or "normal"
        path = out / "test" / f"{number:04}_{kind}.npz"
        np.savez(path, frames=video.frames, labels=video.faulty)
        labels.append({"source": str(path), "index": 0, "is_anomaly": int(fault is not None), "kind": kind})
    pd.DataFrame(labels).to_csv(out / "labels.csv", index=False)


def demo(out: Path, seed: int) -> None:
    """Train on the normal workpieces, report on the others, and chart a scanner that slowly wears."""
    from forecastad_jax.cli.reporting import score_and_report
    from forecastad_jax.detectors.laser.detector import LaserKDE

    log.info("Simulating %d workpieces to train on and %d to judge.", _TRAINING_VIDEOS, len(_TEST_FAULTS))
    simulate(out, seed)
    model = LaserKDE(seed=seed).fit(out / "train")
    model.save(out / "model")

    log.info("Simulating %d more, from a scanner that wears.", len(_WEAR))
    first = _SEEDS_A_RUN * seed + _TRAINING_VIDEOS + len(_TEST_FAULTS)
    worn = [model.track(simulate_video(number, "noise", wear).frames)[0] for number, wear in enumerate(_WEAR, first)]
    heading = f"A scanner that starts to wear at workpiece {np.flatnonzero(_WEAR)[0]}"
    score_and_report(
        model,
        out / "test",
        out / "scores.csv",
        out / "report.html",
        title="Simulated laser hardening",
        truth=pd.read_csv(out / "labels.csv")["is_anomaly"].to_numpy(),
        sections={heading: model.drift_chart(worn).evidence()},
    )
