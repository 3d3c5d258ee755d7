"""One window's inspection, put into words and pictures."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from jaxtyping import Real

from forecastad_jax.detectors.scalogram.scorer import Inspection, ScalogramScorer
from forecastad_jax.evaluation.evidence import Evidence, Image, Plot

_LEAST_BLAME, _MOST_BLAME = 1e-30, 1e30  # so that shares exist where all is 0, or something overflowed
_FINDINGS = {
    "level": "is at an unusual level",
    "amplitude": "has an unusual amplitude",
    "shape": "has an unusual shape",
    "relation": "does not follow the other channels as it did",
    "novelty": "is unlike any window of the training data",
    "waveform": "has a waveform that the training data does not hold",
}
_VAGUE = ("novelty", "waveform")  # most faults raise these too


def describe(
    scorer: ScalogramScorer,
    inspection: Inspection,
    values: Real[np.ndarray, "steps channels"],
    names: Sequence[str],
    rows: range,
    threshold: float,
) -> Evidence:
    """The evidence for the window over `rows`, from an inspection of that window alone."""
    blame = np.nan_to_num(np.asarray(inspection.blame[0], np.float64), nan=np.inf).clip(_LEAST_BLAME, _MOST_BLAME)
    shares = blame.sum(1) / blame.sum()
    channel = int(shares.argmax())
    name = names[channel]
    by_aspect = dict(zip(scorer.aspects, blame[channel], strict=True))
    aspect = _main_aspect(by_aspect, threshold / np.asarray(inspection.discounts).item())
    is_alarm = not inspection.scores[0] <= threshold

    where = f"In rows {rows[0]} to {rows[-1]}"
    summary = f"{where}, {name} {_FINDINGS[aspect]}." if is_alarm else f"{where}, nothing calls for an alarm."
    if len(names) > 1:
        summary += f" {'It' if is_alarm else name} accounts for {shares[channel]:.0%} of the score."

    around = np.arange(max(rows.start - scorer.window, 0), min(rows.stop + scorer.window, len(values)))
    plot = Plot(name, {name: (around, values[around, channel])}, "row", highlight=(rows[0], rows[-1]))
    facts: dict[str, float | int | str] = {
        "channel": name,
        "channel_index": channel,
        "channel_share": float(shares[channel]),
        "aspect": aspect,
        "first_row": rows[0],
        "last_row": rows[-1],
    }
    return Evidence(summary, (plot, *_pictures(scorer.planes, inspection, channel)), facts)


def _main_aspect(blame: Mapping[str, float], threshold: float) -> str:
    """The aspect with the most blame. A vague one says little, so another that would alarm alone goes first."""
    alarming = [aspect for aspect in blame if aspect not in _VAGUE and blame[aspect] > threshold**2]
    return max(alarming or blame, key=blame.__getitem__)


def _pictures(planes: Sequence[str], inspection: Inspection, channel: int) -> Iterator[Image]:
    images = np.nan_to_num(inspection.images[0, channel])
    reconstructions = np.nan_to_num(inspection.reconstructions[0, channel])
    for plane, image, rebuilt in zip(planes, images, reconstructions, strict=True):
        limits = (float(min(image.min(), rebuilt.min())), float(max(image.max(), rebuilt.max())))
        yield Image(f"{plane.capitalize()} (fine scales on top)", image, limits=limits)
        yield Image("Reconstruction", rebuilt, limits=limits)
        yield Image("Residual", np.abs(image - rebuilt), "anomaly")
