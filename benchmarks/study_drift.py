"""False alarms of the default `forecastad` over five simulated months, with and without recalibration."""

import logging
from collections import defaultdict

import numpy as np

import forecastad_jax as fad
from benchmarks import harness
from forecastad_jax.evaluation.calibration import Calibration
from forecastad_jax.simulate.receiver import simulate_receiver

SHAPE, RATE = (32, 32), 0.01
TRAINING_DAYS, MONTHS, MONTH = 20, 5, 30  # from 1 January, so that the days then lengthen from 9 hours to 11
EVERY, RECENT, FAULTY_EVERY = 2, 5, 5  # every second day is simulated, and every fifth of those has a faulty twin
POLICIES = {"never": None, "monthly": MONTH // EVERY, "every 6 days": 3}  # simulated days between recalibrations


def season(seed: int) -> dict[tuple[str, str], np.ndarray]:
    """For each policy, each month's share of false alarms, and of faulty frames that raise an alarm."""
    training = [day.recording for day in simulate_receiver(TRAINING_DAYS, seed=seed, first_day=0, shape=SHAPE)]
    model = fad.create("forecastad", seed=seed, false_alarm_rate=RATE).fit(training)
    normal, faulty = [], {}
    for number, date in enumerate(range(TRAINING_DAYS, TRAINING_DAYS + MONTHS * MONTH, EVERY)):
        (day,) = simulate_receiver(1, seed=seed, first_day=date, shape=SHAPE)
        normal.append(model.decision_function(day.recording))
        if number % FAULTY_EVERY == FAULTY_EVERY - 1:
            (twin,) = simulate_receiver(1, seed=seed, first_day=date, shape=SHAPE, faults_per_day=5)
            faulty[number] = model.decision_function(twin.recording)[twin.labels == 1]
    results = {}
    for policy, interval in POLICIES.items():
        threshold, alarms = model.threshold, defaultdict(list)
        for number, scores in enumerate(normal):
            if interval and number >= RECENT and number % interval == 0:  # as `calibrate` does, from earlier days only
                threshold = Calibration(np.concatenate(normal[number - RECENT : number]), "").threshold(RATE)
            month = number * EVERY // MONTH
            alarms["false alarms", month].extend(scores > threshold)
            alarms["faulty frames caught", month].extend(faulty.get(number, np.empty(0)) > threshold)
        for figure in ("false alarms", "faulty frames caught"):
            results[figure, policy] = np.array([np.mean(alarms[figure, month]) for month in range(MONTHS)])
    return results


def main() -> None:
    """Each seed has its own weather and weights."""
    parser = harness.parser(__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    logging.disable(logging.WARNING)
    runs = [season(seed) for seed in range(parser.parse_args().seeds)]
    rows = [
        {"per cent": figure, "recalibrated": policy}
        | {f"month {n + 1}": harness.spread([100 * run[figure, policy][n] for run in runs], 1) for n in range(MONTHS)}
        for figure, policy in sorted(runs[0], key=lambda key: key[0])
    ]
    note = (
        f"Simulated, {SHAPE[0]} x {SHAPE[1]}, at the {RATE:.0%} setting; mean (range) over {len(runs)} seeds. Trained "
        f"on {TRAINING_DAYS} days of January; the day then lengthens from 9 to 11 hours and the sun gains 6%. Every "
        f"second day is simulated. A recalibration uses the last {RECENT} of them, known to be normal, and no "
        "retraining."
    )
    harness.publish("study_drift", [harness.Table("Drift over five months", rows, note)])


if __name__ == "__main__":
    main()
