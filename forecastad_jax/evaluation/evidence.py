"""Why an item scored as it did, as plain data: detectors make it and the report draws it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from jaxtyping import Real


@dataclass(frozen=True)
class Image:
    """A matrix to show as a picture. `role` picks the colours; panels that share `limits` can be compared."""

    title: str
    values: Real[np.ndarray, "height width"]
    role: Literal["data", "anomaly"] = "data"
    limits: tuple[float, float] | None = None


@dataclass(frozen=True)
class Plot:
    """Named (x, y) series on shared axes, with an optional stretch of x to highlight."""

    title: str
    series: Mapping[str, tuple[Real[np.ndarray, " points"], Real[np.ndarray, " points"]]]
    x_label: str = ""
    y_label: str = ""
    style: Literal["lines", "points"] = "lines"
    highlight: tuple[float, float] | None = None


@dataclass(frozen=True)
class Evidence:
    """One sentence on what is unusual and where, the panels that show it, and the same facts for programs."""

    summary: str
    panels: tuple[Image | Plot, ...] = ()
    facts: Mapping[str, float | int | str] = field(default_factory=dict)
