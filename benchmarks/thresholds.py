"""Do the thresholds keep their promises? Repeated calibrations on simulated scores, whose true error rates are known.

python -m benchmarks.thresholds  (about 40 s)
"""

import logging
from typing import Any

import numpy as np
from scipy import signal, stats

from benchmarks import harness
from forecastad_jax.evaluation.calibration import calibrate
from forecastad_jax.evaluation.thresholds import Risks

SHAPES = {
    "Gaussian": (stats.norm(), stats.norm(2.5)),
    "heavy-tailed": (stats.lognorm(1.0), stats.lognorm(1.5, scale=10)),
    "tied": (stats.poisson(4), stats.poisson(11)),
}
# Shape, normal items, faulty items, correlation of neighbours, and the stride of --every.
CASES = [
    ("Gaussian", 300, 30, 0.0, 1),
    ("Gaussian", 5000, 500, 0.0, 1),
    ("heavy-tailed", 1000, 100, 0.0, 1),
    ("tied", 1000, 100, 0.0, 1),
    ("Gaussian", 15000, 1500, 0.95, 1),
    ("Gaussian", 15000, 1500, 0.95, 50),
]


def draw(random: np.random.Generator, shape: Any, count: int, correlation: float) -> np.ndarray:
    """Scores of the given distribution. Correlated ones are a stationary autoregression, and Gaussian."""
    if not correlation:
        return shape.rvs(count, random_state=random).astype(np.float64)
    noise = random.normal(size=count) * np.append(1, np.full(count - 1, np.sqrt(1 - correlation**2)))
    return shape.mean() + signal.lfilter([1], [1, -correlation], noise)


def trial_rows(case: tuple[str, int, int, float, int], trials: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """One case's row in each of the two tables."""
    name, normals, faults, correlation, every = case
    (normal, faulty), risks, random = SHAPES[name], Risks(), np.random.default_rng(0)
    thresholds = []
    for _ in range(trials):
        parts = [draw(random, *pair, correlation)[::every] for pair in ((normal, normals), (faulty, faults))]
        labels = np.repeat([0, 1], [len(part) for part in parts])
        single = calibrate(parts[0], None, "rate", risks)
        double = calibrate(np.concatenate(parts), labels, "risk", risks)
        thresholds.append([c.threshold(risks.false_alarm_rate) for c in (single, double)] + [double.review_threshold])
    plain, upper, lower = np.transpose(thresholds)
    rates, false, missed = normal.sf(plain), normal.sf(upper), faulty.cdf(lower)
    held = np.mean((false <= risks.false_alarm_rate) & (missed <= risks.miss_rate))
    label = (
        name + (f", neighbours correlated {correlation}" if correlation else "") + (f", --every {every}" * (every > 1))
    )
    return (
        {
            "scores": label,
            "normal items": normals,
            "mean false-alarm rate": f"{rates.mean():.3%} ± {rates.std() / np.sqrt(trials):.3%}",
            "95th percentile of trials": f"{np.quantile(rates, 0.95):.2%}",
        },
        {
            "scores": label,
            "normal / faulty items": f"{normals} / {faults}",
            "trials in which both held": f"{held:.1%} ± {np.sqrt(held * (1 - held) / trials):.1%}",
            "mean false-alarm rate": f"{false.mean():.2%}",
            "mean miss rate": f"{missed.mean():.2%}",
            "normal items sent to review": f"{(normal.sf(lower) - false).mean():.1%}",
        },
    )


def main() -> None:
    """Run the trials and publish."""
    parser = harness.parser(__doc__)
    parser.add_argument("--trials", type=int, default=2000)
    trials = parser.parse_args().trials
    logging.getLogger("forecastad_jax").setLevel(logging.ERROR)
    rate_rows, risk_rows = zip(*(trial_rows(case, trials) for case in CASES), strict=True)
    note = (
        f"Simulated scores, {trials:,} calibrations a row; ± is one standard error. Each threshold's true error rate "
        "comes from the distribution itself. The correlated rows break the assumption of independent items: "
        "`calibrate` warns of that, and `--every` restores it."
    )
    harness.publish(
        "thresholds",
        [
            harness.Table("A 1% false-alarm rate from normal data", rate_rows, note),
            harness.Table("Two thresholds for 1% false alarms and 10% misses, at 90% confidence", risk_rows, note),
        ],
    )


if __name__ == "__main__":
    main()
