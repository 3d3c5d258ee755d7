"""The detectors for cycles on three public sets, beside classical baselines.

python -m benchmarks.flows_real --data FOLDER  (about 4 minutes)
"""

import logging
from typing import Any

import numpy as np
from sklearn.covariance import LedoitWolf
from sklearn.decomposition import PCA
from sklearn.ensemble import IsolationForest
from sklearn.neighbors import LocalOutlierFactor, NearestNeighbors

import forecastad_jax as fad
from benchmarks import flows_data, harness
from forecastad_jax.evaluation.metrics import auroc

SEEDS = (0, 1, 2)
TARGETS = {"hydraulic": 0.926, "screw_unfastening": 0.929, "fan_vibration": 0.960}
DETECTORS = {
    "maf": ("maf", None),
    "maf, paper": ("maf", "paper"),
    **{n: (n, None) for n in ("lof", "iforest", "ocsvm")},
}


def plain_features(cycles: Any, settings: dict[str, Any]) -> np.ndarray:
    """The baselines' input, made without the product's preprocessing."""
    x = np.stack([getattr(cycle, "values", cycle)[: settings.get("crop")] for cycle in cycles]).astype(np.float64)
    if settings.get("features") == "spectrum":
        tapered = (x - x.mean(1, keepdims=True)) * np.hanning(x.shape[1])[:, None]
        x = np.log(np.abs(np.fft.rfft(tapered, axis=1)) + 1e-6)[:, 1:]
    return x.reshape(len(x), -1)


def baseline_scores(data: flows_data.CycleSet) -> dict[str, list[np.ndarray]]:
    """Scikit-learn, fitted on all of the standardised training cycles."""
    train, test = (plain_features(part, data.settings) for part in (data.train, data.test))
    train, test = ((x - train.mean(0)) / train.std(0) for x in (train, test))
    pca = PCA(0.95).fit(train)
    return {
        "LOF, 20, Euclidean": [-LocalOutlierFactor(20, novelty=True).fit(train).score_samples(test)],
        "IsolationForest": [-IsolationForest(random_state=seed).fit(train).score_samples(test) for seed in SEEDS],
        "PCA residual, 95%": [((test - pca.inverse_transform(pca.transform(test))) ** 2).sum(1)],
        "Mahalanobis, Ledoit-Wolf": [LedoitWolf().fit(train).mahalanobis(test)],
        "1-NN": [NearestNeighbors(n_neighbors=1).fit(train).kneighbors(test)[0][:, 0]],
    }


def measure(data: flows_data.CycleSet) -> tuple[dict[str, str], dict[str, Any]]:
    """Each detector's AUROC, and the default MAF's alarms."""
    scores: dict[str, list[np.ndarray]] = {}
    alarms, gains = [], []
    for label, (name, preset) in DETECTORS.items():
        for seed in SEEDS:
            model = fad.create(name, preset, seed, **{"subsample": 1, "crop": None, "crop_at": "start"} | data.settings)
            scores.setdefault(label, []).append(model.fit(data.train).decision_function(data.test))
            if label == "maf":
                scores.setdefault("maf, likelihood alone", []).append(-model.log_prob(data.test))
                alarms.append(scores[label][-1] > model.threshold)
                gains.append(model.facts["network_gain"])
                promised = model.calibration.expected_rate(model.config.false_alarm_rate)
    scores |= {f"scikit-learn: {label}": runs for label, runs in baseline_scores(data).items()}
    return {label: harness.spread([auroc(data.labels, run) for run in runs]) for label, runs in scores.items()}, {
        "promised false alarms": promised,
        "false alarms": harness.spread([run[data.labels == 0].mean() for run in alarms]),
        "faults caught": harness.spread([run[data.labels == 1].mean() for run in alarms]),
        "the network's gain, nats a cycle": harness.spread(gains, 1),
    }


def main() -> None:
    """Run every set and publish."""
    folder = harness.parser(__doc__).parse_args().data
    logging.getLogger("forecastad_jax").setLevel(logging.ERROR)
    results = {name: measure(flows_data.load(folder, name)) for name in flows_data.NAMES}
    rows = [{"detector": "target for maf", **{name: f"at least {value:.3f}" for name, value in TARGETS.items()}}]
    for label in results[flows_data.NAMES[0]][0]:
        rows.append({"detector": label, **{name: result[0][label] for name, result in results.items()}})
    note = (
        "Mean (lowest to highest) of 3 seeds. All see the same input: the hydraulic motor power as it is, a screw's "
        "first 200 torque values, a fan's log spectrum; `paper` here means its networks and training. The "
        "scikit-learn rows fit on all training cycles, and our detectors hold a fifth or more out for the threshold. "
        "The targets are the best classical figure known for each set beforehand."
    )
    alarms = [{"set": name, **result[1]} for name, result in results.items()]
    tables = [harness.Table("Real sensor cycles: AUROC", rows, note), harness.Table("The default MAF's alarms", alarms)]
    harness.publish("flows_real", tables)


if __name__ == "__main__":
    main()
