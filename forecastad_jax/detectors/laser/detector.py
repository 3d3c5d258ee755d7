"""The `kde` detector."""

import logging
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float
from typing_extensions import override

from forecastad_jax.data.checks import check_units, summarise
from forecastad_jax.data.reading import Data
from forecastad_jax.data.recording import Recording
from forecastad_jax.detectors.base import Detector, StepResult, one_time, refuse_traced
from forecastad_jax.detectors.config import Setting, build_config, choice, count, flag, positive
from forecastad_jax.detectors.laser import drift, evaluation, explanation, profiles
from forecastad_jax.detectors.laser.densities import Surprise, as_floats
from forecastad_jax.detectors.laser.fast_stream import StreamState
from forecastad_jax.detectors.laser.fitted import Findings, Fitted, LaserFacts
from forecastad_jax.detectors.laser.inputs import Camera, Track, learn_camera, workpieces
from forecastad_jax.detectors.laser.learning import Design, Learner, fit_accepted
from forecastad_jax.detectors.laser.presence import Failure, find_losses, learn_presence
from forecastad_jax.detectors.laser.scorer import LaserScorer
from forecastad_jax.detectors.laser.scores import SCORES, Reference, excess_surprise, in_float32, score_named
from forecastad_jax.detectors.laser.sensor import learn_sensor
from forecastad_jax.detectors.laser.spot import SPOT_SCORE, count_windows
from forecastad_jax.detectors.monitoring.fitting import SetAside
from forecastad_jax.detectors.monitoring.layout import Observation, ProfileLayout
from forecastad_jax.detectors.parts import HeldOut
from forecastad_jax.detectors.scorer import WORST_SCORE, finite_scores
from forecastad_jax.evaluation.evidence import Evidence
from forecastad_jax.training.loop import Trainer
from forecastad_jax.training.run import Run

if TYPE_CHECKING:
    import pandas as pd

log = logging.getLogger(__name__)

_NORMAL_POSITIONS = 1500  # kept to draw behind a track
_WHOLE_CYCLE = 0.8  # a recording that covers less of the cycle gets a warning
_MISFIT = 1.5  # times the limits that the other training workpieces set; a normal one seldom passes 1
_MOST_UPDATES = 8  # each adds a grid, and so to the time of scoring


class MovementResult(NamedTuple):
    """What one frame shows, and the verdict on the workpiece so far.

    Attributes:
        score: The score of the movement that ends in this frame; 0 without one.
        p_value: Of the verdict.
        is_anomaly: Whether the verdict is an alarm.
        verdict: The workpiece's score so far; after its last frame, what `decision_function` gives, unless
            the recording has ended early. `conclude` tells that.
        x, y: The spot's position, or NaN.
        spot: Whether the frame has one.
    """

    score: float
    p_value: float
    is_anomaly: bool
    verdict: float
    x: float
    y: float
    spot: bool


class _Tracked(NamedTuple):
    """The training recordings' tracks, which last as long as a fit does."""

    camera: Camera
    tracks: dict[Recording, Track]


def _is_roi(value: Any) -> bool:
    return isinstance(value, tuple) and len(value) == 4 and all(type(edge) is int and edge >= 0 for edge in value)


class LaserKDE(Detector[LaserFacts]):
    """Judges a workpiece by how likely its laser spot's movements are, under a KDE for each time and place.

    The paper models where the spot lands, on a fixed grid, and scores the whole cycle. The default also models the
    step and the return after one turn, and the spot's heat and size, chooses the grid by held-out likelihood, and
    scores the worst stretch.
    """

    name = "kde"
    facts_type = LaserFacts
    settings: ClassVar[Mapping[str, Setting]] = {
        "input": choice(None, "video", "difference"),
        "roi": Setting(None, "(top, bottom, left, right) in pixels", _is_roi).or_none(),
        "min_heat": positive(None),
        "spot_radius": count(None),
        "despeckle": flag(None),
        "frame_rate": positive(None),
        "max_wait": count(None),
        "max_gap": count(None),
        "max_pause": count(None, minimum=0),
        "min_length": count(None, minimum=0),
        "heat_and_size": flag(True),
        "clock": choice(None, "spot", "recording"),
        "windows": count(None),
        "rows": count(None),
        "columns": count(None),
        "window_overlap": Setting(0.25, "a number from 0 to 0.4", lambda v: type(v) in (int, float) and 0 <= v <= 0.4),
        "bandwidth": Setting(
            "scott",
            "scott, silverman or a factor above 0",
            lambda v: v in ("scott", "silverman") or positive(1).accepts(v),
        ),
        "kernel_floor": flag(True),
        "rephase": flag(None),
        "max_points": count(256, minimum=10).or_none(),
        "score": choice(*SCORES),
        "kl_reference_first": flag(False),
        "folds": count(10, minimum=2).or_none(),
    }
    presets: ClassVar[Mapping[str, Mapping[str, Any]]] = {
        "paper": {
            "min_length": 0,
            "heat_and_size": False,
            "clock": "spot",
            "windows": 413,
            "rows": 2,
            "columns": 2,
            "window_overlap": 0,
            "kernel_floor": False,
            "rephase": False,
            "max_points": None,
            "score": "kl",
            "folds": 32,
        }
    }
    _unpacked: Fitted | None = None
    _tracked: _Tracked | None = None

    @override
    def _ignored_settings(self, config: Mapping[str, Any]) -> dict[str, Iterable[str]]:
        needs = {"kl_reference_first": "kl", "heat_and_size": "local"}
        return {"score": [name for name, score in needs.items() if config["score"] != score]}

    @override
    def read(self, data: Data, **options: Any) -> list[Recording]:
        """One recording for each workpiece; an array of several tracks or videos is taken apart."""
        return [piece for recording in super().read(data, **options) for piece in workpieces(recording)]

    def track(self, data: Data) -> list[Float[np.ndarray, "frames 2"]]:
        """For each workpiece, the spot's (x, y) in every frame, NaN without one.

        An unfitted detector sets up its tracker from `data` itself.
        """
        recordings = self.read(data)
        camera = self._fitted.camera if self.facts else learn_camera(recordings, self.config)
        return [camera.track(recording).positions for recording in recordings]

    def drift_chart(self, data: Data) -> drift.DriftChart:
        """A chart that warns of slow degradation over workpieces given in the order of production."""
        fitted = self._fitted
        means = [_mean_excess(fitted.local, fitted.surprise(self._track(each))) for each in self.read(data)]
        return drift.drift_chart(np.array(means), self.params["normal_means"])

    def leave_one_out(self, data: Data, faults: Mapping[str, evaluation.Fault]) -> "pd.DataFrame":
        """The paper's tables for normal `data`, with this detector's settings; the detector itself stays as it is.

        Each fault maps positions and a random generator to faulty positions. There is a row for each fault and score:
        "local", or else the paper's "nll" and "kl" and its "global" baseline.
        """
        import pandas as pd

        recordings = self.read(data)
        tracks = list(map(learn_camera(recordings, self.config).track, recordings))
        return pd.DataFrame(evaluation.leave_one_out(tracks, faults, self.config, self.seed))

    @override
    def step(self, state: StreamState, item: Any, time: Any = None) -> tuple[StreamState, MovementResult]:
        """Take one camera frame, or one (x, y). A stream is one workpiece: start the next from `init_stream`.

        The local score's verdict never falls, so its false-alarm rate holds for the whole cycle. The paper's scores
        mean nothing for part of a cycle, and raise no alarm before its last 5% unless the spot is lost.

        This runs `FastStream`, which equals `scorer.step` and is quicker for one frame at a time.
        """
        stream = self._fitted.stream
        refuse_traced(item)
        state, score, x, y = stream.step(state, item, one_time(time))
        if stream.is_judged(state):
            p_value, is_anomaly = self.calibration.p_value(state.verdict), state.verdict > self.threshold
        else:
            p_value, is_anomaly = 1.0, False
        return state, MovementResult(score, p_value, is_anomaly, state.verdict, x, y, x == x)

    def conclude(self, state: StreamState) -> StepResult:
        """The verdict on a stream that has had its workpiece's last frame. Now an early end is an alarm."""
        return self._result(self._fitted.findings_so_far(state, is_complete=True).score)

    @override
    def _init_stream(self) -> StreamState:
        return self._fitted.stream.start()

    def _workpiece_seen(self, state: StreamState, is_complete: bool = False) -> Observation:
        """What `_observe` sees in a recording of the stream's frames so far, if that `is_complete`."""
        return self._fitted.observation_so_far(state, is_complete)

    @override
    def _count(self, recording: Recording) -> int:
        return 1

    @override
    def _fit_with(
        self, make_trainer: Callable[[int, Run | None], Trainer], data: Data, *options: Any, **named: Any
    ) -> Self:
        """Tracks the videos once for all refits. A lost spot has no likelihood, so it is set aside by its own rule."""
        config, recordings = build_config(self._all_settings(), self.config.to_dict()), self.read(data)
        camera = learn_camera(recordings, config)
        tracks = list(map(camera.track, recordings))
        lost = _lost_workpieces(recordings, find_losses(tracks, config) if config.set_aside else {})
        if lost:  # the others keep their numbers
            recordings = [replace(each, source=_source(each, position)) for position, each in enumerate(recordings)]
        self._tracked = _Tracked(camera, dict(zip(recordings, tracks, strict=True)))
        try:
            kept = [each for position, each in enumerate(recordings) if position not in lost]
            super()._fit_with(make_trainer, kept, *options, **named)
        finally:
            self._tracked = None
        self._normality = replace(self._normality, set_aside=[*lost.values(), *self._normality.set_aside])
        return self

    @override
    def _fit(self, recordings: list[Recording], trainer: Trainer) -> HeldOut:
        assert self._tracked
        config, camera, tracks = self.config, self._tracked.camera, [self._tracked.tracks[each] for each in recordings]
        presence, learner = learn_presence(tracks, config), Learner(tracks, config, self.seed)
        design, folds = learner.design, min(config.folds or len(tracks), len(tracks))
        grid = design.choice.grid
        log.info("The grid has %d windows of %d x %d cells.", grid.windows, grid.rows, grid.columns)

        by_position = {i: design.surprise(params, tracks[i]) for i, params in learner.held_out(folds)}
        held = [by_position[i] for i in range(len(tracks))]
        # Whatever the score, the local one places a fault and feeds the drift chart.
        rules = {name: score_named(name, config.kl_reference_first) for name in sorted({"local", config.score})}
        references = {name: rule.learn(held, grid.windows) for name, rule in rules.items()}
        params: dict[str, Any] = {
            "grid": learner.fit(),
            "scores": {name: reference(None) for name, reference in references.items()},
            "normal_means": np.array([_mean_excess(references["local"](i), each) for i, each in enumerate(held)]),
            "normal_positions": _some_positions(tracks, self.seed),
        }
        videos = [recording for recording in recordings if recording.values.ndim == 3]
        facts = LaserFacts(
            **vars(camera),
            input="track" if not camera.tracker else "video" if camera.tracker.subtract else "difference",
            frames=max(len(track.ticks) for track in tracks),
            score=config.score,
            presence=presence,
            geometry=design.geometry,
            choice=design.choice,
            units=summarise(videos or _as_tracks(tracks, recordings)),
        )
        rule, reference = rules[config.score], references[config.score]
        scores = np.array([rule.whole(reference(i), each) for i, each in enumerate(held)])
        if config.heat_and_size and config.score == "local" and _are_all_videos(len(videos), len(recordings)):
            params["grid"]["spot"], of_spots = _learn_spot(design, tracks)
            scores = np.maximum(scores, of_spots)
        if camera.tracker and camera.tracker.is_noisy and videos:
            params["sensor"] = learn_sensor(camera.tracker, recordings, tracks)
        self._keep(params, facts)
        basis = f"{len(tracks)} workpieces, each scored by a grid fitted without it"
        return HeldOut(scores, basis, is_every_item=True, fence=_MISFIT if config.score == "local" else None)

    @override
    def _accept(self, chosen: list[tuple[Recording, slice]]) -> Self:
        """The workpieces that raise an alarm get a grid of their own."""
        fitted, tracks = self._fitted, [self._track(recording) for recording, _ in chosen]
        unlike = [track for track in tracks if self.threshold < fitted.score(track) < WORST_SCORE]
        if learnable := [track for track in unlike if fitted.sums(track).any()]:
            grid = fit_accepted(learnable, fitted.design, fitted.local, self.config, self.seed)
            grids = [*fitted.accepted, grid | fitted.spot_like(learnable)]
            if len(grids) > _MOST_UPDATES:
                log.warning(
                    "Warning: the model keeps its last %d updates, and now forgets the one before them; train it again "
                    "on all that is normal.",
                    _MOST_UPDATES,
                )
            self._keep(self.params | {"accepted": {str(i): grid for i, grid in enumerate(grids[-_MOST_UPDATES:])}})
        if alarming := [track.name for track in tracks if self._fitted.score(track) > self.threshold]:
            log.warning(
                "Warning: %d of these workpieces will go on raising alarms (the first: %s). Update with such a one "
                "alone if it is unlike the others; if it loses its spot or ends early, train again with it and "
                "set_aside=False.",
                *(len(alarming), alarming[0]),
            )
        return self

    @override
    def _profile_layout(self) -> ProfileLayout:
        return profiles.profile_layout(self._facts.geometry, self._fitted.has_spot)

    @override
    def _profiles(self, recording: Recording) -> Float[np.ndarray, "1 profile"]:
        return self._fitted.profile(self._tracked.tracks[recording] if self._tracked else self._track(recording))

    @override
    def _observe(self, recording: Recording) -> tuple[Float[np.ndarray, " 1"], Observation]:
        track = self._track(recording)
        findings = self._findings(track)
        return finite_scores([findings.score]), self._fitted.observation(recording, track, findings)

    @override
    def _scorer(self) -> LaserScorer:
        return self._fitted.scorer

    @override
    def _scorer_params(self) -> dict[str, Any]:
        grid, *accepted = (
            as_floats(grid) | ({"spot": in_float32(grid["spot"])} if "spot" in grid else {})
            for grid in (self.params["grid"], *self._fitted.accepted)
        )
        params = {"grid": grid, "reference": in_float32(self._fitted.reference)}
        return params | {"accepted": accepted} if accepted else params

    @override
    def _signature(self, length: Any) -> dict[str, jax.ShapeDtypeStruct]:
        name = "video" if self._facts.tracker else "track"
        return {name: jax.ShapeDtypeStruct((length, *self._facts.item_shape), np.float32)}

    def _track(self, recording: Recording) -> Track:
        fitted = self._fitted
        track = fitted.camera.track(recording)
        if fitted.camera.tracker is None:
            check_units(_as_tracks([track], [recording])[0], self._facts.units)
        elif recording.values.ndim == 3 and track.moved.any():
            check_units(recording, self._facts.units)
        return track

    @override
    def _score(self, recording: Recording) -> Float[np.ndarray, " 1"]:
        return np.array([self._findings(self._track(recording)).score])

    def _findings(self, track: Track) -> Findings:
        findings, covered = self._fitted.findings(track), track.ticks[-1] - track.ticks[track.moved.argmax()]
        if findings.score < WORST_SCORE and covered < _WHOLE_CYCLE * self._facts.presence.due:
            log.warning("%s stops after %d frames of the cycle; only those are judged.", track.name, covered + 2)
        return findings

    @override
    def _explain(self, recording: Recording, index: int) -> Evidence:
        fitted = self._fitted
        track = fitted.camera.track(recording)
        failure, findings = self._facts.presence.failure(track), fitted.findings(track)
        spot = fitted.departures(track, findings.grid), findings.peaks
        surprise, normal = fitted.surprise(track), self.params["normal_positions"]
        return explanation.explain(track, surprise, fitted.local, self._facts.geometry.period, failure, normal, *spot)

    @property
    def _fitted(self) -> Fitted:
        if self._unpacked is None or self._unpacked.params is not self.params:
            if not self.facts:
                self._require_fitted()
            self._unpacked = Fitted(self._facts, self.params, self.config.kl_reference_first)
        return self._unpacked


def _source(recording: Recording, position: int) -> str:
    return recording.source or f"recording {position}"


def _lost_workpieces(recordings: list[Recording], losses: Mapping[int, Failure]) -> dict[int, SetAside]:
    """What `set_aside` says of each, by position, with a warning."""
    lost = {}
    for position, failure in losses.items():
        source, reason = _source(recordings[position], position), str(failure)
        lost[position] = SetAside(source, 0, 0, reason)
        log.warning(
            "Warning: %s is left out of the model and its threshold, since %s. If that is normal, train with the "
            "setting set_aside=False.",
            *(source, reason),
        )
    return lost


def _are_all_videos(videos: int, recordings: int) -> bool:
    if 0 < videos < recordings:
        log.warning("Warning: some training recordings are tracks, so the spot's heat and size will not be judged.")
    return videos == recordings


def _learn_spot(design: Design, tracks: list[Track]) -> tuple[Reference, list[float]]:
    """What heat and size are normally like, and each video's score by the others."""
    seen = list(map(design.readings, tracks))
    reference = SPOT_SCORE.learn(seen, count_windows(design.choice.frames))
    return reference(None), [SPOT_SCORE.whole(reference(position), each) for position, each in enumerate(seen)]


def _some_positions(tracks: list[Track], seed: int) -> Float[np.ndarray, "sample 2"]:
    """As many from each track."""
    rng, share = np.random.default_rng(seed), -(-_NORMAL_POSITIONS // len(tracks))
    return np.concatenate([rng.choice(track.positions[track.moved], share) for track in tracks])


def _as_tracks(tracks: list[Track], recordings: list[Recording]) -> list[Recording]:
    """The recordings with their columns in the model's order."""
    return [Recording(t.positions, source=r.source, unit=r.unit) for t, r in zip(tracks, recordings, strict=True)]


def _mean_excess(local: Reference, surprise: Surprise) -> Float[np.ndarray, " views"]:
    excess = excess_surprise(local, surprise)
    counts = np.count_nonzero(~np.isnan(excess), axis=1)
    return np.nansum(excess, axis=1) / np.where(counts > 0, counts, np.nan)
