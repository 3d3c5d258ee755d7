"""The objects that a fitted model's facts and arrays describe, and what they make of a workpiece on the host."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from forecastad_jax.data.recording import Recording
from forecastad_jax.detectors.laser import profiles, spot
from forecastad_jax.detectors.laser.densities import Surprise
from forecastad_jax.detectors.laser.fast_scores import FastSpotScore, fast_score
from forecastad_jax.detectors.laser.fast_stream import FastStream, StreamState
from forecastad_jax.detectors.laser.inputs import Camera, Track
from forecastad_jax.detectors.laser.learning import Design
from forecastad_jax.detectors.laser.movements import Geometry
from forecastad_jax.detectors.laser.presence import Presence
from forecastad_jax.detectors.laser.scorer import LaserScorer
from forecastad_jax.detectors.laser.scores import learn_means, score_named
from forecastad_jax.detectors.laser.selection import Choice
from forecastad_jax.detectors.laser.sensor import Health, restore_sensor
from forecastad_jax.detectors.laser.tracker import Tracker
from forecastad_jax.detectors.monitoring.layout import Observation
from forecastad_jax.detectors.scorer import WORST_SCORE, finite_scores

_LOST, _FROZEN, _EARLY = "The spot is missing.", "The camera is frozen.", "The recording ends early."


@dataclass(frozen=True)
class LaserFacts:
    """What a fit learns beside its arrays. The first four are a `Camera`'s.

    Attributes:
        input: "video", "difference" or "track".
        frames: The length of the longest training recording.
        score: One of `SCORES`.
        units: What `check_units` takes.
    """

    tracker: Tracker | None
    item_shape: tuple[int, ...]
    channels: tuple[str, ...] | None
    interval: float | None
    input: str
    frames: int
    score: str
    presence: Presence
    geometry: Geometry
    choice: Choice
    units: dict[str, Any]


class Findings(NamedTuple):
    """A workpiece under the grid that suits it best.

    Attributes:
        grid: That grid's number; 0 is the training's.
        verdict: The score of the frames that have a spot.
        peaks: Those of the spot's heat and size, if they and not the path set the verdict.
        failure: The rule of `Presence` that it breaks, in words, or "".
    """

    grid: int
    verdict: float
    peaks: Float[np.ndarray, "2 measures"] | None
    failure: str = ""

    @classmethod
    def best(cls, of_paths: Sequence[float], of_spots: Sequence[np.ndarray], failure: str) -> "Findings":
        """From the path's verdict under each grid, and the spot's peaks under each, if it has any."""
        under = [cls(grid, verdict, None, failure) for grid, verdict in enumerate(of_paths)]
        for grid, peaks in enumerate(of_spots):
            if peaks.max() > of_paths[grid]:
                under[grid] = cls(grid, float(peaks.max()), peaks, failure)
        return min(under, key=lambda findings: findings.verdict)

    @property
    def score(self) -> float:
        """The workpiece's."""
        return WORST_SCORE if self.failure else self.verdict


class Fitted:
    """The scorer's stages in turn: the movements by NumPy, then densities and scores in batches of one size."""

    def __init__(self, facts: LaserFacts, params: Mapping[str, Any], reference_first: bool) -> None:
        self.params = params
        self.camera = Camera(facts.tracker, facts.item_shape, facts.channels, facts.interval)
        self.reference, self.local = params["scores"][facts.score], params["scores"]["local"]
        self.design = Design(facts.geometry, facts.choice)
        self.accepted = [grid for _, grid in sorted(params.get("accepted", {}).items())]
        self._grids = [grid | {"table": jax.device_get(grid["table"])} for grid in (params["grid"], *self.accepted)]
        self.has_spot = "spot" in params["grid"]
        self._sensor = restore_sensor(facts.tracker, params["sensor"]) if facts.tracker and "sensor" in params else None
        self.scorer = LaserScorer(
            camera=self.camera,
            geometry=facts.geometry,
            grid=facts.choice.grid,
            log_area=self.design.log_area,
            most_points=max(int(jax.device_get(grid["kdes"]["0"]["counts"]).max()) for grid in self._grids),
            presence=facts.presence,
            rule=score_named(facts.score, reference_first),
        )

    @functools.cached_property
    def stream(self) -> FastStream:
        """The fast path of `step`."""
        return FastStream(self.scorer, self._grids, fast_score(self.scorer.rule, self.reference), self._sensor)

    def findings(self, track: Track) -> Findings:
        """Those of a complete recording."""
        presence = self.scorer.presence
        lost = presence.lost(track)
        failure = _failure(bool(lost), bool(lost and lost.is_frozen), bool(presence.cut_short(track)))
        of_paths = [self.scorer.rule.whole(self.reference, self.design.surprise(grid, track)) for grid in self._grids]
        of_spots = []
        if self.has_spot and track.measures is not None:
            seen = self.design.readings(track)
            of_spots = jax.device_get([spot.SPOT_SCORE.summarise(grid["spot"], seen)[1].peaks for grid in self._grids])
        return Findings.best(of_paths, of_spots, failure)

    def findings_so_far(self, state: StreamState, is_complete: bool) -> Findings:
        """Those of a stream, which cannot have ended early unless it `is_complete`."""
        ends_early = is_complete and self.scorer.presence.ends_early(state.tick, state.start, state.waited)
        failure = _failure(state.verdict == WORST_SCORE or state.start < 0, state.was_frozen, ends_early)
        of_spots = list(map(FastSpotScore.peaks, state.spots))
        return Findings.best([verdict for _, verdict in state.tallies], of_spots, failure)

    def score(self, track: Track) -> float:
        """`scorer.score`."""
        return self.findings(track).score

    def surprise(self, track: Track) -> Surprise:
        """Under the grid that gives the track its score."""
        return self.design.surprise(self._grids[self.findings(track).grid if self.accepted else 0], track)

    def departures(self, track: Track, grid: int = 0) -> Float[np.ndarray, "measures frames"] | None:
        """Those of heat and size, if the model and the track have them."""
        if not self.has_spot or track.measures is None:
            return None
        return spot.departures(self._grids[grid]["spot"], self.design.readings(track))

    def spot_like(self, tracks: Sequence[Track]) -> dict[str, Any]:
        """What the grid of an update holds of heat and size: the means of its videos, within the training's limits."""
        if not self.has_spot:
            return {}
        trained = self.params["grid"]["spot"]
        seen = [self.design.readings(track) for track in tracks if track.measures is not None]
        expected = learn_means(seen, trained["expected"].shape[1])(None) if seen else trained["expected"]
        return {"spot": {"expected": expected, "limits": trained["limits"]}}

    def sums(self, track: Track) -> profiles.Sums:
        """What the track's profile is made from."""
        departures = self.departures(track)
        known = np.zeros((len(spot.MEASURES), len(track.ticks))) if departures is None else departures
        return profiles.sums_of(self.design.geometry.movements(track), known, self.design.choice.frames)

    def profile(self, track: Track) -> Float[np.ndarray, "1 profile"]:
        """What the monitor follows."""
        return profiles.profile_of(self.sums(track), self.design.geometry, self.has_spot)

    def observation(self, recording: Recording, track: Track, findings: Findings) -> Observation:
        """What the monitor sees of a complete recording."""
        health = self._sensor.health(recording, track) if self._sensor else None
        return self._observation(findings, self.sums(track), health)

    def observation_so_far(self, state: StreamState, is_complete: bool) -> Observation:
        """The same of a stream."""
        return self._observation(self.findings_so_far(state, is_complete), state.sums, state.health)

    def _observation(self, findings: Findings, sums: profiles.Sums, health: Health | None) -> Observation:
        """A spot that was lost to a frozen camera is no fault of the workpiece, whose other frames are judged."""
        notice = self._sensor.notice(health) if self._sensor and health else ""
        if findings.failure == _FROZEN and notice:
            findings = findings._replace(failure="")
        cause = findings.failure or ("" if findings.peaks is None else spot.in_words(findings.peaks))
        profile = profiles.profile_of(sums, self.design.geometry, self.has_spot)
        notices, causes = np.array([[notice], [cause]], object)
        return Observation(finite_scores([findings.score]), profile, notices, causes=causes)


def _failure(is_lost: bool, is_frozen: bool, ends_early: bool) -> str:
    """A frozen camera comes last, since the monitor excuses it."""
    if is_lost and not is_frozen:
        return _LOST
    return _EARLY if ends_early else _FROZEN if is_lost else ""
