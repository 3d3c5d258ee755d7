"""The synthetic cycles of Schmidt and Simic (2019), and that paper's figures."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from forecastad_jax.cli import outputs
from forecastad_jax.cli.reporting import score_and_report
from forecastad_jax.detectors.registry import create
from forecastad_jax.evaluation.evidence import Evidence, Plot
from forecastad_jax.evaluation.metrics import auroc
from forecastad_jax.simulate.cycles import LENGTH, NORMAL_TAU, TAUS, autocorrelation, simulate_cycles

log = logging.getLogger(__name__)

Cycles = Float[np.ndarray, "cycles length"]

_TRAINING, _TESTED = 2000, 500
_SHOWN_TAUS = (50, 35, 20)
_CURVES = 3
_POINTS = np.arange(LENGTH)
# The default start fits Gaussian cycles all by itself, so FFJORD goes without it, to show what a network learns.
_MODELS: dict[str, tuple[str, dict[str, Any]]] = {
    "MAF": ("maf", {}),
    "FFJORD": ("ffjord", {"gaussian_start": False}),
    "LOF": ("lof", {}),
}


def simulate(out: Path, seed: int) -> pd.DataFrame:
    """Write `train` and `test`, a cycle a row, and `labels.csv`; return the labels.

    The test cycles are normal at first, and then their tau falls in steps.
    """
    random, test = np.random.default_rng(seed), out / "test" / "cycles.csv"
    taus = np.repeat([int(NORMAL_TAU), *TAUS], _TESTED)
    labels = pd.DataFrame(
        {"source": str(test), "index": range(len(taus)), "is_anomaly": (taus != NORMAL_TAU).astype(int), "tau": taus}
    )
    files = {
        out / "train" / "cycles.csv": simulate_cycles(_TRAINING, seed=random),
        test: np.concatenate([simulate_cycles(_TESTED, tau, seed=random) for tau in taus[::_TESTED]]),
    }
    for path, cycles in files.items():
        with outputs.replacing(path) as scratch:
            np.savetxt(scratch, cycles, "%.5f", ",")
    with outputs.replacing(out / "labels.csv") as scratch:
        labels.to_csv(scratch, index=False)
    return labels


def demo(out: Path, seed: int) -> None:
    """Train the paper's three detectors; save and report the MAF, with figures that compare them."""
    labels = simulate(out, seed)
    models: dict[str, Any] = {}
    for label, (name, settings) in _MODELS.items():
        log.info("Training %s on %d simulated cycles.", label, _TRAINING)
        models[label] = create(name, seed=seed, layout="rows", **settings).fit(out / "train")
    models["MAF"].save(out / "model")
    (test,) = models["MAF"].read(out / "test")
    normal, *others = np.split(test.values, 1 + len(TAUS))
    by_tau = dict(zip(TAUS, others, strict=True))
    shown, flows = {tau: by_tau[tau] for tau in _SHOWN_TAUS}, {label: models[label] for label in ("MAF", "FFJORD")}
    score_and_report(
        models["MAF"],
        test,
        out / "scores.csv",
        out / "report.html",
        title="Simulated sensor cycles",
        truth=labels["is_anomaly"].to_numpy(),
        most_evidence=3,
        sections={
            "Cycles and their autocorrelation": _cycles(shown),
            "Transformed to noise": _noise(flows, shown),
            "Likelihoods": _likelihoods(flows, shown),
            "ROC curves": _roc_curves(models, normal, by_tau),
            "Generated cycles": _generated(flows, normal, seed),
        },
    )


def _curves(title: str, cycles: Cycles) -> Plot:
    return Plot(title, {f"cycle {i}": (_POINTS, cycle) for i, cycle in enumerate(cycles[:_CURVES])}, "time point")


def _autocorrelations(title: str, groups: Mapping[str, Cycles]) -> Plot:
    return Plot(title, {name: (_POINTS, autocorrelation(cycles)) for name, cycles in groups.items()}, "lag")


def _cycles(by_tau: Mapping[int, Cycles]) -> Evidence:
    plots = [_curves(f"Cycles with tau {tau}", cycles) for tau, cycles in by_tau.items()]
    plots.append(_autocorrelations("Autocorrelation", {f"tau {tau}": cycles for tau, cycles in by_tau.items()}))
    summary = "Every time point has mean 0 and variance 1. Only the autocorrelation tells faults from normal, tau 50."
    return Evidence(summary, tuple(plots))


def _noise(flows: Mapping[str, Any], by_tau: Mapping[int, Cycles]) -> Evidence:
    plots = []
    for label, model in flows.items():
        noise = {f"tau {tau}": model.to_noise(cycles) for tau, cycles in by_tau.items()}
        plots += [
            Plot(f"{label}: one cycle of each", {name: (_POINTS, z[0]) for name, z in noise.items()}, "time point"),
            Plot(f"{label}: variance", {name: (_POINTS, z.var(0)) for name, z in noise.items()}, "time point"),
        ]
    summary = (
        "A flow that fits turns normal cycles into white noise of variance 1, and faulty ones into something else. "
        "MAF has its default Gaussian start here, and FFJORD is a network alone."
    )
    return Evidence(summary, tuple(plots))


def _likelihoods(flows: Mapping[str, Any], by_tau: Mapping[int, Cycles]) -> Evidence:
    plots = []
    for label, model in flows.items():
        values = {f"tau {tau}": model.log_prob(cycles) / LENGTH for tau, cycles in by_tau.items()}
        everything = np.concatenate(list(values.values()))
        edges = np.histogram_bin_edges(everything[np.isfinite(everything)], 40)
        steps = {name: (edges.repeat(2), np.pad(np.histogram(v, edges)[0].repeat(2), 1)) for name, v in values.items()}
        plots.append(Plot(label, steps, "log-likelihood a time point", "cycles"))
    return Evidence("The lower tau is, the less likely its cycles are.", tuple(plots))


def _roc_curves(models: Mapping[str, Any], normal: Cycles, by_tau: Mapping[int, Cycles]) -> Evidence:
    from sklearn.metrics import roc_curve

    plots, areas, truth = [], {}, np.repeat([0, 1], len(normal))
    for label, model in models.items():
        usual = model.decision_function(normal)
        scores = {f"tau {tau}": np.append(usual, model.decision_function(cycles)) for tau, cycles in by_tau.items()}
        curves = {name: roc_curve(truth, values)[:2] for name, values in scores.items()}
        plots.append(Plot(label, curves, "false alarms", "faults caught"))
        areas[label] = (np.array(TAUS), np.array([auroc(truth, values) for values in scores.values()]))
    summary = "Each tau against other normal cycles. At tau 50 nothing differs, so the curve is the diagonal."
    return Evidence(summary, (*plots, Plot("Area under the curves", areas, "tau", "AUROC")))


def _generated(flows: Mapping[str, Any], real: Cycles, seed: int) -> Evidence:
    samples = {label: model.sample(len(real), seed) for label, model in flows.items()}
    plots = [_autocorrelations("Autocorrelation, generated against real", {"real": real, **samples})]
    plots += [_curves(f"Generated by {label}", cycles) for label, cycles in samples.items()]
    return Evidence(f"{len(real)} draws of white noise, passed backwards through each flow.", tuple(plots))
