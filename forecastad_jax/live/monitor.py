"""From items to records: scores, alarms merged into events, and word of a source that went quiet."""

import io
import json
import logging
import math
import time
import zlib
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import jax
import numpy as np

from forecastad_jax.detectors.base import Detector
from forecastad_jax.evaluation.score_file import are_dates, format_times
from forecastad_jax.live.journal import Journal

log = logging.getLogger(__name__)


class Monitor:
    """Scores items in order and writes the records to a journal.

    Args:
        model: A fitted detector.
        journal: Where the records go.
        gap: Alarms with at most this many quiet items between them are one event.
        quiet_after: The seconds without data after which the source is called quiet.
        cycle: The model's stream starts afresh after this many items, as it must for each laser workpiece.
    """

    def __init__(self, model: Detector, journal: Journal, gap: int, quiet_after: float, cycle: int | None) -> None:
        self.model, self.journal = model, journal
        self.scored = self.skipped = 0
        self._gap, self._quiet_after, self._cycle = gap, quiet_after, cycle
        self._state = model.init_stream()
        self._source, self._index, self._events = "", 0, 0
        self._event: dict[str, Any] | None = None
        self._heard, self._is_quiet = time.monotonic(), False
        if journal.snapshot:
            self._restore(journal.snapshot)

    def next_index(self, source: str) -> int:
        """The index that the next item of this source will get."""
        return self._index if source == self._source else 0

    def step(self, source: str, item: Any, seconds: float | None, **extra: Any) -> None:
        """Score the next item of a stream. Another source is another stream. An `InputError` changes nothing."""
        index = self.next_index(source)
        is_first = index == 0 or (self._cycle is not None and index % self._cycle == 0)
        self._state, result = self.model.step(self.model.init_stream() if is_first else self._state, item, seconds)
        self._source, self._index = source, index + 1
        if is_first:
            self.end_event()
        self.report(source, index, seconds, result._asdict() | extra)

    def report(self, source: str, index: int, seconds: float | None, result: Mapping[str, Any]) -> None:
        """Write a score, and start, extend or end an event."""
        self._hear()
        self.scored += 1
        place = {"source": source, "index": index, "time": _time(seconds)}
        fields = {name: _plain(value) for name, value in result.items()} | {"is_anomaly": int(result["is_anomaly"])}
        judged = fields.get("verdict", fields["score"])
        if self.model.calibration.review_threshold is not None:
            fields["needs_review"] = int(not fields["is_anomaly"] and self.model.calibration.needs_review(judged))
        if self._event and (self._event["source"] != source or index <= self._event["last_index"]):
            self.end_event()
        self.journal.write({"type": "score", **place, **fields})
        if not fields["is_anomaly"]:
            if self._event and index - self._event["last_index"] > self._gap:
                self.end_event()
            return
        if self._event is None:
            self._events += 1
            self.journal.write({"type": "event_start", "event": self._events, **place, "score": judged})
            self._event = {"event": self._events, **place, "alarms": 0, "peak_score": judged, "peak_index": index}
        self._event |= {"last_index": index, "last_time": place["time"], "alarms": self._event["alarms"] + 1}
        if judged > self._event["peak_score"]:
            self._event |= {"peak_score": judged, "peak_index": index}

    def skip(self, source: str, reason: str, keeps_place: bool = False) -> None:
        """Say that something could not be scored. With `keeps_place` it uses up an index of the stream."""
        self._hear()
        self.skipped += 1
        place = {"index": self._index} if keeps_place else {}
        if keeps_place:
            if self._cycle is not None and self._index % self._cycle == 0:
                self.end_event()
                self._state = self.model.init_stream()
            self._source, self._index = source, self._index + 1
        self.journal.write({"type": "skipped", "source": source, **place, "reason": reason})
        log.warning("Skipped: %s", reason)

    def end_event(self) -> None:
        """Close the open event, if there is one."""
        if self._event:
            self.journal.write({"type": "event_end", **self._event})
            self._event = None

    def idle(self) -> None:
        """Call while nothing arrives: says once that the source is quiet."""
        silence = time.monotonic() - self._heard
        if silence >= self._quiet_after and not self._is_quiet:
            self._is_quiet = True
            self.end_event()
            self.journal.write({"type": "quiet", "time": _time(round(time.time())), "seconds": round(silence, 1)})
            log.warning("The source is quiet: nothing has arrived for %.3g s.", silence)

    def _hear(self) -> None:
        now = time.monotonic()
        if self._is_quiet:
            silence = round(now - self._heard, 1)
            self.journal.write({"type": "resumed", "time": _time(round(time.time())), "seconds": silence})
        self._heard, self._is_quiet = now, False

    def snapshot(self) -> bytes:
        """All that another process needs to go on from here, as plain arrays and JSON."""
        leaves = jax.device_get(jax.tree.leaves(self._state))
        position = [self._fingerprint, self._source, self._index, self._events, self._event]
        file = io.BytesIO()
        np.savez(file, json.dumps(position), *leaves, allow_pickle=False)
        return file.getvalue()

    def _restore(self, snapshot: bytes) -> None:
        position, *leaves = np.load(io.BytesIO(snapshot)).values()
        fingerprint, self._source, self._index, self._events, self._event = json.loads(position.item())
        blanks, structure = jax.tree.flatten(self._state)
        if fingerprint != self._fingerprint or len(leaves) != len(blanks):
            log.warning("The model has changed since the last run, so it starts without the earlier items as context.")
            return
        is_number = [isinstance(blank, int | float) for blank in blanks]
        restored = [leaf.item() if plain else leaf for leaf, plain in zip(leaves, is_number, strict=True)]
        self._state = jax.tree.unflatten(structure, restored)

    @cached_property
    def _fingerprint(self) -> int:
        """Tells a retrained model, whose stream state means something else, from a recalibrated one."""
        checksum = zlib.crc32(json.dumps([self.model.name, self.model.facts], sort_keys=True).encode())
        for leaf in jax.tree.leaves(self.model.params):
            checksum = zlib.crc32(np.asarray(leaf).tobytes(), checksum)
        return checksum


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _time(seconds: float | None) -> str | float | None:
    if seconds is None or not math.isfinite(seconds):
        return None
    return format_times(np.array([seconds], np.float64))[0] if are_dates(seconds) else seconds
