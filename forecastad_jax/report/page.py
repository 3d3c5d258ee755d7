"""The report: one HTML page with no script and nothing to fetch."""

from collections.abc import Callable, Mapping, Sequence
from datetime import UTC, datetime
from pathlib import PurePath
from typing import Any, NamedTuple

import jinja2
import numpy as np

from forecastad_jax.evaluation import metrics
from forecastad_jax.evaluation.events import Event, detections, find_events
from forecastad_jax.evaluation.evidence import Evidence
from forecastad_jax.evaluation.score_file import are_dates
from forecastad_jax.report import axes, panels
from forecastad_jax.report.timeline import Timeline
from forecastad_jax.version import __version__

_FEWEST_CARDS = 3
_MOST_ROWS = 2000
_MOST_NOTES = 50


class About(NamedTuple):
    """What the page says in words.

    Attributes:
        title: The heading.
        promise: How the threshold was set, and what that assumes.
        expected_rate: The share of normal items expected to alarm, if the threshold promises one.
        model: Facts on the model, by name.
        notes: What the readers assumed, skipped or repaired.
    """

    title: str
    promise: str
    expected_rate: float | None
    model: Mapping[str, Any]
    notes: Sequence[str] = ()


def render(
    timeline: Timeline,
    about: About,
    explain: Callable[[int], Evidence],
    most_evidence: int,
    sections: Mapping[str, Evidence] | None = None,
) -> str:
    """The page. `explain` gives the evidence for a position, and is asked for the `most_evidence` worst events."""
    events = find_events(timeline.scores, timeline.alarms, timeline.recordings)
    ranked = sorted(events, key=lambda event: -event.peak_score)
    shown = (ranked + _runners_up(timeline, events))[:most_evidence]
    cards = [
        _describe(timeline, event, rank)
        | {"context": timeline.around(event), "evidence": panels.draw(explain(event.peak))}
        for rank, event in enumerate(shown, 1)
    ]
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("forecastad_jax.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": axes.number, "percent": _percent, "counted": _counted}
    return environment.get_template("page.html").render(
        about=about,
        timeline=timeline,
        period=_period(timeline.times),
        overview=timeline.overview(shown),
        event_count=len(events),
        rows=[_describe(timeline, event, rank) for rank, event in enumerate(ranked[:_MOST_ROWS], 1)],
        cards=cards,
        labels=_against_labels(timeline),
        sections={heading: panels.draw(evidence) for heading, evidence in (sections or {}).items()},
        most_notes=_MOST_NOTES,
        version=__version__,
    )


def _runners_up(timeline: Timeline, events: list[Event]) -> list[Event]:
    """The worst items away from any event, so that a page with few alarms still shows what came closest."""
    if len(events) >= _FEWEST_CARDS:
        return []
    remaining, found = timeline.scores.copy(), list(events)
    while True:
        for event in found:
            reach = len(remaining) // 50
            near = slice(max(event.first - reach, 0), event.last + reach + 1)
            remaining[near][timeline.recordings[near] == timeline.recordings[event.peak]] = -np.inf
        peak = int(np.argmax(remaining))
        if len(found) == _FEWEST_CARDS or remaining[peak] == -np.inf:
            return found[len(events) :]
        found.append(Event(peak, peak, peak, float(remaining[peak]), alarms=0))


def _describe(timeline: Timeline, event: Event, rank: int) -> dict[str, Any]:
    source = str(timeline.sources[event.peak])
    first, last = timeline.indices[[event.first, event.last]]
    start, end = timeline.times[[event.first, event.last]]
    is_whole = first == 0 and (event.first + 1 == len(timeline.indices) or timeline.indices[event.first + 1] == 0)
    files = timeline.files[timeline.recordings[event.peak]] if timeline.files else None
    return {
        "file": PurePath(files[timeline.indices[event.peak]]).name if files and not is_whole else "",
        "rank": rank,
        "source": source,
        "name": PurePath(source).name or source,
        "span": "" if is_whole else str(first) if first == last else f"{first} to {last}",
        "peak_index": timeline.indices[event.peak],
        "start": _moment(start),
        "duration": _duration(end - start) if end > start else "",
        "alarms": event.alarms,
        "score": event.peak_score,
        "needs_review": timeline.reviews[event.peak],
        "is_fault": timeline.truth is not None and timeline.truth[event.first : event.last + 1].any(),
    }


def _against_labels(timeline: Timeline) -> dict[str, Any] | None:
    if timeline.truth is None:
        return None
    faults = detections(timeline.truth, timeline.alarms, timeline.recordings)
    return metrics.measure(timeline.truth, timeline.scores, timeline.alarms)._asdict() | {
        "faults": len(faults),
        "caught": sum(fault.caught_at is not None for fault in faults),
        "explanation": metrics.one_class(timeline.truth),
    }


def _moment(seconds: float) -> str:
    if are_dates(seconds):
        return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M:%S} UTC"
    return f"{axes.number(seconds, 7)} s" if np.isfinite(seconds) else ""


def _period(times: Any) -> str:
    return f"{_moment(np.nanmin(times))} to {_moment(np.nanmax(times))}" if are_dates(times) else ""


def _duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{axes.number(seconds / size, 3)} {unit}"
    return f"{axes.number(seconds, 3)} s"


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
