"""A detector small enough to leave the commands as the only thing under test."""

import numpy as np

from forecastad_jax.data.channels import match_channels
from forecastad_jax.detectors.base import Detector, HeldOut
from forecastad_jax.errors import InputError
from forecastad_jax.evaluation.evidence import Evidence, Image, Plot


class Toy(Detector):
    """The worst distance from the mean item, plus a tenth of the previous item's, so that state matters."""

    name = "toy"
    settings = {}  # noqa: RUF012

    def _fit(self, recordings, trainer):
        values = np.concatenate([recording.values for recording in recordings]).astype(np.float64)
        self.facts = {"mean": values[::2].mean(0).tolist(), "channels": recordings[0].channels}
        return HeldOut(self._scores(values[1::2]), "every other item")

    def _distances(self, values):
        mean = np.asarray(self.facts["mean"])
        if values.shape[1:] != mean.shape or not np.isfinite(values).all():
            raise InputError(f"Items must be finite and of shape {mean.shape}.")
        return np.abs(values - mean).reshape(len(values), -1).max(1)

    def _scores(self, values):
        distances = self._distances(values)
        return distances + 0.1 * np.append(0, distances[:-1])

    def _score(self, recording):
        if self.facts["channels"]:
            recording = match_channels(recording, self.facts["channels"])
        return self._scores(recording.values)

    def _init_stream(self):
        return {"previous": np.zeros(())}

    def _step(self, state, item, time):
        distance = self._distances(np.asarray(item)[None])[0]
        return {"previous": np.asarray(distance)}, distance + 0.1 * state["previous"]

    def _explain(self, recording, index):
        item, mean = recording.values[index], np.asarray(self.facts["mean"])
        if item.ndim == 2:
            panels = Image("Frame", item), Image("Forecast", mean), Image("Map", abs(item - mean), "anomaly")
        else:
            names = recording.channels or map(str, range(item.size))
            columns = recording.values.reshape(len(recording), -1).T
            series = {name: (np.arange(len(column)), column) for name, column in zip(names, columns, strict=True)}
            panels = (Plot("Values", series, "step", highlight=(index, index)),)
        return Evidence(f"Item {index} is far from the mean.", panels, {"distance": float(abs(item - mean).max())})
