"""Real thermal video of weld pools, cut into workpieces, with synthetic faults."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

import forecastad_jax as fad
from benchmarks import harness
from benchmarks.laser_beam import area

DIP_FRAMES = 8


def dipped(piece: np.ndarray) -> np.ndarray:
    """40% cooler for 0.3 s, in the middle."""
    piece = piece.copy()
    piece[len(piece) // 2 :][:DIP_FRAMES] *= 0.6
    return piece


FAULTS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "20% cooler": lambda piece: 0.8 * piece,
    "40% cooler": lambda piece: 0.6 * piece,
    "40% cooler for 0.3 s": dipped,
    "blurred by 1.5 pixels": lambda piece: ndimage.gaussian_filter(piece, (0, 1.5, 1.5)),
    "moved by 4 pixels": lambda piece: ndimage.shift(piece, (0, 0, 4), order=0, mode="nearest"),
    "ends halfway": lambda piece: piece[: len(piece) // 2],
}


def pieces(frames: np.ndarray, length: int, stride: int) -> list[np.ndarray]:
    """Stretches of a weld that serve as workpieces."""
    return [frames[first : first + length].astype(np.float32) for first in range(0, len(frames) - length + 1, stride)]


def measure(path: Path, model: fad.Detector) -> dict[str, Any]:
    """Fit the model on one weld. A detector that scores frames gives a piece its highest score."""
    stored = np.load(path)
    period = int(stored["period"])
    model.fit(pieces(stored["train"], 2 * period, 2 * period))
    test = pieces(stored["test"], 2 * period, period)

    def scores(spoil: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        return np.array([model.decision_function(spoil(piece)).max() for piece in test])

    normal = scores(np.asarray)
    row = {"false alarms": f"{(normal > model.threshold).sum()} of {len(test)}"}
    for fault, spoil in FAULTS.items():
        faulty = scores(spoil)
        row[fault] = f"{area(normal, faulty):.2f} ({(faulty > model.threshold).sum()})"
    return row


def tables(data: Path, make: Callable[[int], fad.Detector], seeds: int) -> list[harness.Table]:
    """One model a weld and seed, beside a KDE grid that sees the spot's path alone."""
    rows = []
    for path in sorted((data / "field" / "tracks" / "weld_pool").glob("*.npz")):
        models = {f"`{make(seed).name}`" + f", seed {seed}" * (seeds > 1): make(seed) for seed in range(seeds)}
        models["`kde`, path alone"] = fad.create("kde", heat_and_size=False)
        rows += [{"weld": path.stem, "model": label, **measure(path, model)} for label, model in models.items()]
    note = (
        "Real video of an arc, with synthetic faults: AUROC (and alarms). A workpiece is two periods of the weave. Six "
        "train; the test pieces overlap by half."
    )
    return [harness.Table("Real weld pools", rows, note)]
