"""A small simulated plant that the tests of this folder share."""

import functools

import numpy as np
import pandas as pd

from forecastad_jax.simulate.receiver import simulate_receiver

SHAPE, EVERY = (16, 20), 10


@functools.cache
def days():
    """Five normal days at the end of May, then four faulty ones in June."""
    return [
        *simulate_receiver(5, first_day=146, shape=SHAPE),
        *simulate_receiver(4, first_day=151, faults_per_day=5, shape=SHAPE),
    ]


def thinned(number):
    return days()[number].recording[::EVERY]


def normal():
    return [thinned(number) for number in range(4)]


def truth(name, every=1):
    return np.concatenate([getattr(day, name)[::every] for day in days()])


def write(folder, every=EVERY):
    """The days as files, with the true labels in `labels.csv`."""
    folder.mkdir(parents=True, exist_ok=True)
    recordings = [day.recording[::every] for day in days()]
    for recording in recordings:
        np.savez(folder / recording.source, frames=recording.values, timestamps=recording.times)
    times = np.concatenate([recording.times for recording in recordings])
    table = pd.DataFrame({"time": times, "label": truth("labels", every), "phase": truth("phases", every)})
    table.to_csv(folder / "labels.csv", index=False)
    return folder
