"""The tracker on real laser frames, and the `kde` detector on a robot arm's real tracks.

python -m benchmarks.laser_real  (about 1 minute)
"""

import logging
from pathlib import Path
from typing import Any

import numpy as np

import forecastad_jax as fad
from benchmarks import harness
from forecastad_jax.detectors.laser.movements import find_period
from forecastad_jax.simulate.laser import simulate_video


def excerpt(data: Path) -> harness.Table:
    """The period, step and spot size of the real process, and of the simulator."""
    real = fad.read(data / "upm_laser_excerpt" / "diff_frames_from_gif.npz").values
    simulated = np.diff(simulate_video(0, frames=2000).frames[1000:].astype(np.int16), axis=0).clip(0)
    rows = []
    for name, frames in (("real excerpt", real), ("simulated", simulated)):
        (track,) = fad.create("kde").track(frames)
        hot = frames > 0.2 * frames.max(axis=(1, 2), keepdims=True)
        rows.append(
            {
                "frames": name,
                "period (frames)": find_period(track),
                "mean step (px)": np.linalg.norm(np.diff(track, axis=0), axis=1).mean(),
                "mean distance after 10 frames (px)": np.linalg.norm(track[10:] - track[:-10], axis=1).mean(),
                "median spot area (px)": np.median(hot.sum(axis=(1, 2))),
            }
        )
    return harness.Table(
        "Laser: the tracker on real frames", rows, "The spot's area is what lies above 20% of its peak."
    )


def spoil(track: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Faulty copies; distances are shares of the letter's larger side."""
    size, time, centre = np.ptp(track, axis=0).max(), np.linspace(0, 1, len(track))[:, None], track.mean(axis=0)
    angle = rng.uniform(0, 2 * np.pi)
    bump = np.exp(-0.5 * ((time - rng.uniform(0.3, 0.7)) / 0.05) ** 2) * [np.cos(angle), np.sin(angle)]
    return {
        "jitter of 0.1%": track + rng.normal(0, 0.001 * size, track.shape),
        "jitter of 1%": track + rng.normal(0, 0.01 * size, track.shape),
        "a smooth bulge of 5%": track + 0.05 * size * bump,
        "a smooth bulge of 15%": track + 0.15 * size * bump,
        "a quarter larger": centre + 1.25 * (track - centre),
        "drawn backwards": track[::-1],
    }


def robot(data: Path) -> harness.Table:
    """Each pair of a letter's eight repetitions is held out in turn."""
    rows: dict[str, dict[str, Any]] = {}
    for preset in ("default", "paper"):
        rng, below, alarms = np.random.default_rng(0), {}, {}
        for file in sorted((data / "robot_helloworld").glob("*.npy")):
            tracks = np.load(file)
            for held in np.arange(len(tracks)).reshape(-1, 2):
                model = fad.create("kde", preset).fit(np.delete(tracks, held, axis=0))
                normal = model.decision_function(tracks[held])
                alarms.setdefault("none", []).extend(normal > model.threshold)
                for track in tracks[held]:
                    for fault, copy in spoil(track, rng).items():
                        (score,) = model.decision_function(copy)
                        below.setdefault(fault, []).extend(normal < score)
                        alarms.setdefault(fault, []).append(score > model.threshold)
        for fault, raised in alarms.items():
            row = rows.setdefault(fault, {"fault": fault})
            row[f"{preset}: AUROC"] = np.mean(below[fault]) if fault in below else ""
            row[f"{preset}: alarms"] = f"{sum(raised)} of {len(raised)}"
    note = (
        "Five letters, four models each, trained on six repetitions, which promise one false alarm in seven. Faults "
        "are synthetic, put into the two held-out repetitions. AUROC compares scores of one model; at 1, every "
        "held-out repetition scores below every faulty one. The letters h and e were also used in development."
    )
    return harness.Table("Laser detector on real robot tracks", list(rows.values()), note)


def main() -> None:
    """Measure and publish."""
    data = harness.parser(__doc__).parse_args().data
    logging.getLogger("forecastad_jax").setLevel(logging.ERROR)
    harness.publish("laser_real", [excerpt(data), robot(data)])


if __name__ == "__main__":
    main()
