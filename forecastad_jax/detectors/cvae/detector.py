"""The `cvae` model: it is trained and saved as a detector is, but it is there to `sample`.

Departures from the paper: ForecastAD's encoder and decoder replace a network of three blocks; they are trained first,
on shuffled frames, and the conditional prior afterwards on their codes; the prior also gets the gap between
frames and the share of the phase that has gone by; and a code also holds the amounts of some `details`.
"""

import functools
import logging
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Shaped
from sklearn.metrics import pairwise_distances_argmin_min

from forecastad_jax.data.recording import Recording
from forecastad_jax.detectors import config
from forecastad_jax.detectors.base import HeldOut
from forecastad_jax.detectors.baselines.base import NetworkBaseline, network_settings
from forecastad_jax.detectors.cvae import details, prior, scripts
from forecastad_jax.detectors.cvae.frames import VAE, FrameCoder, decode
from forecastad_jax.detectors.forecastad.footage import Footage, Role
from forecastad_jax.detectors.forecastad.method import BATCH
from forecastad_jax.detectors.forecastad.timeline import Ticks
from forecastad_jax.errors import InputError
from forecastad_jax.evaluation.labelling.days import split_days
from forecastad_jax.evaluation.labelling.given import labelled_frames
from forecastad_jax.evaluation.labelling.phases import PHASES
from forecastad_jax.training.batching import map_batches
from forecastad_jax.training.loop import Schedule, Trainer

log = logging.getLogger(__name__)

_FIRST_MIDNIGHT, _DAY = 946_684_800.0, 86400.0  # 2000-01-01
_PRIOR_BATCH, _PRIOR_STEPS = 128, 4  # the latter for each step of the frames' training
_FRAMES_FOR_DETAILS = 512  # of each class
_COMPARED_DAYS, _COMPARED_FRAMES = 4, 512


class GeneratedDay(NamedTuple):
    """Frames in the training data's size and unit, with the labels (NaN for none) and phases that they were given."""

    recording: Recording
    labels: Float[np.ndarray, " frames"]
    phases: Shaped[np.ndarray, " frames"]


class ConditionalVAE(NetworkBaseline):
    """Learns whole days, faults included, with the `labels` of a file or else those of the labelling rules."""

    name, method = "cvae", FrameCoder
    settings: ClassVar[Mapping[str, config.Setting]] = network_settings() | {
        "labels": config.Setting(None, "a file's path as text", lambda value: isinstance(value, str)).or_none(),
        "latent_size": config.Setting(32, "a positive multiple of 4", network_settings()["latent_size"].accepts),
        "details": config.count(32),
        "epochs": config.count(20),
        "learning_rate": config.positive(5e-3),
    }

    def sample(self, count: int, seed: int = 0) -> Iterator[GeneratedDay]:
        """`count` new days, dated from 1 January 2000, one at a time. The first days do not depend on `count`."""
        self._require_fitted()
        config.build_config({"count": config.count(1), "seed": config.count(0, 0)}, {"count": count, "seed": seed})
        return (self._day(number, seed) for number in range(count))

    @property
    def nearness(self) -> str:
        """How near generated frames came to training frames, as measured when the model was fitted."""
        self._require_fitted()
        return self._nearness_in_words()

    def _nearness_in_words(self) -> str:
        made, real = (self.facts["nearness"][name] for name in ("generated", "held_out"))
        return (
            f"Generated frames lie {made['median']:.3g} from the nearest training frame (root mean square, median; "
            f"the least is {made['least']:.3g}), and real held-out frames {real['median']:.3g} ({real['least']:.3g}). "
            "This is no guarantee of privacy: the frames show the plant's layout, temperatures and hours."
        )

    def _draw(self, number: int, seed: int) -> tuple[scripts.Script, Float[np.ndarray, "frames size size"]]:
        rng, lens = np.random.default_rng([seed, number]), self._forecaster.lens
        script = scripts.draw_script(self.params["scripts"], _FIRST_MIDNIGHT + number * _DAY, rng)
        codes = prior.draw_codes(self.params["prior"], script.conditions(self._forecaster.timeline.step), rng)
        kernel = functools.partial(decode, VAE(lens.shape[0], self.config.latent_size), self.params["network"])
        latents, amounts = np.split(codes, [self.config.latent_size], axis=1)
        frames = map_batches(kernel, latents.__getitem__, len(codes), BATCH)
        return script, frames + details.draw_details(jax.device_get(self.params["details"]), amounts)

    def _day(self, number: int, seed: int) -> GeneratedDay:
        (script, frames), lens = self._draw(number, seed), self._forecaster.lens
        values = (lens.low + lens.span * self._at_camera_size(frames)).astype(np.float32)
        recording = Recording(values, script.times, f"day_{number:04d}", unit=self.facts["values"]["unit"])
        return GeneratedDay(recording, np.array([0, 1, np.nan])[script.classes], np.array(PHASES)[script.phases])

    def _fit(self, recordings: list[Recording], trainer: Trainer) -> HeldOut:
        days, plays = _scripted_days(recordings, self.config.labels)
        super()._fit(days, trainer)
        coder = self._forecaster
        ticks = Ticks(*map(np.concatenate, zip(*(coder.timeline.ticks(day)[1] for day in days), strict=True)))
        footage = Footage([day.values for day in days], ticks, coder.lens)  # with the roles that the frames just had
        scores, codes = coder.collect(self.params, footage.raw, ticks, "score", "heads")
        classes = np.concatenate([script.classes for script in plays])
        patterns, amounts = self._learn_details(footage, classes)
        steps = self.config.steps_per_epoch and _PRIOR_STEPS * self.config.steps_per_epoch
        learned = prior.learn_prior(
            np.split(np.hstack([codes, amounts]), np.cumsum([len(day) for day in days[:-1]], dtype=int)),
            [script.conditions(coder.timeline.step) for script in plays],
            footage.roles == Role.VALIDATE,
            self.config.latent_size,
            Schedule.from_config(self.config, batch_size=_PRIOR_BATCH, steps_per_epoch=steps, clip_norm=1.0),
            trainer,
        )
        self._keep(self.params | {"prior": learned, "details": patterns, "scripts": scripts.learn_scripts(plays)})
        self.facts["nearness"] = self._measure_nearness(footage)
        log.info("%s", self._nearness_in_words())
        held = footage.roles == Role.CALIBRATE
        normal = held & (classes == scripts.NORMAL)
        return HeldOut(scores[normal if normal.any() else held], f"the normal ones among {footage.basis}")

    def _learn_details(self, footage: Footage, classes: np.ndarray) -> tuple[details.Details, np.ndarray]:
        """The patterns, for which the rare anomalous frames count as much as the others, and each frame's amounts."""

        def errors(frames: np.ndarray) -> Iterator[details.Errors]:
            for part in np.array_split(frames, len(frames) // _FRAMES_FOR_DETAILS + 1):
                drawn = [batch for (batch,) in self._forecaster.replay(self.params, footage, part, "forecast")]
                yield footage.prepared(part) - np.concatenate(drawn)

        fitted = footage.where(Role.FIT)
        groups = [fitted[classes[fitted] == kind] for kind in np.unique(classes[fitted])]
        sample = np.concatenate([group[:: len(group) // _FRAMES_FOR_DETAILS + 1] for group in groups])
        patterns = details.learn_details(np.concatenate(list(errors(sample))), self.config.details)
        return patterns, details.measure_details(patterns, errors(np.arange(len(footage))))

    def _measure_nearness(self, footage: Footage) -> dict[str, dict[str, float]]:
        made = np.concatenate([self._draw(number, 0)[1] for number in range(_COMPARED_DAYS)])
        groups = {
            "generated": made[:: len(made) // _COMPARED_FRAMES + 1],
            "held_out": footage.prepared(footage.sample(_COMPARED_FRAMES, Role.CALIBRATE)),
        }
        queries = np.concatenate(list(groups.values())).astype(np.float64).reshape(-1, made[0].size)
        training, nearest = footage.where(Role.FIT), np.full(len(queries), np.inf)
        for part in np.array_split(training, len(training) // _COMPARED_FRAMES + 1):
            known = footage.prepared(part).astype(np.float64).reshape(len(part), -1)
            nearest = np.minimum(nearest, pairwise_distances_argmin_min(queries, known)[1])
        distances = np.split(nearest * footage.lens.span / np.sqrt(made[0].size), [len(groups["generated"])])
        return {
            name: {"median": float(np.median(part)), "least": float(part.min())}
            for name, part in zip(groups, distances, strict=True)
        }


def _scripted_days(recordings: list[Recording], labels: str | None) -> tuple[list[Recording], list[scripts.Script]]:
    """The frames that have a phase, day by day."""
    days = split_days(recordings)
    table = labelled_frames(recordings, days, Path(labels) if labels else None)
    phases = table["phase"].map({name: number for number, name in enumerate(PHASES)}).fillna(-1).to_numpy(int)
    classes = table["label"].fillna(scripts.UNLABELLED).to_numpy(int)
    days = [day.where(phases[day.rows] >= 0) for day in days if (phases[day.rows] >= 0).sum() > 1]
    if not days:
        raise InputError(f"{labels} gives no day two frames with a label or a phase; label whole days.")
    return [day.recording for day in days], [scripts.Script(d.times, phases[d.rows], classes[d.rows]) for d in days]
