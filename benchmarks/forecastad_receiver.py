"""Detection on the simulated receiver: the default beside previous-frame difference and PCA."""

import functools
import time
from collections import defaultdict
from collections.abc import Callable

import numpy as np
from sklearn.decomposition import PCA
from sklearn.metrics import roc_auc_score

import forecastad_jax as fad
from benchmarks import harness
from forecastad_jax.evaluation.calibration import Calibration
from forecastad_jax.simulate.receiver import FAULT_KINDS, ReceiverDay, simulate_receiver

TRAINING_DAYS, FAULTY_DAYS, NORMAL_DAYS, FIRST_DAY = 20, 12, 10, 120
ROUGH = {"texture": 0.02, "shake": 0.3}
FIGURES = [
    "AUROC, all frames",
    "AUROC, start and end",
    *(f"AUROC, {kind}" for kind in FAULT_KINDS),
    "lasting faults, second half flagged",
    "false alarms on normal days",
]

Scorer = Callable[[fad.Recording], np.ndarray]


def difference(recording: fad.Recording) -> np.ndarray:
    """The summed squared change since the previous frame."""
    return np.square(np.diff(recording.values, axis=0, prepend=recording.values[:1])).sum(axis=(1, 2))


def pca(training: list[fad.Recording]) -> Scorer:
    """The summed squared error of a reconstruction from 24 components."""
    frames = np.concatenate([recording.values[::4] for recording in training])
    model = PCA(24, random_state=0).fit(frames.reshape(len(frames), -1))

    def score(recording: fad.Recording) -> np.ndarray:
        flat = recording.values.reshape(len(recording), -1)
        return np.square(flat - model.inverse_transform(model.transform(flat))).sum(axis=1)

    return score


def fitted(training: list[fad.Recording], seed: int) -> dict[str, tuple[Scorer, float]]:
    """Each method's scoring function, and its threshold at 1%. The baselines hold out every fifth day for it."""
    start = time.process_time()
    model = fad.create("forecastad", seed=seed).fit(training)
    print(f"The default took {time.process_time() - start:.0f} CPU seconds for {sum(map(len, training))} frames.")
    methods: dict[str, tuple[Scorer, float]] = {"default": (model.decision_function, model.threshold)}
    rest = [recording for number, recording in enumerate(training) if number % 5 != 4]
    for name, scorer in {"previous frame": difference, "PCA": pca(rest)}.items():
        held_out = np.concatenate([scorer(recording) for recording in training[4::5]])
        methods[name] = scorer, Calibration(held_out, "every fifth day").threshold(0.01)
    return methods


def second_halves(day: ReceiverDay) -> np.ndarray:
    """Which frames lie in the second half of a lasting fault."""
    middles = np.array([*((f.start + f.end) / 2 if f.lasting else np.inf for f in day.faults), np.inf])
    return day.recording.times - day.recording.times[0] >= middles[day.fault_index]


def measure(scorer: Scorer, threshold: float, faulty: list[ReceiverDay], normal: list[ReceiverDay]) -> list[float]:
    """The `FIGURES`."""
    scores = np.concatenate([scorer(day.recording) for day in faulty])
    kinds, phases = np.concatenate([day.kinds for day in faulty]), np.concatenate([day.phases for day in faulty])
    subsets = [
        np.full(len(kinds), True),
        phases != "middle",
        *(np.isin(kinds, [kind, "normal"]) for kind in FAULT_KINDS),
    ]
    return [
        *(roc_auc_score(kinds[subset] != "normal", scores[subset]) for subset in subsets),
        np.mean(scores[np.concatenate([second_halves(day) for day in faulty])] > threshold),
        np.mean(np.concatenate([scorer(day.recording) for day in normal]) > threshold),
    ]


def in_words(settings: dict) -> str:
    """As they are passed."""
    return ", ".join(f"{key}={value}" for key, value in settings.items())


def main() -> None:
    """Each seed has its own weather, faults and weights."""
    parser = harness.parser(__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--rough", action="store_true", help="with texture and camera shake")
    args, results = parser.parse_args(), defaultdict(list)
    seeds, simulate = args.seeds, functools.partial(simulate_receiver, **(ROUGH if args.rough else {}))
    for seed in range(seeds):
        training = [day.recording for day in simulate(TRAINING_DAYS, seed=3 * seed, first_day=FIRST_DAY)]
        later = FIRST_DAY + TRAINING_DAYS
        faulty = list(simulate(FAULTY_DAYS, seed=3 * seed + 1, first_day=later, faults_per_day=4))
        normal = list(simulate(NORMAL_DAYS, seed=3 * seed + 2, first_day=later))
        for name, (scorer, threshold) in fitted(training, seed).items():
            results[name].append(measure(scorer, threshold, faulty, normal))
    rows = [
        {"figure": figure} | {name: harness.spread([run[number] for run in runs]) for name, runs in results.items()}
        for number, figure in enumerate(FIGURES)
    ]
    note = (
        f"Simulated, 64 x 64: {TRAINING_DAYS} training days, then {FAULTY_DAYS} faulty and {NORMAL_DAYS} normal unseen "
        f"days. Mean (range) over {seeds} seed(s); alarms at the 1% setting."
    )
    title = "Simulated receiver" + f" with {in_words(ROUGH)}" * args.rough
    harness.publish("forecastad_receiver" + "_rough" * args.rough, [harness.Table(title, rows, note)])


if __name__ == "__main__":
    main()
