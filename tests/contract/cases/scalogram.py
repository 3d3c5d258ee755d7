from dataclasses import replace

from forecastad_jax.simulate.series import simulate_series
from tests.contract.case import Case


def pump(steps, seed):
    return simulate_series(steps, seed)[0]


def with_surge():
    recording = pump(200, 1)
    values = recording.values.copy()
    values[120:160:2, 0] += 300
    return replace(recording, values=values)


DATA = {"train": lambda: [pump(1500, 0)], "normal": lambda: pump(200, 1), "faulty": with_surge}
SMALL = {"anomaly_window_size": 32, "num_kernels": 4, "latent_size": 2, "epochs": 2, "steps_per_epoch": 5}
CASES = [
    Case("scalogram", None, {**SMALL, "causal": True}, **DATA),
    Case("scalogram", "paper", SMALL, **DATA, stream="nothing"),
]
