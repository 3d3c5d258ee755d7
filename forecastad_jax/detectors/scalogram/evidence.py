"""One window's inspection, put into words and pictures."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Real

from forecastad_jax.detectors.scalogram.method import Inspection, Method
from forecastad_jax.evaluation.evidence import Evidence, Image, Plot

_FINDINGS = {
    "level": "is at an unusual level",
    "amplitude": "has an unusual amplitude",
    "shape": "has an unusual shape",
    "relation": "does not follow the other channels as it did",
    "novelty": "is unlike any window of the training data",
}


def describe(
    method: Method,
    inspection: Inspection,
    values: Real[np.ndarray, "steps channels"],
    names: Sequence[str],
    rows: range,
    threshold: float,
) -> Evidence:
    """The evidence for the window over `rows`, from an inspection of that window alone."""
    blame = np.nan_to_num(np.asarray(inspection.blame[0], np.float64), nan=np.inf).clip(1e-30, 1e30)
    shares = blame / blame.sum()
    channel = int(shares.sum(1).argmax())
    name, by_aspect = names[channel], dict(zip(method.aspects, blame[channel], strict=True))
    if any(part > threshold**2 for aspect, part in by_aspect.items() if aspect != "novelty"):
        by_aspect.pop("novelty", None)  # it says the least, so an aspect that would alarm by itself goes first
    aspect, is_alarm = max(by_aspect, key=by_aspect.__getitem__), not inspection.scores[0] <= threshold

    where = f"In rows {rows[0]} to {rows[-1]}"
    summary = f"{where}, {name} {_FINDINGS[aspect]}." if is_alarm else f"{where}, nothing calls for an alarm."
    if len(names) > 1:
        summary += f" {'It' if is_alarm else name} accounts for {shares[channel].sum():.0%} of the score."

    around = np.arange(max(rows.start - method.window, 0), min(rows.stop + method.window, len(values)))
    panels: list[Image | Plot] = [
        Plot(name, {name: (around, values[around, channel])}, "row", highlight=(rows[0], rows[-1]))
    ]
    pictures = (np.nan_to_num(each[0, channel]) for each in (inspection.images, inspection.reconstructions))
    for plane, image, rebuilt in zip(method.planes, *pictures, strict=True):
        limits = (float(min(image.min(), rebuilt.min())), float(max(image.max(), rebuilt.max())))
        panels += [
            Image(f"{plane.capitalize()} (fine scales on top)", image, limits=limits),
            Image("Reconstruction", rebuilt, limits=limits),
            Image("Residual", np.abs(image - rebuilt), "anomaly"),
        ]
    facts: dict[str, float | int | str] = {
        "channel": name,
        "channel_index": channel,
        "channel_share": float(shares[channel].sum()),
        "aspect": aspect,
        "first_row": rows[0],
        "last_row": rows[-1],
    }
    return Evidence(summary, tuple(panels), facts)
