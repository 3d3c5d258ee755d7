"""A detector with two training stages, batch statistics and randomness, quick enough to kill again and again.

Run as a script, this is the `forecastad` command with that detector added, or `train.py` if an option comes first.
"""

import os
import signal
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from forecastad_jax.cli import train_script
from forecastad_jax.cli.main import main
from forecastad_jax.detectors import config, registry
from forecastad_jax.detectors.base import Detector, HeldOut
from forecastad_jax.training import loop
from forecastad_jax.training.batching import map_batches
from forecastad_jax.training.feeding import Examples
from forecastad_jax.training.loop import Schedule

ROWS = np.random.default_rng(0).normal(size=(90, 3)).astype(np.float32) @ np.float32([[1, 2, 0], [0, 1, 1], [0, 0, 1]])


def loss(params, stats, rows, key, training):
    hidden = rows[:, :2] @ params["first"]
    if training:
        hidden += 0.01 * jax.random.normal(key, hidden.shape)
        stats = {"mean": hidden.mean(0, keepdims=True)}
    return jnp.square(jnp.tanh(hidden - stats["mean"]) @ params["second"] - rows[:, 2]), stats


@jax.jit
def errors(model, rows):
    return loss(model["params"], model["stats"], rows, None, False)[0]


class Regression(Detector):
    name = "regression"
    settings = config.training_settings(epochs=3, batch_size=7, learning_rate=0.02)  # 7 divides by no device count

    def _fit(self, recordings, trainer):
        rows, history = recordings[0].values, []
        params = {"first": np.float32([[1, 0.5, -1], [0.3, -1, 0.2]]), "second": np.zeros(3, np.float32)}
        stats, examples = {"mean": np.zeros((1, 3), np.float32)}, (Examples.of(rows[:50]), Examples.of(rows[50:67]))
        for stage in ("first", "second"):
            params, stats, _, epochs = trainer.train(
                stage, loss, params, *examples, Schedule.from_config(self.config), stats
            )
            history += epochs
        self._keep({"params": params, "stats": stats})
        self.facts = {"history": history}
        return HeldOut(self._score(recordings[0][67:]), "the last rows")

    def _score(self, recording):
        return map_batches(lambda rows: errors(self.params, rows), recording.values.__getitem__, len(recording), 5)

    def _explain(self, recording, index):
        raise NotImplementedError

    def _step(self, state, item, time):
        raise NotImplementedError


def signalling(function, call, number):
    """`function`, whose `call`th call first sends this process a real signal."""
    calls = iter(range(1, 10**6))

    def wrapper(*arguments):
        if next(calls) == call:
            os.kill(os.getpid(), number)
        return function(*arguments)

    return wrapper


if __name__ == "__main__":
    registry._detector_class = lambda name: Regression
    if fault := os.environ.get("FAULT"):
        name, where, call = fault.split()
        owner, attribute = {"step": (loop, "train_steps"), "rename": (Path, "rename")}[where]
        setattr(owner, attribute, signalling(getattr(owner, attribute), int(call), signal.Signals[name]))
    sys.exit((train_script.main if sys.argv[1].startswith("--") else main)(sys.argv[1:]))
