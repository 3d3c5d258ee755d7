"""Stretches of alarms or of labels, which is what an operator counts."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Shaped

GAP = 5
"""Alarms with at most this many quiet items between them are one event."""


class Event(NamedTuple):
    """Alarms that belong together. `first`, `last` and `peak` are positions among the scores."""

    first: int
    last: int
    peak: int
    peak_score: float
    alarms: int


class Detection(NamedTuple):
    """A stretch of anomalous labels, and the position of its first alarm if it had one."""

    first: int
    last: int
    caught_at: int | None


def stretches(
    flags: Bool[np.ndarray, " items"], sources: Shaped[np.ndarray, " items"] | None = None, gap: int = 0
) -> list[tuple[int, int]]:
    """The first and last position of each run of flags, bridging `gap` items but never a change of source."""
    at = np.flatnonzero(flags)
    if not at.size:
        return []
    breaks = np.diff(at) > gap + 1
    if sources is not None:
        recording = np.cumsum(np.append(False, sources[1:] != sources[:-1]))
        breaks |= np.diff(recording[at]) > 0
    return list(zip(at[np.append(True, breaks)].tolist(), at[np.append(breaks, True)].tolist(), strict=True))


def find_events(
    scores: Float[np.ndarray, " items"], alarms: Bool[np.ndarray, " items"], sources: Any = None, gap: int = GAP
) -> list[Event]:
    """Alarms merged into events, in order."""
    events = []
    for first, last in stretches(alarms, sources, gap):
        raised = alarms[first : last + 1]
        peak = first + int(np.argmax(np.where(raised, scores[first : last + 1], -np.inf)))
        events.append(Event(first, last, peak, float(scores[peak]), int(raised.sum())))
    return events


def detections(
    labels: Bool[np.ndarray, " items"], alarms: Bool[np.ndarray, " items"], sources: Any = None
) -> list[Detection]:
    """Each labelled event. It is caught by an alarm inside it, never by one before or after."""
    found = []
    for first, last in stretches(labels, sources):
        raised = np.flatnonzero(alarms[first : last + 1])
        found.append(Detection(first, last, first + int(raised[0]) if raised.size else None))
    return found
