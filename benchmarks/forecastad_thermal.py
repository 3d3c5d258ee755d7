"""Real thermal frames through the command line: is a streak added to held-out frames flagged, and in the map?"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import forecastad_jax as fad
from benchmarks import harness
from forecastad_jax.cli.main import main as forecastad

STRENGTHS = (0.5, 1.0, 2.0, 4.0)  # times the standard deviation within a training frame


def command(*words: object) -> None:
    """Run `forecastad`, and stop if it fails."""
    if forecastad([str(word) for word in words]):
        raise SystemExit(1)


def write(folder: Path, recordings: list[fad.Recording]) -> Path:
    """Store the recordings as a user would have them."""
    folder.mkdir()
    for number, recording in enumerate(recordings):
        np.savez(folder / f"{number}.npz", frames=recording.values, timestamps=recording.times)
    return folder


def trial(source: Path, scratch: Path) -> list[dict]:
    """Train on the first 80% of each recording; add the streak to the second half of the rest."""
    recordings = [fad.read(path) for path in sorted(source.glob("*.npz"))]
    training = [recording[: len(recording) * 4 // 5] for recording in recordings]
    held_out = [recording[len(recording) * 4 // 5 :] for recording in recordings]
    command("train", "forecastad", write(scratch / "train", training), "--out", scratch / "model")
    contrast = np.mean([recording.values.astype(float).std(axis=(1, 2)).mean() for recording in training])
    height, width = recordings[0].values.shape[1:]
    streak = np.zeros((height, width), np.float32)
    streak[height // 4 : 3 * height // 4, width // 3 : width // 3 + 2] = 1
    near = streak + np.roll(streak, 2, axis=1) + np.roll(streak, -2, axis=1) > 0
    late = [np.arange(len(recording)) >= len(recording) // 2 for recording in held_out]
    faulty, rows = np.concatenate(late), []
    for strength in (0.0, *STRENGTHS):
        change = np.float32(strength * contrast) * streak
        test = [
            fad.Recording(r.values + on[:, None, None] * change, r.times) for r, on in zip(held_out, late, strict=True)
        ]
        out, maps = scratch / f"scores{strength}.csv", scratch / f"maps{strength}.npy"
        command("score", scratch / "model", write(scratch / f"test{strength}", test), "--out", out, "--maps", maps)
        alarms = pd.read_csv(out)["is_anomaly"].to_numpy()[faulty]
        peaks = np.load(maps)[faulty].reshape(faulty.sum(), -1).argmax(axis=1)
        rows.append(
            {
                "set": source.name,
                "streak (C)": f"{strength * contrast:.2f}" if strength else "none",
                "frames flagged": f"{alarms.sum()} of {len(alarms)}",
                "map peaks on the streak": f"{near.ravel()[peaks].sum()} of {len(peaks)}",
            }
        )
    return rows


def main() -> None:
    """Run both sets."""
    data, rows = harness.parser(__doc__).parse_args().data, []
    for name in ("niwot_canopy", "wind_tunnel"):
        with tempfile.TemporaryDirectory() as scratch:
            rows += trial(data / name, Path(scratch))
    note = (
        "The streak is synthetic: 2 pixels wide, half the frame high, and 0.5 to 4 times the standard deviation "
        "within a frame. The rows without one show the false alarms on the same frames, which come later than all "
        "training frames."
    )
    harness.publish("forecastad_thermal", [harness.Table("A streak in real thermal frames", rows, note)])


if __name__ == "__main__":
    main()
