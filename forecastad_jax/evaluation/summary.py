"""The metrics of a labelled run, as a whole and by group."""

from typing import Any

import numpy as np
import pandas as pd

from forecastad_jax.evaluation.events import GAP, detections, stretches
from forecastad_jax.evaluation.metrics import measure


def summarise(items: pd.DataFrame, within: Any = None) -> dict[str, Any]:
    """The metrics of the items that `within` flags (by default all), and of the events that start among them.

    `items` has the columns `source`, `time` (seconds or NaN), `score`, `label` (NaN if unknown), and may have
    `alarm` and `review`. Events are found before the items are divided, so that none is counted twice.
    """
    inside = items["label"].notna().to_numpy() & (True if within is None else within)
    part = items[inside]
    result: dict[str, Any] = measure(part["label"], part["score"], part.get("alarm"))._asdict()
    if "alarm" not in items:
        return result
    truth, alarms = (items["label"] == 1).to_numpy(), items["alarm"].to_numpy()
    sources, times = items["source"].to_numpy(), items["time"].to_numpy()
    faults = [fault for fault in detections(truth, alarms, sources) if inside[fault.first]]
    caught = np.array([(fault.first, fault.caught_at) for fault in faults if fault.caught_at is not None], int)
    firsts, first_alarms = caught.reshape(-1, 2).T
    raised = [(first, last) for first, last in stretches(alarms, sources, GAP) if inside[first]]
    result |= {
        "events": len(faults),
        "events_caught": len(caught),
        "false_events": sum(not truth[first : last + 1].any() for first, last in raised),
    }
    for unit, delays in (("items", first_alarms - firsts), ("seconds", times[first_alarms] - times[firsts])):
        known = delays[np.isfinite(delays)]
        result[f"median_delay_{unit}"] = float(np.median(known)) if known.size else None
        result[f"longest_delay_{unit}"] = float(known.max()) if known.size else None
    if "review" in items:
        faulty = part[part["label"] == 1]
        result["review_rate"] = float(part["review"].mean())
        result["unreviewed_miss_rate"] = float((~faulty["alarm"] & ~faulty["review"]).mean()) if len(faulty) else None
    return result
