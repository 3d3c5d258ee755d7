"""The flows on the paper's simulated cycles, where the true density is known.

--sizes trains on 200 to 200,000 cycles, and --paper runs both flows at the paper's size, of which FFJORD takes long.
"""

import logging
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

import forecastad_jax as fad
from benchmarks import harness
from forecastad_jax.evaluation.metrics import auroc
from forecastad_jax.simulate.cycles import NORMAL_TAU, covariance, simulate_cycles

SEEDS, TAUS = (0, 1, 2), (50, 45, 35, 20)
TRAINING, TESTED = 2000, 2048
SIZES = (200, 2000, 200_000)
DETECTORS: dict[str, tuple[str, dict[str, Any]]] = {
    "maf": ("maf", {}),
    "ffjord": ("ffjord", {}),
    "maf, paper": ("maf", {"preset": "paper"}),
    "ffjord, gaussian_start=False": ("ffjord", {"gaussian_start": False}),
    "lof": ("lof", {}),
}


def draw(seed: int, training: int) -> tuple[np.ndarray, np.ndarray, dict[int, np.ndarray]]:
    """Training cycles, unseen normal ones, and others for each tau."""
    random = np.random.default_rng(seed)
    normal, others = simulate_cycles(TESTED, seed=random), {t: simulate_cycles(TESTED, t, seed=random) for t in TAUS}
    return simulate_cycles(training, seed=random), normal, others


def aurocs(
    score: Callable[[np.ndarray], np.ndarray], normal: np.ndarray, others: dict[int, np.ndarray]
) -> dict[str, float]:
    """Each tau against the normal cycles."""
    labels, usual = np.repeat([0, 1], TESTED), score(normal)
    return {f"tau {tau}": auroc(labels, np.append(usual, score(cycles))) for tau, cycles in others.items()}


def trial(name: str, settings: dict[str, Any], seed: int, training: int = TRAINING) -> tuple[dict[str, float], Any]:
    """One fit's figures, and the model."""
    train, normal, others = draw(seed, training)
    model = fad.create(name, seed=seed, **settings).fit(train)
    false_alarms = model.predict([normal, others[int(NORMAL_TAU)]]).mean()
    figures = aurocs(model.decision_function, normal, others) | {"false alarms": false_alarms}
    if "network_gain" in model.facts:
        figures["the network's gain, nats a cycle"] = model.facts["network_gain"]
    return figures, model


def best_possible(seed: int) -> dict[str, float]:
    """The figures of the density that the normal cycles are drawn from."""
    truth = stats.multivariate_normal(cov=covariance())
    return aurocs(lambda cycles: -truth.logpdf(cycles), *draw(seed, 1)[1:])


def summary(label: str, runs: list[dict[str, float]]) -> dict[str, str]:
    """One row from the seeds' figures."""
    return {
        "detector": label,
        **{key: harness.spread([r[key] for r in runs], 1 if "gain" in key else 3) for key in runs[0]},
    }


def detection() -> harness.Table:
    """Every detector, beside the best that is possible."""
    rows = [summary(label, [trial(*choice, seed)[0] for seed in SEEDS]) for label, choice in DETECTORS.items()]
    rows.append(summary("the true density", [best_possible(seed) for seed in SEEDS]))
    note = (
        f"Simulated: {TRAINING:,} training cycles and {TESTED:,} test cycles of each tau; mean (lowest to highest) of "
        "3 seeds. These cycles are Gaussian, so the defaults' closed-form start does the work, and a network that "
        "gains nothing on held-out cycles is left as the identity. The paper and gaussian_start=False rows are "
        "networks alone."
    )
    return harness.Table("Simulated cycles: AUROC against tau 50", rows, note)


def paper() -> harness.Table:
    """The paper's three detectors, each with its `paper` preset."""
    rows = []
    for name in ("maf", "ffjord", "lof"):
        start = time.process_time()
        figures, _ = trial(name, {"preset": "paper"}, SEEDS[0])
        rows.append(summary(f"{name}, paper", [figures]) | {"CPU seconds": round(time.process_time() - start)})
    rows.append(summary("the true density", [best_possible(SEEDS[0])]))
    note = f"Simulated: {TRAINING:,} training cycles and {TESTED:,} test cycles of each tau. One seed."
    return harness.Table("Simulated cycles: the flows at the paper's size, as AUROC against tau 50", rows, note)


def sizes() -> harness.Table:
    """The untouched default MAF on little and on much data."""
    rows = []
    for count in SIZES:
        start = time.process_time()
        figures, model = trial("maf", {}, SEEDS[0], count)
        rows.append(
            {
                "training cycles": f"{count:,}",
                "networks": "{layers} of {hidden_layers} x {hidden_units}".format(**model.facts["sizes"]),
                "AUROC, tau 35": figures["tau 35"],
                "false alarms": figures["false alarms"],
                "promised": model.calibration.expected_rate(model.config.false_alarm_rate),
                "CPU seconds": round(time.process_time() - start),
                "peak MB": round(harness.peak_memory_mb()),
            }
        )
    return harness.Table("Simulated cycles: the default MAF by the size of the data", rows, "One seed.")


def main() -> None:
    """Run and publish."""
    parser = harness.parser(__doc__)
    parser.add_argument("--sizes", action="store_true", help="vary the number of training cycles")
    parser.add_argument("--paper", action="store_true", help="run the `paper` presets")
    args = parser.parse_args()
    logging.basicConfig(format="%(message)s")
    logging.getLogger("forecastad_jax").setLevel(logging.INFO if args.paper else logging.ERROR)
    if args.paper:
        harness.publish("flows_paper", [paper()])
    elif args.sizes:
        harness.publish("flows_sizes", [sizes()])
    else:
        harness.publish("flows_synthetic", [detection()])


if __name__ == "__main__":
    main()
