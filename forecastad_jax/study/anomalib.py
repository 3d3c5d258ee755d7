"""The way out to anomalib, as pictures in its folder layout, and the way back for its scores."""

import logging
import shutil
from pathlib import Path, PureWindowsPath

import numpy as np
import pandas as pd
from jaxtyping import Float
from PIL import Image

from forecastad_jax.errors import InputError
from forecastad_jax.evaluation.labelling.days import Day
from forecastad_jax.study.plan import TRAINING_SETUPS, Run
from forecastad_jax.study.split import PARTS, Split

log = logging.getLogger(__name__)

PICTURES, SCORES = "anomalib", "external"
_HEADROOM = 0.1  # of the training range, on either side, so that a fault hotter than any normal frame shows


def _names(day: Day) -> list[str]:
    return [f"{day.name}_{number:05d}" for number in range(len(day))]


def write_pictures(folder: Path, split: Split) -> None:
    """8-bit PNGs on one scale, in `Tr1/normal`, `Tr2/normal` and `held_out/PART/{normal,abnormal}`."""
    training = [day.recording.values for day in split.training("Tr#2")]
    low, high = min(float(part.min()) for part in training), max(float(part.max()) for part in training)
    low, span = low - _HEADROOM * (high - low), (1 + 2 * _HEADROOM) * (high - low)
    groups = {setup.replace("#", ""): split.training(setup) for setup in TRAINING_SETUPS}
    groups |= {f"held_out/{part}": split.days[part] for part in PARTS[1:]}
    staged, labels = folder / f".{PICTURES}.part", split.table["label"].to_numpy()
    shutil.rmtree(staged, ignore_errors=True)
    for group, days in groups.items():
        for day in days:
            for name, frame, label in zip(_names(day), day.frames(), labels[day.rows], strict=True):
                kind = "abnormal" if label == 1 else "normal" if label == 0 or "/" not in group else "unlabelled"
                (staged / group / kind).mkdir(parents=True, exist_ok=True)
                pixels = np.clip(np.round((frame - low) / span * 255), 0, 255).astype(np.uint8)
                Image.fromarray(pixels).save(staged / group / kind / f"{name}.png")
    shutil.rmtree(folder / PICTURES, ignore_errors=True)
    staged.rename(folder / PICTURES)
    log.info(
        "Wrote the split for anomalib to %s; grey levels run from %.4g to %.4g.", folder / PICTURES, low, low + span
    )


def scores_path(folder: Path, run: Run) -> Path:
    """Where an outside run's scores are expected."""
    return folder / SCORES / f"{run.name}.csv"


def read_scores(path: Path, split: Split, part: str) -> Float[np.ndarray, " frames"]:
    """Of `split.frames(part)`, from the columns `image_path` and `pred_score`. Every labelled frame needs one."""
    try:
        table = pd.read_csv(path)
        stems = [PureWindowsPath(name).stem for name in table["image_path"].astype(str)]  # it knows both separators
        given = pd.Series(table["pred_score"].to_numpy(np.float64), stems)
    except (ValueError, KeyError) as error:
        raise InputError(f"{path} must be CSV with the columns image_path and pred_score, a number.") from error
    names = pd.Index([name for day in split.days[part] for name in _names(day)])
    given = given[given.index.isin(names)]
    if given.index.has_duplicates:
        raise InputError(f"{path} scores {given.index[given.index.duplicated()][0]} twice; give one run in each file.")
    scores = given.reindex(names).to_numpy()
    if (lacking := ~np.isfinite(scores) & split.frames(part)["label"].notna().to_numpy()).any():
        raise InputError(
            f"{path} has no finite score for {lacking.sum()} {part} frame(s), such as {names[lacking][0]}.png; score "
            f"every picture in {PICTURES}/held_out."
        )
    if np.isin(scores, (0, 1)).mean() > 0.05:
        log.warning("Many scores of %s are exactly 0 or 1; turn off anomalib's normalisation, which clips them.", path)
    return scores
