"""Do training and scoring take linear time and constant memory on a prepared dataset? Each runs in its own process.

python -m benchmarks.beyond_memory  (about 4 minutes, and 2 GB of temporary disk)
"""

import multiprocessing
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import forecastad_jax as fad
from benchmarks import harness
from forecastad_jax.data.datasets.builders import PlantFolder, build
from forecastad_jax.simulate.receiver import simulate_receiver

SHAPE = (32, 32)
SIZES = (20_000, 200_000)
_DAY = 86400


def prepare(folder: Path, frames: int) -> None:
    """One simulated month, repeated with fresh sensor noise until there are enough frames."""
    month, random = [day.recording for day in simulate_receiver(30, shape=SHAPE)], np.random.default_rng(0)
    days: list[fad.Recording] = []
    while (missing := frames - sum(map(len, days))) > 0:
        repeat, number = divmod(len(days), len(month))
        day = month[number][:missing]
        values = day.values + random.standard_normal(day.values.shape, np.float32)
        days.append(fad.Recording(values, day.times + repeat * len(month) * _DAY, f"day {len(days)}"))
    build(PlantFolder, folder / "data", data=days)


def train(folder: Path, frames: int) -> None:
    """Fit the default detector."""
    fad.create("forecastad").fit(folder / "data").save(folder / "model")


def score(folder: Path, frames: int) -> None:
    """Score every frame."""
    if len(fad.load(folder / "model").decision_function(folder / "data")) != frames:
        raise RuntimeError("some frames got no score")


def _measured(task: Callable[[Path, int], None], folder: Path, frames: int) -> tuple[float, float]:
    start = time.process_time()
    task(folder, frames)
    return time.process_time() - start, harness.peak_memory_mb()


def measure(task: Callable[[Path, int], None], folder: Path, frames: int) -> tuple[float, float]:
    """The task's CPU seconds and peak memory, in a fresh process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, task, folder, frames).result()


def main() -> None:
    """Prepare, train and score at both sizes, and publish."""
    parser = harness.parser(__doc__)
    parser.add_argument("--frames", type=int, nargs=2, default=SIZES)
    few, many = parser.parse_args().frames
    results = {}
    for frames in (few, many):
        with tempfile.TemporaryDirectory() as folder:
            for task in (prepare, train, score):
                results[task, frames] = measure(task, Path(folder), frames)
    rows = [
        {
            "task": name,
            "measure": quantity,
            f"{few:,} frames": results[task, few][column],
            f"{many:,} frames": results[task, many][column],
            "ratio": results[task, many][column] / results[task, few][column],
        }
        for name, task in (("training", train), ("scoring", score))
        for column, quantity in enumerate(("CPU time (s)", "peak memory (MB)"))
    ]
    note = (
        f"The default `forecastad` detector on simulated {SHAPE[0]} x {SHAPE[1]} float32 frames; loaded, the larger "
        f"set would take {4 * many * SHAPE[0] * SHAPE[1] / 2**20:,.0f} MB. Times are of one run, summed over threads, "
        "and include compiling. Training passes over every frame, and then takes a fixed number of gradient steps."
    )
    harness.publish("beyond_memory", [harness.Table("Training and scoring from a prepared dataset", rows, note)])


if __name__ == "__main__":
    main()
