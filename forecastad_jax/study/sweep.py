"""A study's folder: each run is trained once, its scores are kept, and an interrupted one goes on from a checkpoint."""

import json
import logging
import shutil
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Float, PyTree
from typing_extensions import override

from forecastad_jax.atomic import whole_file
from forecastad_jax.detectors.base import Detector
from forecastad_jax.detectors.frames import pretraining
from forecastad_jax.detectors.registry import load
from forecastad_jax.errors import InputError
from forecastad_jax.evaluation.score_file import write_scores
from forecastad_jax.study.plan import TRAINING_SETUPS, Run, digest
from forecastad_jax.study.split import Split
from forecastad_jax.training import run as runs
from forecastad_jax.training.feeding import Examples
from forecastad_jax.training.loop import Schedule, Trained, Trainer
from forecastad_jax.training.step import Loss

log = logging.getLogger(__name__)

RECORD = "study.json"
_SECONDS_BETWEEN_CHECKPOINTS = 60.0


def check_folder(folder: Path) -> None:
    """Refuse a place that holds anything but a study."""
    if folder.exists() and not (folder / RECORD).is_file() and (folder.is_file() or any(folder.glob("[!.]*"))):
        raise InputError(f"{folder} exists and is not a study's folder; choose a new or empty one.")


@dataclass(frozen=True)
class SharingTrainer(Trainer):
    """Keeps the autoencoder's pre-training as a run of its own, which other detectors then find finished."""

    folder: Path = Path()

    @override
    def train(
        self,
        stage: str,
        loss: Loss,
        params: PyTree,
        examples: Examples,
        held_out: Examples,
        schedule: Schedule,
        stats: PyTree = None,
    ) -> Trained:
        if stage != pretraining.STAGE:
            return super().train(stage, loss, params, examples, held_out, schedule, stats)
        identity = {"config": {"loss": repr(loss), "schedule": repr(schedule), "frames": examples.length}}
        folder = self.folder.with_name(f"{self.folder.name}-{digest(identity)}")
        shared = runs.Run(folder, identity, True, _SECONDS_BETWEEN_CHECKPOINTS)
        with shared.guarding():
            return Trainer(self.seed, shared).train(stage, loss, params, examples, held_out, schedule, stats)


class Sweep:
    """The runs of one split. A folder serves any number of configs, but only ever the same frames."""

    def __init__(self, folder: Path, split: Split) -> None:
        self.folder, self.split = folder, split
        self._latest: tuple[str, Detector] | None = None
        check_folder(folder)
        parts = {name: split.training(name) for name in TRAINING_SETUPS} | split.days
        record = {
            name: {"days": [day.name for day in days], **runs.fingerprint([day.recording for day in days])}
            for name, days in parts.items()
        }
        if not (folder / RECORD).exists():
            with whole_file(folder / RECORD) as file:
                json.dump(record, file, indent=1)
        elif changed := [name for name in record if _read_record(folder).get(name) != record[name]]:
            raise InputError(
                f"{folder} holds a study of other frames (they differ in {', '.join(changed)}); give the same data, "
                "labels and split settings as before, or choose another --out."
            )

    def scores(self, run: Run, part: str) -> Float[np.ndarray, " frames"]:
        """Of `split.frames(part)`. Each day is scored whole, so that every frame has its context."""
        path, frames = self.folder / "runs" / run.name / f"{part}.csv", self.split.frames(part)
        if not path.exists():
            table = self.model(run).score_table([day.recording for day in self.split.days[part]])
            with whole_file(path) as file:
                write_scores(table.assign(source=frames["source"].to_numpy(), index=frames["index"].to_numpy()), file)
        try:
            scores = pd.read_csv(path)["score"].to_numpy(np.float64)
        except (ValueError, KeyError):
            scores = np.empty(0)
        if len(scores) != len(frames) or not np.isfinite(scores).all():
            raise InputError(f"{path} is damaged; remove it, and it is made again.")
        return scores

    def model(self, run: Run) -> Detector:
        """The run's fitted detector."""
        if self._latest is None or self._latest[0] != run.name:
            saved = self.folder / "runs" / run.name / "model"
            self._latest = run.name, load(saved) if saved.exists() else self._train(run, saved)
        return self._latest[1]

    def _train(self, run: Run, saved: Path) -> Detector:
        log.info("Training %s on %s with seed %d, in %s.", run.method.name, run.training, run.seed, saved.parent)
        shared = self.folder / "pretraining" / f"{run.training.replace('#', '')}-seed{run.seed}"
        recordings = [day.recording for day in self.split.training(run.training)]
        model = run.method.create(run.seed)._fit_with(
            partial(SharingTrainer, folder=shared), recordings, saved.parent, True, _SECONDS_BETWEEN_CHECKPOINTS
        )
        model.save(saved)
        shutil.rmtree(saved.parent / runs.CHECKPOINTS, ignore_errors=True)
        return model


def _read_record(folder: Path) -> dict[str, object]:
    try:
        return dict(json.loads((folder / RECORD).read_text(encoding="utf-8")))
    except (ValueError, TypeError) as error:
        raise InputError(f"{folder / RECORD} is damaged; restore it from a copy, or choose another --out.") from error
