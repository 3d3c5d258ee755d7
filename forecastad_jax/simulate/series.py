"""A pump's sensors over a long run, with faults of known kind, place and channel."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.signal import lfilter

from forecastad_jax.data.recording import Recording
from forecastad_jax.errors import InputError, unknown

CHANNELS = ("pressure", "flow", "vibration", "temperature")
PERIOD = 50
"""Rows in one stroke of the pump."""
FAULTS = {
    "spike": "pressure",
    "level": "flow",
    "amplitude": "vibration",
    "frequency": "vibration",
    "shape": "pressure",
    "stuck": "temperature",
}
"""Each kind of fault, and the channel that it strikes."""

_START = np.datetime64("2025-01-06T00:00:00")
_FAULT_ROWS = 3 * PERIOD


class Fault(NamedTuple):
    """A fault over the rows from `start` up to, but without, `stop`."""

    kind: str
    channel: str
    start: int
    stop: int


def wander(random: np.random.Generator, steps: int, memory: float) -> Float[np.ndarray, " steps"]:
    """Noise of unit variance that forgets its past in about `memory` steps."""
    keep = np.exp(-1 / memory)
    return lfilter([np.sqrt(1 - keep**2)], [1, -keep], random.normal(size=steps), zi=[keep * random.normal()])[0]


def simulate_series(steps: int, seed: int = 0, faults: tuple[str, ...] = ()) -> tuple[Recording, list[Fault]]:
    """One row a second, with the `faults` spread evenly. The same seed without faults gives the same normal rows."""
    if faults and steps < (needed := 2 * _FAULT_ROWS * (len(faults) + 1)):
        raise InputError(f"{len(faults)} faults need at least {needed} steps, not {steps}; ask for more steps.")
    random = np.random.default_rng(seed)
    load = wander(random, steps, 4 * PERIOD)
    phase = 2 * np.pi * (random.random() + (np.arange(steps) + 2 * wander(random, steps, 20 * PERIOD)) / PERIOD)
    parts = {
        "pressure": (4.0 + 0.1 * load, 0.8 * np.sin(phase) + 0.3 * np.sin(2 * phase + 1), 0.05),
        "flow": (30.0 + 0.5 * load, 2.0 * np.sin(phase - 0.6), 0.3),
        "vibration": (np.zeros(steps), (1 + 0.05 * load) * np.sin(6 * phase), 0.2),
        "temperature": (60.0 + 0.5 * wander(random, steps, 10 * PERIOD), np.zeros(steps), 0.1),
    }
    values = {name: level + wave + noise * random.normal(size=steps) for name, (level, wave, noise) in parts.items()}

    placed = []
    for number, kind in enumerate(faults, start=1):
        if kind not in FAULTS:
            raise unknown("fault", kind, FAULTS)
        start = number * steps // (len(faults) + 1)
        rows = slice(start, start + (3 if kind == "spike" else _FAULT_ROWS))
        signal, wave = values[FAULTS[kind]][rows], parts[FAULTS[kind]][1][rows]
        signal += {
            "spike": 1.5,
            "level": -3.0,
            "amplitude": 0.7 * wave,
            "frequency": np.sin(9 * phase[rows]) - wave,
            "shape": np.minimum(wave, 0.2) - wave,  # a relief valve that opens early
            "stuck": signal[0] - signal,
        }[kind]
        placed.append(Fault(kind, FAULTS[kind], rows.start, rows.stop))
    table = np.stack([values[name] for name in CHANNELS], axis=1)
    return Recording(table, _START + np.arange(steps), "simulated pump", CHANNELS), placed
