"""Tables 1 and 2 of Atienza et al. (2016) on 32 simulated videos, through the tracker.

python -m benchmarks.laser_tables  (about 3 minutes)
"""

from typing import Any

import numpy as np

import forecastad_jax as fad
from benchmarks import harness
from forecastad_jax.simulate.laser import shift_segment, simulate_video

VIDEOS = 32
EXPERIMENTS = ("experiment 1", "variance 0.2", "variance 0.1", "variance 0.05")
# AVG normal, AVG faulty, MAX normal, MIN faulty, ratio: on the authors' 32 real videos.
PUBLISHED = {
    "nll": [
        (24531.63, 29829.66, 27580.59, 27157.82, 0.98),
        (24531.63, 42764.28, 27580.59, 41428.01, 1.5),
        (24531.63, 36373.23, 27580.59, 34378.32, 1.25),
        (24531.63, 31453.18, 27580.59, 29093.37, 1.05),
    ],
    "kl": [
        (3.05e-3, 2.17e-2, 9.05e-3, 1.62e-2, 1.79),
        (3.05e-3, 1.80e-1, 9.05e-3, 1.49e-1, 16.44),
        (3.05e-3, 7.90e-2, 9.05e-3, 5.35e-2, 5.92),
        (3.05e-3, 3.04e-2, 9.05e-3, 1.24e-2, 1.37),
    ],
}
TITLES = {
    "local": "Laser, simulated: the default's local score",
    "nll": "Laser, simulated: `paper`, negative log-likelihood (Table 1)",
    "kl": "Laser, simulated: `paper`, KL divergence (Table 2)",
    "global": "Laser, simulated: the paper's baseline, one KDE of all positions",
}


def noise(variance: float) -> Any:
    """The paper's second experiment."""
    return lambda track, rng: track + rng.normal(0, np.sqrt(variance), track.shape)


def shift_for_a_while(track: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One position in ten, moved for a tenth of the cycle."""
    start, faulty = rng.integers(1000, len(track) - 2070), track.copy()
    faulty[start : start + 2070 : 10, 0] += 1.5
    return faulty


FAULTS = {
    "experiment 1": shift_segment,
    **{f"variance {variance}": noise(variance) for variance in (0.2, 0.1, 0.05, 0.02)},
    "1% moved, scattered": lambda track, rng: shift_segment(track, rng, 0.01),
    "1% moved, in one stretch": shift_for_a_while,
}


def row(result: Any) -> dict[str, Any]:
    """A measured row, with any published figures beside it."""
    names = "AVG normal", "AVG faulty", "MAX normal", "MIN faulty", "gap", "ratio", "AUROC"
    cells = {"fault": result.fault, **dict(zip(names, result[2:], strict=True))}
    if result.score in PUBLISHED and result.fault in EXPERIMENTS:
        *scores, ratio = PUBLISHED[result.score][EXPERIMENTS.index(result.fault)]
        return cells | {"published ratio": ratio, "published AVG, AVG, MAX, MIN": ", ".join(f"{s:.5g}" for s in scores)}
    return cells


def main() -> None:
    """Simulate, track, leave one out, and publish."""
    harness.parser(__doc__).parse_args()
    tracks = [fad.create("kde").track(simulate_video(seed).frames)[0] for seed in range(VIDEOS)]
    note = (
        f"Leave-one-out on {VIDEOS} simulated videos of 21,500 frames. As in the paper, faults are put into the "
        "tracked positions; experiment 1 moves 6.2% of them, and each move is 1.5 pixels. The grid's size is chosen "
        "once, from all the normal tracks. Published figures are from real videos, which are not public."
    )
    tables = []
    for preset in ("default", "paper"):
        results = fad.create("kde", preset).leave_one_out(tracks, FAULTS)
        for score, part in results.groupby("score", sort=False):
            rows = [row(result) for result in part.itertuples(index=False)]
            tables.append(harness.Table(TITLES[score], rows, "" if tables else note))
    other = fad.create("kde", "paper", kl_reference_first=True).leave_one_out(
        tracks, {k: FAULTS[k] for k in EXPERIMENTS}
    )
    rows = [row(result) for result in other[other["score"] == "kl"].itertuples(index=False)]
    tables.append(harness.Table("Laser, simulated: Table 2 with `kl_reference_first=True`", rows))
    harness.publish("laser_tables", tables)


if __name__ == "__main__":
    main()
