"""This tree's speed beside an earlier release's, through public calls only (a few minutes, mostly compiling).

Each tree runs in a worker process of its own. The two take turns, so that the machine's drift hits both alike.
"""

import argparse
import functools
import importlib
import logging
import multiprocessing
import os
import statistics
import sys
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from benchmarks import harness

ROUNDS = {"first fit": 1, "fit": 2, "decision_function": 7, "step": 7}
QUICK_SHARE = 8  # `--quick` scores and streams one item in so many


class Data(NamedTuple):
    """What a case fits on, scores at once, and streams."""

    normal: Any
    scored: np.ndarray
    streamed: np.ndarray


class Case(NamedTuple):
    """A detector with its data. Its settings shorten the training. A tree that lacks the `newer` ones does without."""

    detector: str
    preset: str | None
    settings: Mapping[str, Any]
    data: Callable[[], Data]
    newer: Mapping[str, Any] = MappingProxyType({})


def _simulator(name: str) -> Any:
    """Imported late, like all of the package, so that a worker finds its own tree's."""
    return importlib.import_module(f"forecastad_jax.simulate.{name}")


def _small_frames() -> Data:
    days = [day.recording for day in _simulator("receiver").simulate_receiver(4)]
    return Data([day[:60] for day in days], days[0].values, days[0].values[:60])


def _large_frames() -> Data:
    small = [day.recording.values[:30] for day in _simulator("receiver").simulate_receiver(4)]
    days = [frames.repeat(4, axis=1).repeat(4, axis=2) for frames in small]
    return Data(days, np.concatenate(days), days[0][:16])


def camera_frames(days: int, frames: int) -> list[np.ndarray]:
    """Simulated days at 480 x 640, in hundredths of a degree as 16 bits."""
    simulated = _simulator("receiver").simulate_receiver(days, shape=(60, 80))
    small = [(100 * day.recording.values[:frames]).astype(np.uint16) for day in simulated]
    return [day.repeat(8, axis=1).repeat(8, axis=2) for day in small]


def _camera_frames() -> Data:
    days = camera_frames(4, 64)
    return Data(days, np.concatenate(days), days[0])


def _videos() -> Data:
    simulate = _simulator("laser").simulate_video
    *normal, video = (simulate(seed, frames=5000).frames for seed in range(5))
    return Data(normal, video, video[:1000])


def _cycles() -> Data:
    cycles = _simulator("cycles").simulate_cycles(4096)
    return Data(cycles[:1000], cycles, cycles[:100])


def _signal() -> Data:
    values = np.sin(np.arange(100_000) * 2 * np.pi / 50) + np.random.default_rng(0).normal(0, 0.1, 100_000)
    return Data(values[:8000], values, values[:700, None])


def _pump() -> Data:
    values = _simulator("series").simulate_series(20_000, 0)[0].values
    return Data(values[:8000], values, values[:700])


def _steps(count: int) -> dict[str, int]:
    return {"epochs": 1, "steps_per_epoch": count}


CASES = {
    "forecastad": Case("forecastad", None, _steps(10), _small_frames),
    "forecastad_480x640": Case("forecastad", None, _steps(10), _camera_frames, {"learned_view": False}),
    "forecastad_480x640_learned_view": Case("forecastad", None, _steps(10), _camera_frames, {"learned_view": True}),
    "forecastad_paper": Case("forecastad", "paper", _steps(1) | {"batch_size": 2, "pretrain_epochs": 0}, _large_frames),
    "kde": Case("kde", None, {"windows": 8, "rows": 4, "columns": 4}, _videos),
    "maf_paper": Case("maf", "paper", _steps(20), _cycles),
    "maf_window": Case("maf", None, _steps(20) | {"window": 32}, _pump),
    "scalogram": Case("scalogram", None, _steps(20), _signal),
    "scalogram_4_channels": Case("scalogram", None, _steps(20), _pump),
    "scalogram_paper": Case("scalogram", "paper", _steps(5), _signal),
}

_calls: dict[str, Callable[[], Any]] = {}  # in a worker, those of its current case


def worker_in(tree: Path) -> Executor:
    """A fresh process that imports the package from `tree`."""
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _enter, (tree,))


def _enter(tree: Path) -> None:
    sys.path.insert(0, str(tree))
    logging.disable(logging.WARNING)
    found = Path(importlib.import_module("forecastad_jax").__file__)
    if found.parents[1] != tree:
        raise RuntimeError(f"A worker imported {found}, which is not in {tree}.")


def _prepare(name: str, share: int) -> dict[str, int]:
    """Set up a case's calls in this worker. Returns the items of those that score."""
    case = CASES[name]
    normal, scored, streamed = case.data()
    scored, streamed = scored[: len(scored) // share], streamed[: len(streamed) // share]
    create = functools.partial(importlib.import_module("forecastad_jax").create, case.detector, case.preset)
    model = create(**case.settings, **{name: value for name, value in case.newer.items() if name in create().config})

    def fit() -> Any:
        return model.fit(normal).params

    def stream() -> None:
        state = model.init_stream()
        for item in streamed:
            state, _ = model.step(state, item)

    _calls.update({"first fit": fit, "fit": fit, "step": stream})
    _calls["decision_function"] = lambda: model.decision_function(scored)
    return {"decision_function": len(scored), "step": len(streamed)}


def _time(call: str) -> float:
    return harness.timed(_calls[call])


def _take_turns(workers: Sequence[Executor], call: str, rounds: int) -> list[list[float]]:
    """Each worker's seconds in each round. Who goes first alternates."""
    seconds: dict[Executor, list[float]] = {worker: [] for worker in workers}
    for number in range(rounds):
        for worker in reversed(workers) if number % 2 else workers:
            seconds[worker].append(worker.submit(_time, call).result())
    return list(seconds.values())


def comparison(release: Sequence[float], ours: Sequence[float]) -> dict[str, Any]:
    """From the seconds of each round: the medians, and how many times as fast this tree is."""
    ratios = [before / now for before, now in zip(release, ours, strict=True)]
    return {
        "release (ms)": 1e3 * statistics.median(release),
        "this tree (ms)": 1e3 * statistics.median(ours),
        "times as fast": statistics.median(ratios),
        "over the rounds": f"{min(ratios):.2f} to {max(ratios):.2f}" if len(ratios) > 1 else None,
    }


def _compare(workers: Sequence[Executor], name: str, is_quick: bool) -> list[dict[str, Any]]:
    print(f"Timing {name}", file=sys.stderr)
    prepared = [worker.submit(_prepare, name, QUICK_SHARE if is_quick else 1) for worker in workers]
    items, _ = (each.result() for each in prepared)
    rows = []
    for call, rounds in ROUNDS.items():
        if call in items:
            _take_turns(workers, call, 1)  # to compile
        seconds = _take_turns(workers, call, -(-rounds // 3) if is_quick else rounds)
        rows.append({"detector": name, "call": call, "items": items.get(call), **comparison(*seconds)})
    return rows


def main() -> None:
    """Measure; a full run of every case is published."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", type=Path, required=True, metavar="DIR", help="its unpacked source tree")
    parser.add_argument("--label", help="what the table calls the release; default: the folder's name")
    parser.add_argument("--only", nargs="+", choices=CASES, help="run these cases, and store nothing")
    parser.add_argument("--quick", action="store_true", help="fewer items and rounds, and store nothing")
    options = parser.parse_args()
    release = options.release.resolve()
    if not (release / "forecastad_jax" / "__init__.py").is_file():
        parser.error(f"{options.release} has no forecastad_jax/; unpack a release there with `git archive`")

    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"  # a first fit compiles in both trees
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # the workers share a device
    with worker_in(release) as earlier, worker_in(harness.ROOT.resolve()) as ours:
        rows = [row for name in options.only or CASES for row in _compare((earlier, ours), name, options.quick)]

    label = options.label or release.name
    note = (
        "Above 1, this tree is the faster. Times and ratios are medians over rounds in which the two take turns. Fits "
        "are of a few training steps, with calibration; the first also compiles, and is timed once."
    )
    tables = [harness.Table(f"This tree beside `{label}`", rows, note)]
    if options.only or options.quick:
        harness.show(tables)
    else:
        command = f"python -m benchmarks.against_release --release DIR --label {label}"
        harness.publish("against_release", tables, command)


if __name__ == "__main__":
    main()
