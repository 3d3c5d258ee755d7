"""From whatever the user passes as `data` to recordings."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from jax.typing import ArrayLike

from forecastad_jax.data.recording import Recording

Source: TypeAlias = str | os.PathLike[str] | ArrayLike | Recording
Data: TypeAlias = Source | Sequence[Source]


def read(path: str | os.PathLike[str], **options: Any) -> Recording:
    """Read one recording."""
    content = np.load(path)
    if isinstance(content, np.ndarray):
        return Recording(content, source=str(path))
    return Recording(content["frames"], content.get("timestamps"), source=str(path))


def as_recordings(data: Data, **options: Any) -> list[Recording]:
    """The recordings in a path, an array, a `Recording`, or a list of them, in order."""
    if isinstance(data, Recording):
        return [data]
    if isinstance(data, str | os.PathLike):
        return [read(file) for file in (sorted(Path(data).iterdir()) if Path(data).is_dir() else [data])]
    if isinstance(data, Sequence):
        return [recording for item in data for recording in as_recordings(item, **options)]
    return [Recording(data)]  # type: ignore[arg-type]
