"""The ForecastAD authors' split files: JSON lists of frames, each named by its time in milliseconds."""

from pathlib import Path
from typing import Any

from forecastad_jax.data.notes import blaming
from forecastad_jax.data.options import ReadOptions
from forecastad_jax.data.tables.text import load_json

_LABELS = {"train": 0, "normal": 0, "anomalous": 1}


def read_split(path: Path, options: ReadOptions) -> dict[str, int] | None:
    """The split in a file, or None if it is any other file."""
    with blaming(path):
        return as_split(load_json(path, options)) if path.suffix.lower() == ".json" else None


def as_split(document: Any) -> dict[str, int] | None:
    """Each frame's name without its suffix, in time order, and whether it is anomalous. None for other JSON."""
    if not isinstance(document, dict) or not document or not document.keys() <= _LABELS.keys():
        return None
    if not all(isinstance(stems, list) for stems in document.values()):
        return None
    labels = {str(stem): _LABELS[part] for part, stems in document.items() for stem in stems}
    if not labels or not all(stem.isdecimal() for stem in labels):
        return None
    return dict(sorted(labels.items(), key=lambda pair: int(pair[0])))
