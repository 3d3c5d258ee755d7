"""Can the input side keep a faster device busy? Training runs as it is, and with a step that costs nothing."""

import contextlib
import functools
import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import forecastad_jax as fad
from benchmarks import harness
from benchmarks.against_release import camera_frames
from forecastad_jax.simulate.cycles import simulate_cycles
from forecastad_jax.training import feeding
from forecastad_jax.training.feeding import Examples
from forecastad_jax.training.loop import Schedule, Trained, Trainer
from forecastad_jax.training.step import Loss

_SECONDS = 2.0  # of a timing
_WHOLE_CALL = 25  # steps; an epoch of fewer would compile a shorter call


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

        def rate(fewest: int, *work: Any) -> float:
            seconds(*work, fewest)  # to compile
            steps, fixed = 2 * fewest, seconds(*work, fewest)
            while (taken := seconds(*work, fewest + steps) - fixed) < _SECONDS:
                steps *= 3
            return steps / taken

        free = free_loss, np.float32(0), None
        self.rates.extend([rate(1, loss, params, stats), rate(1, *free)])
        with mock.patch.object(feeding, "by_platform", lambda cpu, accelerator: accelerator):
            self.rates.append(rate(_WHOLE_CALL, *free))
        raise _TimedError


def row(name: str) -> dict[str, Any]:
    """One of `CASES`."""
    case, rates = CASES[name], list[float]()
    model = fad.create(case.detector, case.preset, **case.settings)
    with contextlib.suppress(_TimedError):
        model._fit_with(functools.partial(TimingTrainer, stage=case.stage, rates=rates), case.data())
    trained, *supplied = rates
    ratios = {
        f"supply {how}": rate / trained
        for how, rate in zip(("as on a CPU", "as on an accelerator"), supplied, strict=True)
    }
    return {"training": name, "trained (steps/s)": trained} | ratios


def main() -> None:
    """Time each case, and publish."""
    harness.parser(__doc__).parse_args()
    logging.disable(logging.WARNING)
    note = (
        "The supply is in times the trained rate. It is that of the whole loop, with a loss that reads one value of "
        "each example. Both columns ran on this CPU, where a batch crosses no bus; the last has an accelerator's "
        "choices, four threads and up to 25 steps a call. Frames are 480 x 640 of 16 bits, most of them shrunk already."
    )
    harness.publish("feeding", [harness.Table("What the input side of training supplies", list(map(row, CASES)), note)])


if __name__ == "__main__":
    main()
