"""Real sensor cycles, and a series by its windows, beside the release's `maf` and classical detectors."""

import statistics
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.covariance import LedoitWolf
from sklearn.decomposition import PCA
from sklearn.ensemble import IsolationForest
from sklearn.neighbors import LocalOutlierFactor, NearestNeighbors

import forecastad_jax as fad
from benchmarks import flows_data, harness
from benchmarks.flows_data import CycleSet
from forecastad_jax.detectors.scorer import WORST_SCORE
from forecastad_jax.evaluation.metrics import auroc

Make = Callable[[int], fad.Detector]

WINDOW, SERIES, TIMED = 64, "machine temperature", "torque"
# A flow's network starts as the identity, and a step this small leaves it there.
WITHOUT_NETWORKS = {"convolution_units": 0, "epochs": 1, "learning_rate": 1e-30}
# The default `maf` of release ddb6fef, as measured then.
RELEASE = {
    "hydraulic": 0.875,
    "screw_unfastening": 0.934,
    "fan_vibration": 0.992,
    "Bearing1_1": 1.0,
    "Bearing1_2": 1.0,
    "accumulator": 0.966,
    "valve": 0.993,
    "lp1": "0.997 or more",
    "lp4": "0.997 or more",
    "lp5": "0.997 or more",
    "torque": 0.806,
    SERIES: 0.625,
}


def cycle_sets(data: Path) -> Iterator[tuple[str, CycleSet]]:
    """Every set of cycles, without the test cycles whose label is unsure; then the series."""
    for name in flows_data.NAMES:
        yield name, flows_data.load(data, name)
    for path in sorted((data / "field" / "cycles").glob("*/*.npz")):
        stored = np.load(path)
        is_sure = ~stored.get("unsure", np.zeros(len(stored["labels"]), bool))
        settings = {"features": "spectrum"} if "bearings" in path.parent.name else {}
        yield path.stem, CycleSet(stored["train"], stored["test"][is_sure], stored["labels"][is_sure], settings)
    files = (data / "nab" / "derived" / f"machine_temperature_system_failure.{part}.csv" for part in ("train", "test"))
    train, test = map(pd.read_csv, files)
    values = (table[["value"]].to_numpy() for table in (train, test))
    yield SERIES, CycleSet(*values, test["is_anomaly"].to_numpy(), {"window": WINDOW})


def plain_features(cycles: Any, settings: dict[str, Any]) -> np.ndarray:
    """The input as a table of one cycle or window a row, made without the product's preprocessing."""
    if "window" in settings:
        return np.lib.stride_tricks.sliding_window_view(cycles[:, 0], settings["window"])
    x = np.stack([getattr(cycle, "values", cycle)[: settings.get("crop")] for cycle in cycles]).astype(np.float64)
    x = x.reshape(*x.shape[:2], -1)
    if settings.get("features") == "spectrum":
        tapered = (x - x.mean(1, keepdims=True)) * np.hanning(x.shape[1])[:, None]
        x = np.log(np.abs(np.fft.rfft(tapered, axis=1)) + 1e-6)[:, 1:]
    return x.reshape(len(x), -1)


def area(cycles: CycleSet, scores: np.ndarray) -> float:
    """The AUROC. A step of a series gets the mean score of the full windows that cover it."""
    if window := cycles.settings.get("window"):
        scores, box = scores[window - 1 - len(cycles.labels) :], np.ones(window)
        scores = np.convolve(scores, box) / np.convolve(np.ones(len(scores)), box)
    return auroc(cycles.labels, scores)


def classical(cycles: CycleSet, seeds: int) -> dict[str, float]:
    """The AUROC of scikit-learn's detectors, fitted on all of the standardised training cycles."""
    train, test = (plain_features(part, cycles.settings) for part in (cycles.train, cycles.test))
    train, test = ((x - train.mean(0)) / np.where(np.ptp(train, 0), train.std(0), 1) for x in (train, test))
    pca, gaussian = PCA(0.95).fit(train), LedoitWolf().fit(train)
    runs = {
        "LOF": [-LocalOutlierFactor(min(20, len(train) - 1), novelty=True).fit(train).score_samples(test)],
        "IsolationForest": [-IsolationForest(random_state=s).fit(train).score_samples(test) for s in range(seeds)],
        "PCA residual": [np.square(test - pca.inverse_transform(pca.transform(test))).sum(1)],
        "Mahalanobis": [(test @ gaussian.precision_ * test).sum(1)],
        "1-NN": [NearestNeighbors(n_neighbors=1).fit(train).kneighbors(test)[0][:, 0]],
    }
    return {name: statistics.fmean(area(cycles, scores) for scores in run) for name, run in runs.items()}


def trial(cycles: CycleSet, model: fad.Detector) -> dict[str, float]:
    """One fit's figures. A detector that lacks the settings that describe the input gets `plain_features`."""
    train, test = cycles.train, cycles.test
    if all(name in model.config for name in cycles.settings):
        model.config.update(cycles.settings)
    else:
        train, test = (plain_features(part, cycles.settings) for part in (train, test))
    start = time.process_time()
    model.fit(train)
    seconds, scores = time.process_time() - start, model.decision_function(test)
    alarms, labels = scores > model.threshold, cycles.labels[-len(scores) :]
    figures = {
        "AUROC": area(cycles, scores),
        "false alarms": alarms[labels == 0].mean(),
        "faults caught": alarms[labels == 1].mean(),
        "CPU seconds to fit": seconds,
    }
    if "network_gain" in model.facts:
        plain = fad.create(model.name, model.preset, model.seed, **model.config.to_dict() | WITHOUT_NETWORKS).fit(train)
        figures["AUROC without the networks"] = area(cycles, plain.decision_function(test))
        figures["AUROC of the likelihood alone"] = area(cycles, np.minimum(-model.log_prob(test), WORST_SCORE))
        figures["that without the networks"] = area(cycles, np.minimum(-plain.log_prob(test), WORST_SCORE))
        figures["the networks' gain, nats a cycle"] = model.facts["network_gain"]
    return figures


def tables(data: Path, make: Make, seeds: int) -> list[harness.Table]:
    """The ranking on each set, and the detector's alarms and cost there."""
    label, ranking, details, means = f"`{make(0).name}`", [], [], []
    for name, cycles in cycle_sets(data):
        runs, peers = pd.DataFrame([trial(cycles, make(seed)) for seed in range(seeds)]), classical(cycles, seeds)
        aurocs = runs.pop("AUROC").tolist()
        peers = {"best classical": max(peers.values()), **peers}
        row = {"set": name, label: harness.spread(aurocs), "release's `maf`": RELEASE.get(name)}
        ranking.append(row | {peer: f"{value:.3f}" for peer, value in peers.items()})
        untimed = [] if name == TIMED else ["CPU seconds to fit"]
        details.append({"set": name, **runs.drop(columns=untimed).mean().round(3)})
        if name != SERIES:
            means.append({label: statistics.fmean(aurocs), **peers})
    mean = {column: f"{value:.3f}" for column, value in pd.DataFrame(means).mean().items()}
    ranking.insert(len(means), {"set": f"mean of the {len(means)} sets of cycles", **mean})
    over_seeds = f"Mean (lowest to highest) of {seeds} seeds" if seeds > 1 else "One seed"
    note = (
        f"{over_seeds}. All see the same input: "
        "the first 200 values of an unfastening, the log spectrum of a fan or a bearing, windows of 64 steps of the "
        "temperature, and else the cycles as they are. The classical detectors are scikit-learn's (LOF with 20 "
        "neighbours, PCA to 95%, Ledoit-Wolf) on all training cycles; ours hold a fifth or more out for the threshold."
    )
    alarms_note = (
        f"{'Means over the seeds' if seeds > 1 else 'One seed'}, asked for 1% false alarms; the smaller sets cannot "
        "promise that rate. The seconds are those of the largest set, 1,597 cycles of 1,000 points; the first seed's "
        "include compiling."
    )
    return [
        harness.Table("Real sensor cycles: AUROC", ranking, note),
        harness.Table("Real sensor cycles: alarms and cost", details, alarms_note),
    ]
