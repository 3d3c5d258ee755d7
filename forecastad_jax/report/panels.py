"""A detector's evidence as pictures and charts."""

import base64
import io
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps, colors
from PIL import Image as Bitmap

from forecastad_jax.evaluation.evidence import Evidence, Image, Plot
from forecastad_jax.report import axes
from forecastad_jax.report.chart import Chart

_LONGEST_SIDE = 320
_COLOURS = {"data": "viridis", "anomaly": "inferno"}
_SERIES_STYLES = 8


class Picture(NamedTuple):
    """A PNG as a data URI, with its colour bar."""

    title: str
    uri: str
    aspect: float
    ramp: str
    low: str
    high: str


class Drawing(NamedTuple):
    """`Evidence`, ready for the page."""

    summary: str
    pictures: list[Picture]
    charts: list[Chart]
    facts: Mapping[str, str]


def draw(evidence: Evidence) -> Drawing:
    """Pictures go side by side, and charts two to a row."""
    plots = [panel for panel in evidence.panels if isinstance(panel, Plot)]
    is_wide = [i == 0 and len(plots) % 2 == 1 and plot.style == "lines" for i, plot in enumerate(plots)]
    height = 170 if all(plot.style == "lines" for plot in plots) else 280
    return Drawing(
        evidence.summary,
        [picture(panel) for panel in evidence.panels if isinstance(panel, Image)],
        [chart(plot, wide, height) for plot, wide in zip(plots, is_wide, strict=True)],
        {
            name.replace("_", " "): axes.number(value) if isinstance(value, float | np.floating) else str(value)
            for name, value in evidence.facts.items()
        },
    )


def picture(image: Image) -> Picture:
    """Missing values are grey. A large map shrinks by the maximum of each block, which keeps a small hot spot."""
    values = np.asarray(image.values, np.float64)
    low, high = axes.extent(values if image.limits is None else image.limits)
    aspect = values.shape[1] / values.shape[0]
    for axis, size in enumerate(values.shape):
        starts = np.arange(0, size, math.ceil(size / _LONGEST_SIDE))
        if image.role == "anomaly":
            values = np.maximum.reduceat(values, starts, axis)
        else:
            values = np.add.reduceat(values, starts, axis) / np.expand_dims(np.diff(starts, append=size), 1 - axis)
    ramp = colormaps[_COLOURS[image.role]]
    levels = np.where(np.isnan(values), 255, np.round(np.clip((values - low) / (high - low), 0, 1) * 254))
    bitmap = Bitmap.fromarray(levels.astype(np.uint8))
    bitmap.putpalette(ramp(np.linspace(0, 1, 255), bytes=True)[:, :3].tobytes() + b"\xcc\xcc\xcc")
    file = io.BytesIO()
    bitmap.save(file, "PNG")
    return Picture(
        image.title,
        "data:image/png;base64," + base64.b64encode(file.getvalue()).decode(),
        round(min(max(aspect, 0.6), 3.0), 3),
        ",".join(colors.to_hex(ramp(at)) for at in np.linspace(0, 1, 7)),
        axes.number(low),
        axes.number(high),
    )


def chart(plot: Plot, wide: bool, height: int) -> Chart:
    """The plot's series on shared axes."""
    series = {name: np.asarray(pair, np.float64) for name, pair in plot.series.items()}
    across, up = np.concatenate([np.empty((2, 0)), *series.values()], axis=1)
    is_line = plot.style == "lines"
    result = Chart(
        980 if wide else 440,
        170 if wide else height,
        axes.linear(*axes.extent(across, 0 if is_line else 0.05), plot.x_label, 10 if wide else 6),
        axes.linear(*axes.extent(up, 0.06), plot.y_label),
        plot.title,
    )
    if plot.highlight:
        result.bands([plot.highlight[0]], [plot.highlight[1]], "band event")
    for position, (name, (x, y)) in enumerate(series.items()):
        style = f"{'line' if is_line else 'dots'} series{position % _SERIES_STYLES}"
        (result.line if is_line else result.dots)(x, y, style)
        result.legend[name] = style
    return result
