"""The monitor on image sequences: changes of the camera, dirty training data, a real webcam, and the cost.

    python -m benchmarks.monitor_camera

All on the default detector with its default settings, at a rate of 1%. "False" is the share of normal frames with
status `fault`.
"""

import copy
import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import ndimage

import forecastad_jax as fad
from benchmarks import harness
from benchmarks.harness import Table
from forecastad_jax.simulate.receiver import ReceiverDay, simulate_receiver

Change = Callable[[np.ndarray], np.ndarray]

TRAINING_DAYS, TEST_DAYS, LATER = 16, 4, 136
ONSET = 200  # the frame of the first day from which the camera is changed
FROZEN = 100
FAULT_EVERY, FAULT_FRAMES = 40, 6  # in the webcam's test frames


def moved(down: float, across: float, order: int = 1) -> Change:
    """A shift of the picture, interpolated by a spline of this order."""
    return lambda frames: np.stack([ndimage.shift(x, (down, across), order=order, mode="nearest") for x in frames])


def pinned(where: tuple, value: float | None) -> Change:
    """Pixels that read `value`, or else what they read at first."""

    def change(frames: np.ndarray) -> np.ndarray:
        frames = frames.copy()
        frames[:, *where] = frames[0, *where] if value is None else value
        return frames

    return change


CHANGES: dict[str, Change] = {
    "none": lambda frames: frames,
    "moved 0.25 right": moved(0, 0.25),
    "moved 1 right": moved(0, 1),
    "moved 3 right": moved(0, 3),
    "moved 0.25 down": moved(0.25, 0),
    "moved 3 up": moved(-3, 0),
    "moved 1.5 down, 2.3 left (cubic)": moved(1.5, -2.3, order=3),
    "+3 C": lambda frames: frames + 3,
    "-20 C": lambda frames: frames - 20,
    "dead pixel": pinned((20, 30), 0),
    "hot pixel": pinned((20, 30), 750),
    "stuck pixel": pinned((20, 30), None),
    "dead column": pinned((slice(None), 30), 0),
    "moved 1, +3 C and a dead pixel": lambda frames: pinned((20, 30), 0)(moved(0, 1)(frames) + 3),
}


def changed(recordings: Sequence[fad.Recording], change: Change, onset: int = ONSET) -> list[fad.Recording]:
    """The history with a camera that has changed from one frame on."""
    frames = np.concatenate([each.values for each in recordings]).astype(np.float32)
    frames[onset:] = change(frames[onset:])
    parts = np.split(frames, np.cumsum([len(each) for each in recordings[:-1]], dtype=int))
    return [replace(each, values=part) for each, part in zip(recordings, parts, strict=True)]


def frozen(days: Sequence[ReceiverDay]) -> tuple[list[fad.Recording], np.ndarray]:
    """Each day with one freeze where it hides no fault, and which frames are frozen."""
    recordings, flags = [], []
    for day in days:
        is_free = np.convolve(day.labels, np.ones(FROZEN + 2), "valid") == 0
        frames, is_frozen = day.recording.values.copy(), np.zeros(len(day.labels), bool)
        last = np.flatnonzero(is_free)[is_free.sum() // 2]
        is_frozen[last + 1 : last + 1 + FROZEN] = True
        frames[is_frozen] = frames[last]
        recordings.append(replace(day.recording, values=frames))
        flags.append(is_frozen)
    return recordings, np.concatenate(flags)


def percent(flags: np.ndarray | pd.Series) -> float:
    """The share of true flags."""
    return round(100 * float(np.mean(flags)), 2)


def judged(table: pd.DataFrame, days: Sequence[ReceiverDay]) -> dict:
    """What the monitor made of the days from `ONSET` on. A lasting fault's end is its last five frames."""
    labels = np.concatenate([day.labels for day in days]).astype(bool)
    is_fault, counts = (table["status"] == "fault").to_numpy(), np.arange(len(labels)) >= ONSET
    starts, ends = np.cumsum([0, *(len(day.labels) for day in days)]), []
    for start, day in zip(starts, days, strict=False):
        lasting = [np.flatnonzero(day.fault_index == i) for i, fault in enumerate(day.faults) if fault.lasting]
        ends += [is_fault[start + frames[-5:]].mean() > 0.5 for frames in lasting if len(frames)]
    notices = table[table["status"] == "sensor"].drop_duplicates("event")["reason"].tolist()
    return {
        "false, %": percent(is_fault[counts & ~labels]),
        "alarms of `predict`, %": percent(table["is_anomaly"][counts & ~labels]),
        "faulty frames caught, %": percent(is_fault[counts & labels]),
        "long faults held to their end": f"{sum(ends)} of {len(ends)}",
        "notices": len(notices),
        "first notice": notices[0] if notices else "",
    }


def camera_changes(model: fad.Detector, days: Sequence[ReceiverDay]) -> Table:
    """Each change, on days with faults."""
    recordings = [day.recording for day in days]
    histories = {name: changed(recordings, change) for name, change in CHANGES.items()}
    histories[f"frozen for {FROZEN} frames a day"] = frozen(days)[0]
    rows = [{"camera": name, **judged(model.monitor(history), days)} for name, history in histories.items()]
    note = f"Simulated. {len(days)} days with three faults each; the camera changes at frame {ONSET} of the first."
    return Table("Changes of the camera", rows, note)


def updates(model: fad.Detector, days: Sequence[ReceiverDay], training_seconds: float) -> Table:
    """`update` with one normal day of the changed camera, and then `predict` on other days."""
    (shown,) = simulate_receiver(1, seed=1, first_day=LATER - 1)
    labels, rows = np.concatenate([day.labels for day in days]).astype(bool), []
    recordings = [day.recording for day in days]
    for name in ("moved 0.25 right", "moved 3 right", "-20 C", "moved 1, +3 C and a dead pixel"):
        updated, data = copy.deepcopy(model), changed([shown.recording], CHANGES[name], 0)
        seconds = cpu_seconds(lambda updated=updated, data=data: updated.update(data))
        table = updated.monitor(changed(recordings, CHANGES[name], 0))
        rows.append(
            {
                "camera": name,
                "alarms of `predict`, %": percent(table["is_anomaly"][~labels]),
                "faulty frames caught, %": percent(table["is_anomaly"][labels]),
                "status `normal`, %": percent(table["status"][~labels] == "normal"),
                "alarms with the old camera, %": percent(updated.predict(recordings)[~labels]),
                "share of the training time, %": round(100 * seconds / training_seconds, 1),
            }
        )
    return Table("After `update`", rows, "Simulated. Alarms and statuses are those of normal frames.")


def cpu_seconds(call: Callable[[], object]) -> float:
    """The CPU time of one call."""
    start = time.process_time()
    call()
    return time.process_time() - start


def steady(model: fad.Detector, demo_days: Sequence[ReceiverDay]) -> Table:
    """Statuses on sound data, the demo's events, and what the monitor costs."""
    recordings = [day.recording for day in simulate_receiver(8, seed=2, first_day=LATER)]
    history = model._history()
    first_day = model._monitor(recordings[:1], history)
    size = sum(part.nbytes for part in history.snapshot()[1:])
    statuses = pd.concat([first_day, model._monitor(recordings[1:], history)])["status"]
    calls = model.score_table, model.monitor
    plain, monitored = np.min([[cpu_seconds(lambda c=c: c(recordings)) for c in calls] for _ in range(3)], axis=0)
    demo = model.monitor([day.recording for day in demo_days])
    demo["label"] = np.concatenate([day.labels for day in demo_days])
    is_true = demo[demo["status"] == "fault"].groupby("event")["label"].any()
    figures = {
        "steady frames with any status but `normal`, %": percent(statuses != "normal"),
        "the demo's false events": int((~is_true).sum()),
        "the demo's true events": int(is_true.sum()),
        "time added to scoring, %": round(100 * (monitored / plain - 1), 1),
        "the state's bytes after one day": str(size),
        f"and after {len(statuses):,} frames": str(sum(part.nbytes for part in history.snapshot()[1:])),
    }
    return Table("A sound camera", [{"figure": name, "value": value} for name, value in figures.items()], "Simulated.")


def dirty_sets() -> dict[str, list[ReceiverDay]]:
    """Training days in which some have their faulty twins."""
    clean = list(simulate_receiver(TRAINING_DAYS))

    def with_faults(faults: dict[int, int]) -> list[ReceiverDay]:
        twins = {day: next(simulate_receiver(1, first_day=120 + day, faults_per_day=n)) for day, n in faults.items()}
        return [twins.get(number, day) for number, day in enumerate(clean)]

    return {
        "one fault in the last day": with_faults({TRAINING_DAYS - 1: 1}),
        "faults in the first days": with_faults({0: 3, 1: 3, 2: 3, 3: 2}),
        "faults all over": with_faults({day: 1 + (day % 3 == 1) for day in range(TRAINING_DAYS)}),
    }


def after_training(
    name: str, model: fad.Detector, training: Sequence[ReceiverDay], days: Sequence[ReceiverDay]
) -> dict:
    """What a fit left out, and what its model catches."""
    is_aside = {day.recording.source: np.zeros(len(day.labels), bool) for day in training}
    for row in model.set_aside.itertuples():
        is_aside[row.source][row.first : row.last + 1] = True
    aside, is_faulty = np.concatenate([*is_aside.values()]), np.concatenate([day.labels for day in training]) > 0
    is_ramp = np.concatenate([day.phases for day in training]) != "middle"
    labels = np.concatenate([day.labels for day in days]) > 0
    is_fault = model.monitor([day.recording for day in days])["status"] == "fault"
    return {
        "training data": name,
        "faulty, %": percent(is_faulty),
        "of those set aside, %": percent(aside[is_faulty]) if is_faulty.any() else None,
        "normal set aside, %": percent(aside[~is_faulty]),
        "dawn and dusk set aside, %": percent(aside[~is_faulty & is_ramp]),
        "faulty frames caught, %": percent(is_fault[labels]),
        "false, %": percent(is_fault[~labels]),
    }


def dirty_training(model: fad.Detector, days: Sequence[ReceiverDay]) -> Table:
    """Fits to data with faults in it, beside the clean fit."""
    rows = [after_training("clean", model, list(simulate_receiver(TRAINING_DAYS)), days)]
    for name, training in dirty_sets().items():
        rows.append(after_training(name, fit([day.recording for day in training]), training, days))
    return Table("Faults in the training data", rows, f"Simulated. {TRAINING_DAYS} training days.")


def footprint(kind: str, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """A fault of strength 1 at some place near the middle."""
    row, column = (rng.uniform(0.3, 0.7, 2) * shape).astype(int)
    down, across = abs(np.indices(shape) - np.array([row, column])[:, None, None])
    return {
        "streak": (down < shape[0] / 6) * (across + np.roll(across, 1, 1) <= 1),
        "bright spot": 1.5 * np.exp(-(down**2 + across**2) / (2 * (0.025 * shape[1]) ** 2)),
        "dark patch": -1.0 * (down < shape[0] / 12) * (across < shape[1] / 12),
        "bright band": (down < 2) * (across < shape[1] / 4),
    }[kind]


def webcam(model: fad.Detector, data: dict) -> Table:
    """The later days as they are, with faults put in, and with a changed camera."""
    test = fad.Recording(data["test"].astype(np.float32), data["test_times"])
    is_put_in, rng = np.arange(len(test)) % FAULT_EVERY >= FAULT_EVERY - FAULT_FRAMES, np.random.default_rng(0)
    events = np.split(np.flatnonzero(is_put_in), np.flatnonzero(np.diff(np.flatnonzero(is_put_in)) > 1) + 1)

    def row(name: str, recording: fad.Recording, has_faults: bool = False) -> dict:
        table = model.monitor(recording)
        is_fault, is_normal = (table["status"] == "fault").to_numpy(), ~(is_put_in & has_faults)
        return {
            "test frames": name,
            "false, %": percent(is_fault[is_normal]),
            "alarms of `predict`, %": percent(table["is_anomaly"][is_normal]),
            "`drift`, %": percent(table["status"][is_normal] == "drift"),
            "faults caught, %": percent([is_fault[event].any() for event in events]) if has_faults else None,
            "notices": table.loc[table["status"] == "sensor", "event"].nunique(),
        }

    rows = [row("as they are", test)]
    for kind in ("streak", "bright spot", "dark patch", "bright band"):
        frames = test.values.copy()
        for event in events:
            frames[event] += data["train"].std() * footprint(kind, frames.shape[1:], rng)[None]
        rows.append(row(kind, replace(test, values=frames.clip(0, 255)), has_faults=True))
    rows += [row(name, changed([test], CHANGES[name])[0]) for name in ("moved 1 right", "moved 3 up", "dead pixel")]
    note = (
        f"Real frames, in which the site changes. The faults are synthetic: {len(events)} of each kind, {FAULT_FRAMES} "
        "frames long, and as strong as the standard deviation of all training pixels (a spot's peak, 1.5 times)."
    )
    return Table("A building site's webcam", rows, note)


def fit(data: object) -> fad.Detector:
    """The default detector."""
    return fad.create("forecastad").fit(data)


def webcam_data(folder: Path) -> dict:
    """The arrays of `building_site_webcam`."""
    return dict(np.load(folder / "field" / "images" / "building_site_webcam" / "19_days.npz"))


def main() -> None:
    """Measure everything."""
    args = harness.parser(__doc__).parse_args()
    logging.disable(logging.WARNING)
    start = time.process_time()
    model = fit([day.recording for day in simulate_receiver(TRAINING_DAYS)])
    seconds = time.process_time() - start
    days = list(simulate_receiver(TEST_DAYS, first_day=LATER, faults_per_day=3))  # the demo's
    data = webcam_data(args.data)
    tables = [camera_changes(model, days), updates(model, days, seconds), steady(model, days)]
    tables += [dirty_training(model, days), webcam(fit(fad.Recording(data["train"], data["train_times"])), data)]
    harness.publish("monitor_camera", tables)


if __name__ == "__main__":
    main()
