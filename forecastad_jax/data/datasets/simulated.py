"""Builders for the four simulated processes. The split `train` is normal, and `test` has labelled faults."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from forecastad_jax.data.datasets.builders import Labelled, RecordingsBuilder
from forecastad_jax.data.limits import Shelf
from forecastad_jax.data.recording import Recording
from forecastad_jax.errors import unknown
from forecastad_jax.simulate import cycles, laser, receiver, series

SPLITS = ("train", "test")


class SimulatedBuilder(RecordingsBuilder):
    """`size` counts days, videos, cycles or steps, and defaults to the split's entry in `sizes`."""

    sizes: tuple[int, int]

    def __init__(self, *, split: str, data_dir: str | Path, seed: int = 0, size: int | None = None) -> None:
        if split not in SPLITS:
            raise unknown("split", split, SPLITS)
        self._seed, self._size = 2 * seed + SPLITS.index(split), size or self.sizes[SPLITS.index(split)]
        super().__init__(split=split, data_dir=data_dir)

    @abstractmethod
    def _simulate(self, split: str) -> Iterator[Labelled]:
        """The split's recordings, one at a time."""

    def _labelled(self, split: str) -> Sequence[Labelled]:
        shelf = Shelf()
        return [
            Labelled(replace(part, values=shelf.keep(part.values)), labels) for part, labels in self._simulate(split)
        ]


class SimulatedReceiver(SimulatedBuilder):
    """Simulated days of a solar receiver's thermal camera. A test day has up to three faults."""

    sizes = (16, 4)

    def _simulate(self, split: str) -> Iterator[Labelled]:
        first_day, faults = (120, 0) if split == "train" else (120 + self.sizes[0], 3)
        for day in receiver.simulate_receiver(self._size, seed=self._seed, first_day=first_day, faults_per_day=faults):
            yield Labelled(day.recording, day.labels)


class SimulatedLaser(SimulatedBuilder):
    """Simulated videos of a laser spot. Every other test video has a fault, which labels all its frames."""

    sizes = (6, 8)

    def _simulate(self, split: str) -> Iterator[Labelled]:
        for number in range(self._size):
            fault = laser.FAULTS[number // 2 % len(laser.FAULTS)] if split == "test" and number % 2 else None
            frames = laser.simulate_video(self._seed * 10**6 + number, fault, frames=laser.FRAMES).frames
            recording = Recording(frames, source=f"{split}-{number:03}")
            yield Labelled(recording, np.full(len(frames), int(fault is not None)))


class SimulatedCycles(SimulatedBuilder):
    """Simulated sensor cycles. The second half of the test cycles has a shorter autocorrelation."""

    sizes = (5000, 1000)

    def _simulate(self, split: str) -> Iterator[Labelled]:
        random, faulty = np.random.default_rng(self._seed), self._size // 2 if split == "test" else 0
        counts = {cycles.NORMAL_TAU: self._size - faulty, min(cycles.TAUS): faulty}
        values = np.concatenate([cycles.simulate_cycles(count, tau, seed=random) for tau, count in counts.items()])
        yield Labelled(Recording(values, source=split), np.repeat([0, 1], list(counts.values())))


class SimulatedSeries(SimulatedBuilder):
    """A simulated pump's four channels. The test series has one fault of each kind."""

    sizes = (40_000, 7_000)

    def _simulate(self, split: str) -> Iterator[Labelled]:
        kinds = tuple(series.FAULTS) if split == "test" else ()
        recording, faults = series.simulate_series(self._size, self._seed, kinds)
        labels = np.zeros(self._size, np.int64)
        for fault in faults:
            labels[fault.start : fault.stop] = 1
        yield Labelled(replace(recording, source=split), labels)


BUILDERS: dict[str, type[SimulatedBuilder]] = {
    "receiver": SimulatedReceiver,
    "laser": SimulatedLaser,
    "cycles": SimulatedCycles,
    "series": SimulatedSeries,
}
