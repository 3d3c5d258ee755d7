"""Can the input side keep a faster device busy? Training runs as it is, and with a step that costs nothing."""

import contextlib
import functools
import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import forecastad_jax as fad
from benchmarks import harness
from benchmarks.against_release import camera_frames
from forecastad_jax.simulate.cycles import simulate_cycles
from forecastad_jax.training.loop import Examples, Schedule, Trained, Trainer
from forecastad_jax.training.step import Loss

_SECONDS, _FEWEST_STEPS = 2.0, 2  # of a timing


class Case(NamedTuple):
    """A detector with its data, and the stage of its training that is timed."""

    detector: str
    preset: str | None
    settings: dict[str, Any]
    stage: str
    data: Callable[[], Any]


def _frames() -> list[np.ndarray]:
    return camera_frames(days=3, frames=100)


def _channels() -> np.ndarray:
    return np.random.default_rng(0).normal(size=(20_000, 64))


_AT_ONCE = {"epochs": 1, "steps_per_epoch": 1}  # for the stages before the timed one
CASES = {
    "`forecastad`, `paper`": Case("forecastad", "paper", {"pretrain_epochs": 0}, "forecast", _frames),
    "its pre-training": Case("forecastad", "paper", {}, "autoencoder", _frames),
    "`video`": Case("forecastad", "video", {}, "motion", _frames),
    "the learned view": Case("forecastad", None, _AT_ONCE | {"learned_view": True}, "learned_view", _frames),
    "`scalogram`, `paper`, 64 channels": Case("scalogram", "paper", {}, "autoencoder", _channels),
    "`maf`, `paper`": Case("maf", "paper", {}, "flow", functools.partial(simulate_cycles, 2000)),
}


def free_loss(params: Any, stats: Any, batch: Any, key: jax.Array, training: bool) -> tuple[jax.Array, Any]:
    """It takes one value of each example."""
    first = jax.tree.leaves(batch)[0]
    return params * first[:, *[0] * (first.ndim - 1)].astype(jnp.float32), stats


class _TimedError(Exception):
    """Ends a fit whose stage has been timed."""


@dataclass(frozen=True)
class TimingTrainer(Trainer):
    """Adds the steps a second of one stage to `rates`, and then ends the fit."""

    stage: str = ""
    rates: list[float] = field(default_factory=list)

    def train(
        self,
        stage: str,
        loss: Loss,
        params: Any,
        examples: Examples,
        held_out: Examples,
        schedule: Schedule,
        stats: Any = None,
    ) -> Trained:
        """As `Trainer.train`, up to the chosen stage."""
        if stage != self.stage:
            return super().train(stage, loss, params, examples, held_out, schedule, stats)
        one = held_out._replace(length=1)

        def seconds(loss: Loss, params: Any, stats: Any, steps: int) -> float:
            brief = replace(schedule, epochs=1, steps_per_epoch=steps)
            return harness.timed(lambda: Trainer(0).train(stage, loss, params, examples, one, brief, stats).params)

        for work in (loss, params, stats), (free_loss, np.float32(0), None):
            seconds(*work, 1)  # to compile
            steps, fixed = _FEWEST_STEPS, seconds(*work, 1)
            while (taken := seconds(*work, 1 + steps) - fixed) < _SECONDS:
                steps *= 3
            self.rates.append(steps / taken)
        raise _TimedError


def row(name: str) -> dict[str, Any]:
    """One of `CASES`."""
    case, rates = CASES[name], list[float]()
    model = fad.create(case.detector, case.preset, **case.settings)
    with contextlib.suppress(_TimedError):
        model._fit_with(functools.partial(TimingTrainer, stage=case.stage, rates=rates), case.data())
    trained, supplied = rates
    return {"training": name, "trained (steps/s)": trained, "supplied (steps/s)": supplied, "ratio": supplied / trained}


def main() -> None:
    """Time each case, and publish."""
    harness.parser(__doc__).parse_args()
    logging.disable(logging.WARNING)
    note = (
        "Frames are 480 x 640 of 16 bits, in memory. The supply is that of the whole loop, with a loss that reads one "
        "value of each example, and with most frames shrunk already. On a CPU a batch crosses no bus."
    )
    harness.publish("feeding", [harness.Table("What the input side of training supplies", list(map(row, CASES)), note)])


if __name__ == "__main__":
    main()
