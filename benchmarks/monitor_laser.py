"""The `kde` detector on simulated workpieces: dirty training data, steady production, slow drift, camera, `update`.

python -m benchmarks.monitor_laser  (about 8 minutes)
"""

import copy
import functools
import logging
import time
from typing import Any

import numpy as np
from jaxtyping import Float

import forecastad_jax as fad
from benchmarks import harness
from forecastad_jax.simulate.laser import BEAM_FAULTS, FAULTS, simulate_video

Track = Float[np.ndarray, "frames 2"]

FRAMES, TRAINING, STEADY, FAULTY, MOVING, ACCEPTED = 3000, 16, 60, 8, 60, 3
PLACES = {"first": 0, "middle": TRAINING // 2, "last": TRAINING - 1}
CENTRE = 15.5
CHANGES = {
    "moved by 0.5 pixels": lambda track: track + np.array([0.5, 0]),
    "moved by 3 pixels": lambda track: track + np.array([2.1, -2.1]),
    "10% larger": lambda track: CENTRE + 1.1 * (track - CENTRE),
}
FILMED, TIMED, FADING = 12, 4, 0.25


def with_pixel(video: np.ndarray, value: int) -> np.ndarray:
    """One pixel on the spot's path keeps one value."""
    video = video.copy()
    video[:, 12, 12] = value
    return video


def frozen(video: np.ndarray) -> np.ndarray:
    """100 repeats of one frame."""
    video = video.copy()
    video[600:700] = video[599]
    return video


CAMERAS = {
    "sound": lambda video: video,
    "reads 30 higher": lambda video: video + 30,
    "a dead pixel": lambda video: with_pixel(video, 0),
    "a hot pixel": lambda video: with_pixel(video, 1023),
    "frozen for 100 frames": frozen,
    "moved by a pixel": lambda video: np.roll(video, 1, axis=2),
}


@functools.cache
def tracker() -> Any:
    """One model tracks all videos, so that each is simulated and tracked once."""
    return fad.create("kde").fit([simulate_video(seed, frames=FRAMES).frames for seed in range(2)])


@functools.cache
def workpiece(seed: int, fault: str | None = None) -> Track:
    """The track of a simulated video, with a fault of severity 1. A "lost" spot never returns."""
    if fault == "lost":
        return np.where(np.arange(FRAMES)[:, None] < FRAMES // 2, workpiece(seed), np.nan)
    return tracker().track(simulate_video(seed, fault, frames=FRAMES).frames)[0]


def training(seed: int) -> list[Track]:
    """Normal workpieces, other ones for each seed."""
    return [workpiece(1000 * (seed + 1) + number) for number in range(TRAINING)]


def steady() -> list[Track]:
    """Normal workpieces that no model trains on."""
    return [workpiece(number) for number in range(100, 100 + STEADY)]


def faulty() -> list[Track]:
    """As many of each kind."""
    return [workpiece(200 + number, fault) for fault in (*FAULTS, "lost") for number in range(FAULTY)]


def dirty_rows(clean: Any) -> list[dict[str, Any]]:
    """One bad workpiece in place of a normal one."""
    rows, caught = [], int(clean.predict(faulty()).sum())
    for fault in (*FAULTS, "lost"):
        for place, position in PLACES.items():
            data = training(0)
            data[position] = workpiece(300 + position, fault)
            model = fad.create("kde").fit(data)
            share, named = model.predict(faulty()).sum() / caught, model.set_aside["source"].tolist()
            cells = {"fault": fault, "place": place, "set aside": ", ".join(named) or "none"}
            rows.append(cells | {"caught, of clean training's": share})
    data = [*training(0), *training(1), *training(2)][:38] + [workpiece(300 + number, "shift") for number in range(2)]
    model = fad.create("kde").fit(data)
    share, named = model.predict(faulty()).sum() / caught, model.set_aside["source"].tolist()
    cells = {"fault": "shift", "place": "the last 2 of 40", "set aside": ", ".join(named) or "none"}
    return [*rows, cells | {"caught, of clean training's": share}]


def clean_row(seed: int, model: Any) -> dict[str, Any]:
    """Steady production, and a track that moves by a pixel, with three faults on top."""
    moving = [track + np.array([number / MOVING, 0]) for number, track in enumerate(steady()[:MOVING])]
    places = {35: "noise", 45: "shift", 55: "dropout"}
    for place, fault in places.items():
        moving[place] = workpiece(100 + place, fault) + np.array([place / MOVING, 0])
    status = model.monitor(moving)["status"]
    others = status.drop(list(places))
    return {
        "seed": seed,
        "set aside": len(model.set_aside),
        "faults caught": model.predict(faulty()).mean(),
        "steady: not normal": (model.monitor(steady())["status"] != "normal").mean(),
        "moving: false faults": (others == "fault").mean(),
        "moving: drift, second half": (others.loc[MOVING // 2 :] == "drift").mean(),
        "faults on top": f"{(status[list(places)] == 'fault').sum()} of {len(places)}",
    }


def update_rows(clean: Any, fit_seconds: float) -> list[dict[str, Any]]:
    """Alarms after `update` with changed workpieces."""
    rows = []
    for name, change in CHANGES.items():
        changed = list(map(change, steady()))
        for count in (1, ACCEPTED):
            model, start = copy.copy(clean), time.process_time()
            model.update(changed[:count])
            seconds = time.process_time() - start
            rows.append(
                {
                    "change": name,
                    "workpieces": count,
                    "changed, before": clean.predict(changed[ACCEPTED:]).mean(),
                    "changed, after": model.predict(changed[ACCEPTED:]).mean(),
                    "unchanged": model.predict(steady()).mean(),
                    "faulty": model.predict(faulty()).mean(),
                    "changed and faulty": model.predict(list(map(change, faulty()))).mean(),
                    "time, of a fit's": seconds / fit_seconds,
                }
            )
    return rows


@functools.cache
def film(seed: int, fault: str | None = None, severity: float = 1.0) -> np.ndarray:
    """A simulated video."""
    return simulate_video(seed, fault, severity, frames=FRAMES).frames


def camera_rows(model: Any) -> list[dict[str, Any]]:
    """Normal workpieces and then one with each fault, through a camera that has changed."""
    normal = [film(100 + number) for number in range(FILMED)]
    spoiled = [film(200 + number, fault) for number, fault in enumerate(FAULTS + BEAM_FAULTS)]
    rows = []
    for name, camera in CAMERAS.items():
        table = model.monitor(list(map(camera, normal + spoiled)))
        status, notices = table["status"].to_numpy(), table.loc[table["status"] == "sensor", "event"].nunique()
        counts = {
            "false faults": f"{(status[:FILMED] == 'fault').sum()} of {FILMED}",
            "faults caught": f"{(status[FILMED:] == 'fault').sum()} of {len(spoiled)}",
        }
        rows.append({"camera": name, **counts, "notices": notices})
    return rows


def beam_rows(clean: Any, videos: list[np.ndarray]) -> list[dict[str, Any]]:
    """One training video with a fault of the beam; and a laser that fades, with a defocused workpiece on top."""
    spoiled = [film(200 + number, fault) for fault in BEAM_FAULTS for number in range(4)]
    rows, caught = [], clean.predict(spoiled).sum()
    for fault, position in zip(BEAM_FAULTS, PLACES.values(), strict=True):
        model = fad.create("kde").fit([*videos[:position], film(300, fault), *videos[position + 1 :]])
        named = ", ".join(model.set_aside["source"]) or "none"
        result = f"{named} set aside; {model.predict(spoiled).sum()} faults caught, and {caught} after clean training"
        rows.append({"case": f"{fault} in training recording {position}", "result": result})
    fading = [film(400 + n, "power", FADING / 0.2 * n / MOVING) for n in range(MOVING)]
    table = clean.monitor([*fading, (1 - FADING) * film(500, "defocus")])
    counts = ", ".join(f"{count} {status}" for status, count in table["status"][:MOVING].value_counts().items())
    result = f"{counts}; the last: {table['reason'][MOVING - 1]} On top: {table['status'][MOVING]}."
    return [*rows, {"case": f"the power fades by {FADING:.0%} in {MOVING} workpieces", "result": result}]


def cost_row() -> dict[str, Any]:
    """CPU time on videos of full length."""
    videos = [simulate_video(seed).frames for seed in range(TIMED)]
    model = fad.create("kde").fit(videos)
    seconds: dict[str, list[float]] = {"decision_function": [], "monitor": []}
    for _ in range(6):
        for call, times in seconds.items():
            start = time.process_time()
            getattr(model, call)(videos)
            times.append((time.process_time() - start) / TIMED)
    scoring, monitoring = (np.median(times[1:]) for times in seconds.values())
    return {
        "scoring (ms a video)": 1e3 * scoring,
        "monitor (ms a video)": 1e3 * monitoring,
        "ratio": monitoring / scoring,
    }


def main() -> None:
    """Simulate, fit, monitor and publish."""
    parser = harness.parser(__doc__)
    parser.add_argument("--seeds", type=int, default=7, help="clean training sets")
    seeds = range(parser.parse_args().seeds)
    logging.disable(logging.WARNING)
    sets = [training(seed) for seed in seeds]
    start = time.process_time()
    models = [fad.create("kde").fit(data) for data in sets]
    fit_seconds = (time.process_time() - start) / len(models)
    clean_note = (
        f"Each model trains on {TRAINING} tracks of {FRAMES:,} frames, and judges {STEADY} steady workpieces. "
        f"The moving track goes one pixel in {MOVING} workpieces."
    )
    dirty_note = f"Each model is shown {len(faulty())} faulty workpieces."
    videos = [film(seed) for seed in range(TRAINING)]
    filmed = fad.create("kde").fit(videos)
    tables = [
        harness.Table("Laser monitor: clean training", list(map(clean_row, seeds, models)), clean_note),
        harness.Table(f"Laser monitor: one bad workpiece in {TRAINING}", dirty_rows(models[0]), dirty_note),
        harness.Table("Laser monitor: the share of alarms after `update`", update_rows(models[0], fit_seconds)),
        harness.Table("Laser monitor: the camera changes", camera_rows(filmed)),
        harness.Table("Laser monitor: the beam", beam_rows(filmed, videos)),
        harness.Table("Laser monitor: its cost", [cost_row()]),
    ]
    harness.publish("monitor_laser", tables)


if __name__ == "__main__":
    main()
