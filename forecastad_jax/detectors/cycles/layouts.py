"""What counts as one cycle: a row, a file, or a window of a series."""

from forecastad_jax.data.recording import Recording
from forecastad_jax.detectors.cycles.preprocessing import Cycles, Preprocessing
from forecastad_jax.errors import InputError

FEWEST_CYCLES = 10
MEANINGS = {"rows": "each row is a cycle", "files": "each file is a cycle", "series": "each window is a cycle"}
_MOST_CHANNELS = 32  # a table wider than this is taken to hold cycles side by side in time, not sensors


def infer_layout(recordings: list[Recording]) -> str:
    """Many tall, narrow tables are a cycle each. Anything else with two axes or more has a cycle in each row."""
    if all(recording.values.size == len(recording) for recording in recordings):
        return "files"
    tables = [r for r in recordings if r.values.ndim == 2 and (r.source or r.channels)]
    if len(tables) < FEWEST_CYCLES:  # bare arrays are (cycles, length) unless they can only be (length, channels)
        lengths = {len(r) for r in recordings if r.values.ndim == 2}
        tables = recordings if len(recordings) >= FEWEST_CYCLES and len(lengths) > 1 else []
    is_narrow = [r.values.shape[-1] <= min(len(r) - 1, _MOST_CHANNELS) for r in tables]
    return "files" if 2 * sum(is_narrow) > len(is_narrow) else "rows"


def is_one_cycle(recording: Recording, layout: str, fitted: Preprocessing | None) -> bool:
    """Whether axis 0 is time within one cycle. The shape of a fitted model's cycles settles it wherever it can."""
    shape = recording.values.shape
    if len(shape) != 2 or fitted is None:
        return len(shape) == 1 or (len(shape) == 2 and layout == "files")
    if fitted.channels > 1 or (shape[1] == 1 and fitted.length != 1):
        return True
    return layout == "files" and bool(recording.source or recording.channels)


def as_cycles(recording: Recording, is_one: bool) -> Cycles:
    """The values with all three axes. A series is one long cycle."""
    values = recording.values
    if values.ndim > (2 if is_one else 3):
        expected = "(steps[, channels])" if is_one else "(cycles, length[, channels])"
        raise InputError(f"{recording.name}: the shape must be {expected}, not {values.shape}.")
    return values.reshape(1, len(values), -1) if is_one else values.reshape(*values.shape[:2], -1)
