"""Fitting a `Density`, a layer at a time: the Gaussians in closed form, then the tails, then the networks."""

import dataclasses
import logging
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from flows import Bijection, Chain, Flow, SinhArcsinh, fit_regimes
from flows.flow import log_terms
from flows.regimes import Structure
from forecastad_jax.detectors.cycles.preprocessing import BATCH, Features
from forecastad_jax.detectors.cycles.scorer import Params
from forecastad_jax.detectors.cycles.splitting import Indices
from forecastad_jax.detectors.cycles.training_data import TrainingData
from forecastad_jax.detectors.cycles.views import fit_views
from forecastad_jax.nn.flow_likelihood import NegativeLogLikelihood
from forecastad_jax.training.batching import map_batches
from forecastad_jax.training.feeding import Examples
from forecastad_jax.training.loop import Schedule, Trainer

log = logging.getLogger(__name__)

WithRegimes = tuple[Features, Any]  # values, and their regimes: one-hot, or None

_MOST_TYPICAL = 4 * BATCH
_SOME_REGIMES = 16
_NO_SHARE = 1e-30
_ORDINARY = 0.95  # the share of typical cycles that says what is usual, so that a few odd ones do not
_TAILS = Schedule(
    epochs=8, batch_size=64, learning_rate=0.1, learning_rate_decay="cosine", clip_norm=1.0, steps_per_epoch=25
)
_CONVOLUTION = dataclasses.replace(_TAILS, epochs=4, batch_size=8, learning_rate=0.01, steps_per_epoch=100)


class FittedDensity(NamedTuple):
    """The arrays of a `Density`, its Gaussian start if any, and what the networks add to that in nats a cycle."""

    model: Params
    regimes: int
    structure: Structure | None
    network_gain: float


class _Start(NamedTuple):
    """The layers before the network, and what they make of the data.

    `typical` are some cycles as new ones would arrive: without jitter, and unseen by the Gaussian fit. `gain` is what
    the convolution adds, in nats a feature.
    """

    model: Params
    regimes: int
    structure: Structure | None
    examples: WithRegimes
    typical: WithRegimes
    typical_log_det: Features | float
    gain: float = 0.0


def fit_density(
    network: Bijection,
    convolution: Bijection | None,
    data: TrainingData,
    trainer: Trainer,
    schedule: Schedule,
    *,
    most_regimes: int,
    views: bool,
) -> FittedDensity:
    """Maximise the likelihood. `most_regimes` 0 leaves out the Gaussian start, and with it convolution and views."""
    random, dimension = np.random.default_rng(trainer.seed), data.facts.preprocessing.dimension
    # Noise of the size of a sensor's step spreads each repeated value out, or its density could grow without bound.
    jitter = random.standard_normal(data.features.shape, np.float32) * data.resolution.astype(np.float32)
    if most_regimes:
        chosen = random.permutation(len(jitter))[:_MOST_TYPICAL]
        start = _gaussian_start(convolution, data, jitter, chosen, most_regimes, trainer, schedule.epochs)
    else:
        typical = data.features[random.permutation(data.parts.stop)[:_MOST_TYPICAL]]
        start = _Start({}, 0, None, (data.features + jitter, None), (typical, None), 0)

    flow = Flow(network, dimension, len(start.model.get("shares", ())))
    weights, gain = _train("flow", flow, start.examples, data.parts.fit, data.parts.stop, trainer, schedule)
    gain = (start.gain + gain) * dimension
    log.info("The network adds %.3g nats a cycle on held-out data.", gain)

    noise, log_det = _whiten(flow, weights, start.typical)
    costs = -log_terms(noise, log_det) - start.typical_log_det
    totals = np.nan_to_num(costs.sum(1), nan=np.inf, posinf=np.inf)
    model: Params = start.model | {"network": weights, "usual": costs[_ordinary(totals)].mean(0)}
    if views and most_regimes:
        scores = totals - start.typical[1] @ np.log(model["shares"])
        is_tame, channels = np.isfinite(scores), data.facts.preprocessing.channels
        model["views"] = fit_views(data.features, noise[is_tame], scores[is_tame], channels, bool(data.facts.window))
    return FittedDensity(model, start.regimes, start.structure, gain)


def _ordinary(costs: Float[np.ndarray, " cycles"]) -> Indices:
    return np.argsort(costs)[: math.ceil(_ORDINARY * np.isfinite(costs).sum())]


def _slots(regimes: int, most: int) -> int:
    """The length of the one-hot regime. It has few values, so that a refit that finds one less compiles nothing."""
    return 1 if regimes == 1 else min(most, _SOME_REGIMES if regimes <= _SOME_REGIMES else 2 * _SOME_REGIMES)


def _gaussian_start(
    convolution: Bijection | None,
    data: TrainingData,
    jitter: Features,
    typical: Indices,
    most_regimes: int,
    trainer: Trainer,
    most_epochs: int,
) -> _Start:
    fit = fit_regimes(data.features + jitter, data.facts.preprocessing.channels, most_regimes)
    count, gaussian = len(fit.shares), fit.params
    log.info("Gaussian start: regimes %d, lags %d, factors %d, shrinkage %g.", count, *fit.structure[1:])

    slots = _slots(count, most_regimes)
    gaussian["means"] = np.pad(gaussian["means"], ((0, slots - count), (0, 0)), "edge")
    shares = np.pad(fit.shares, (0, slots - count), constant_values=_NO_SHARE)
    regimes = np.eye(slots, dtype=np.float32)[fit.labels]
    examples, dimension = (fit.noise, regimes), jitter.shape[1]
    if convolution is None:
        flow = Flow(SinhArcsinh(), dimension, slots)
        # A handful of weights cannot overfit, so they see the examples that stop the network too.
        weights, _ = _train("tails", flow, examples, np.arange(len(jitter)), typical, trainer, _TAILS)
        layers, gain = {"tails": weights}, 0.0
    else:
        flow = Flow(Chain((convolution, SinhArcsinh())), dimension, slots)
        weights, gain = _train_with_tails(flow, examples, data.parts.fit, data.parts.stop, trainer, most_epochs)
        layers = {"convolution": weights["layers_0"], "tails": weights["layers_1"]}

    whitened_jitter = (jitter[typical] + jitter[typical] @ gaussian["lower"].T) * np.exp(-gaussian["log_scale"])
    plain, log_det = _whiten(flow, weights, (fit.noise[typical] - whitened_jitter, regimes[typical]))
    return _Start(
        model={"gaussian": gaussian, "shares": shares, **layers},
        regimes=count,
        structure=fit.structure,
        examples=(_whiten(flow, weights, examples)[0], regimes),
        typical=(plain, regimes[typical]),
        typical_log_det=log_det - gaussian["log_scale"],
        gain=gain,
    )


def _train_with_tails(
    flow: Flow, arrays: WithRegimes, fit: Indices, stop: Indices, trainer: Trainer, most_epochs: int
) -> tuple[Params, float]:
    """The weights of a convolution and the tails after it, and what it gains over the tails alone.

    With all of its weights 0, a convolution can learn only a constant. So one compiled step serves both stages.
    """
    initial = jax.device_get(_initialise(flow, trainer.key("convolution weights")))
    schedule = dataclasses.replace(_TAILS, epochs=2, batch_size=_CONVOLUTION.batch_size, steps_per_epoch=100)
    alone, _ = _train("tails", flow, arrays, fit, stop, trainer, schedule, jax.tree.map(np.zeros_like, initial))
    awake = jax.tree.map(np.add, jax.device_get(alone), initial)  # the output weights are still 0
    schedule = dataclasses.replace(_CONVOLUTION, epochs=min(_CONVOLUTION.epochs, most_epochs))
    return _train("convolution", flow, arrays, fit, stop, trainer, schedule, awake)


_to_noise = jax.jit(Flow.to_noise, static_argnums=0)
_initialise = jax.jit(Flow.init, static_argnums=0)


def _whiten(flow: Flow, params: Params, arrays: WithRegimes) -> tuple[Any, Any]:
    examples = Examples.of(arrays)
    return map_batches(lambda batch: _to_noise(flow, params, *batch), examples.fetch, examples.length, BATCH)


def _train(
    stage: str,
    flow: Flow,
    arrays: WithRegimes,
    fit: Indices,
    stop: Indices,
    trainer: Trainer,
    schedule: Schedule,
    initial: Params | None = None,
) -> tuple[Params, float]:
    """The weights trained on the rows `fit`, and their gain on the rows `stop`; or the initial ones, if no worse."""
    to_fit, to_stop = (jax.tree.map(lambda array, rows=rows: array[rows], arrays) for rows in (fit, stop))
    initial = initial or _initialise(flow, trainer.key(f"{stage} weights"))
    if not jax.tree.leaves(initial):
        return initial, 0.0
    before = -float(log_terms(*_whiten(flow, initial, to_stop)).mean(dtype=np.float64))
    schedule = dataclasses.replace(schedule, batch_size=min(schedule.batch_size, len(fit)))
    loss = NegativeLogLikelihood(flow)
    trained = trainer.train(stage, loss, initial, Examples.of(to_fit), Examples.of(to_stop), schedule)
    if before <= trained.held_out_loss:
        return initial, 0.0
    return trained.params, before - trained.held_out_loss if np.isfinite(before) else 0.0
