"""How like the simulated receiver the conditional VAE's days are, and how near its frames come to training frames."""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import forecastad_jax as fad
from benchmarks import harness
from forecastad_jax.detectors.cvae.detector import GeneratedDay
from forecastad_jax.evaluation.metrics import auroc
from forecastad_jax.simulate.receiver import simulate_receiver

NORMAL_DAYS, FAULTY_DAYS, NEW_DAYS, EVERY = 10, 10, 30, 2


def plant(count: int, seed: int) -> list[GeneratedDay]:
    """Every second day has faults. The form is that of generated days, so that one function describes both."""
    days = (simulate_receiver(1, seed=seed, first_day=120 + n, faults_per_day=5 * (n % 2)) for n in range(count))
    return [GeneratedDay(day.recording[::EVERY], day.labels[::EVERY], day.phases[::EVERY]) for (day,) in days]


def describe(days: Sequence[GeneratedDay]) -> dict[str, float]:
    """Statistics that a look-alike should share, and how two detectors trained on the set's normal days fare."""
    frames = np.concatenate([day.recording.values for day in days])
    labels, phases = (np.concatenate([getattr(day, name) for day in days]) for name in ("labels", "phases"))
    means, steady = frames.mean(axis=(1, 2)), (labels == 0) & (phases == "middle")
    figures = {
        "frames a day": len(frames) / len(days),
        "anomalous frames, per cent": 100 * labels.mean(),
        **{f"mean of normal {p} frames, C": means[(labels == 0) & (phases == p)].mean() for p in dict.fromkeys(phases)},
        "spread of that mean in the middle, C": means[steady].std(),
        "its change between frames, C": np.diff(means)[steady[1:] & steady[:-1]].std(),
        "step between neighbouring rows, C": np.abs(np.diff(frames[steady][::10], axis=1)).mean(),
        "mean of anomalous middle frames, C": means[(labels == 1) & (phases == "middle")].mean(),
    }
    faulty = [day for day in days if day.labels.any()]
    for name in ("negative_mean", "forecastad"):
        model = fad.create(name).fit([day.recording for day in days if not day.labels.any()])
        scores = model.decision_function([day.recording for day in faulty])
        figures[f"AUROC of {name}, per cent"] = 100 * auroc(np.concatenate([day.labels for day in faulty]), scores)
    return figures


def fit(days: Sequence[GeneratedDay], seed: int) -> Any:
    """The default `cvae`, with the simulator's true labels."""
    parts = [pd.DataFrame({"time": day.recording.times, "label": day.labels, "phase": day.phases}) for day in days]
    with tempfile.TemporaryDirectory() as folder:
        pd.concat(parts).to_csv(labels := Path(folder) / "labels.csv", index=False)
        return fad.create("cvae", seed=seed, labels=str(labels)).fit([day.recording for day in days])


def main() -> None:
    """One plant, and one seed."""
    parser = harness.parser(__doc__)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    training = plant(NORMAL_DAYS + FAULTY_DAYS, args.seed)
    model = fit(training, args.seed)
    real, made = describe(training), describe(list(model.sample(NEW_DAYS)))
    likeness = [{"figure": key, "training days": f"{real[key]:.1f}", "generated": f"{made[key]:.1f}"} for key in real]
    nearness = [
        {"frames": name.replace("_", "-"), "median, C": found["median"], "least, C": found["least"]}
        for name, found in model.facts["nearness"].items()
    ]
    note = (
        f"Simulated, 64 x 64, every second frame, one seed: trained on {NORMAL_DAYS} normal and {FAULTY_DAYS} faulty "
        f"days, {NEW_DAYS} days generated. The detectors train on a set's normal days and are judged on its others."
    )
    caveat = "Simulated. The root mean square difference from the nearest training frame. It guarantees no privacy."
    tables = [
        harness.Table("Conditional VAE: likeness", likeness, note),
        harness.Table("Conditional VAE: nearness to training frames", nearness, caveat),
    ]
    harness.publish("study_cvae", tables)


if __name__ == "__main__":
    main()
