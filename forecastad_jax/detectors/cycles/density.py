"""The flow detectors' density: a closed-form start, a network after it, and how the two are fitted and evaluated."""

import dataclasses
import functools
import logging
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from flows import Bijection, Chain, Flow, SinhArcsinh, Triangular, fit_regimes
from flows.flow import log_terms, total
from forecastad_jax.detectors.cycles.base import Batch, Params, Training
from forecastad_jax.detectors.cycles.distance import fit_distance, with_distance
from forecastad_jax.detectors.cycles.neighbors import Rows
from forecastad_jax.detectors.cycles.preprocessing import BATCH, Features, Preprocessing
from forecastad_jax.detectors.cycles.splitting import Indices, Split
from forecastad_jax.training.batching import map_batches
from forecastad_jax.training.loop import Examples, Schedule, Trainer

log = logging.getLogger(__name__)


_TYPICAL = 4 * BATCH
_ORDINARY = 0.95  # the share of typical cycles that says what is usual, so that a few odd ones do not
_TAILS = Schedule(
    epochs=8, batch_size=64, learning_rate=0.1, learning_rate_decay="cosine", clip_norm=1.0, steps_per_epoch=25
)


class Evaluation(NamedTuple):
    """What the model makes of cycles. `surprise` is each feature's cost above its usual one, in nats."""

    scores: Float[Array, " cycles"]
    log_prob: Float[Array, " cycles"]
    surprise: Rows
    noise: Rows


@dataclass(frozen=True)
class Density:
    """`network` alone if `regimes` is 0. Otherwise `Triangular`, `SinhArcsinh` and `network`, given the regime.

    A cycle is scored in the regime that suits it best, so the network runs once however many there are. That is the
    mixture's density wherever regimes are distinct, and a little below it where they overlap.
    """

    preprocessing: Preprocessing
    network: Bijection
    regimes: int

    def _flow(self, bijection: Bijection) -> Flow:
        return Flow(bijection, self.preprocessing.dimension, self.regimes)

    def _whole(self, model: Params) -> tuple[Flow, Params]:
        if not self.regimes:
            return self._flow(self.network), model["network"]
        layers = {f"layers_{depth}": model[name] for depth, name in enumerate(["gaussian", "tails", "network"])}
        return self._flow(Chain((Triangular(), SinhArcsinh(), self.network))), layers

    def _regime(self, model: Params, x: Rows, is_known: Array) -> tuple[Array | None, Array | float]:
        """The likeliest regime under the Gaussian, one-hot, and the logarithm of its share."""
        if not self.regimes:
            return None, 0.0
        choices, log_shares = jnp.eye(self.regimes), jnp.log(model["shares"])
        best = jnp.zeros(x.shape[0], jnp.int32)
        if self.regimes > 1:
            whiten = functools.partial(self._flow(Triangular()).to_noise, model["gaussian"])
            noise, centres = whiten(x, choices[0])[0], whiten(model["gaussian"]["means"], choices[0])[0]
            distances = jnp.where(is_known[:, None], (noise[:, None] - centres[None]) ** 2, 0).sum(2)
            best = jnp.argmax(log_shares[None] - distances / 2, axis=1)
        return choices[best], log_shares[best]

    @functools.partial(jax.jit, static_argnums=0)
    def evaluate(self, scaling: Params, model: Params, batch: Batch) -> Evaluation:
        """Score normalised cycles. Features that are not known yet count as they usually do."""
        x = self.preprocessing.features(scaling, batch.inputs)
        is_known = jnp.arange(x.shape[1])[None] < batch.known[:, None]
        regime, log_share = self._regime(model, x, is_known)
        flow, params = self._whole(model)
        noise, log_det = flow.to_noise(params, x, regime)
        surprise = jnp.where(is_known, -log_terms(noise, log_det) - model["usual"][None], 0)
        log_prob = log_share - total(surprise) - model["usual"].sum()
        scores = -log_prob
        if "distance" in model:
            scores, surprise = with_distance(model["distance"], x, is_known.all(1), scores, surprise)
        return Evaluation(scores, log_prob, surprise, jnp.asarray(noise))

    @functools.partial(jax.jit, static_argnums=0)
    def generate(self, model: Params, key: PRNGKeyArray, numbers: Int[Array, " cycles"]) -> Rows:
        """Standardised features of new cycles, each of which depends on the key and its own number alone."""
        flow, params = self._whole(model)

        def one(number: Int[Array, ""]) -> Float[Array, " dimension"]:
            for_regime, for_noise = jax.random.split(jax.random.fold_in(key, number))
            regime = None
            if self.regimes:
                regime = jax.nn.one_hot(jax.random.categorical(for_regime, jnp.log(model["shares"])), self.regimes)
            return flow.sample(params, for_noise, 1, regime)[0]

        return jax.vmap(one)(numbers)


@dataclass(frozen=True)
class NegativeLogLikelihood:
    """The loss for each value of a batch of (examples, conditions)."""

    flow: Flow

    def __call__(
        self, params: PyTree, stats: PyTree, batch: PyTree, key: PRNGKeyArray, training: bool
    ) -> tuple[Float[Array, " batch"], PyTree]:
        """An example whose solve failed adds no gradient, and makes the held-out loss infinite."""
        noise, log_det = self.flow.to_noise(params, *batch)
        losses = -total(jnp.asarray(log_terms(noise, log_det))) / self.flow.dimension
        return (jnp.where(jnp.isneginf(log_det[:, 0]), 0, losses) if training else losses), stats


def fit_density(
    preprocessing: Preprocessing,
    network: Bijection,
    training: Training,
    trainer: Trainer,
    schedule: Schedule,
    *,
    most_regimes: int,
    distance: bool,
) -> tuple[Params, dict[str, Any]]:
    """The weights of a `Density`, and facts about the fit. `most_regimes` 0 leaves out the closed-form start."""
    random, dimension = np.random.default_rng(trainer.seed), preprocessing.dimension
    # Noise of the size of a sensor's step spreads each repeated value out, or its density could grow without bound.
    jitter = random.standard_normal(training.features.shape, np.float32) * training.resolution.astype(np.float32)
    if most_regimes:
        typical = random.permutation(len(jitter))[:_TYPICAL]
        start = _gaussian_start(training.features, jitter, typical, preprocessing.channels, most_regimes, trainer)
    else:
        typical = random.permutation(training.validation.held_out)[:_TYPICAL]
        start = _Start({}, {"regimes": 0}, (training.features + jitter, None), (training.features[typical], None), 0)
    flow = Flow(network, dimension, start.facts["regimes"])
    weights, gain = _train("flow", flow, start.examples, training.validation, trainer, schedule)
    log.info("The network adds %.3g nats a cycle on held-out data.", gain * dimension)
    terms = -log_terms(*_whiten(flow, weights, start.typical)) - start.typical_log_det
    totals = np.nan_to_num(terms.sum(1), nan=np.inf, posinf=np.inf)
    model = start.model | {"network": weights}
    model["usual"] = terms[np.argsort(totals)[: math.ceil(_ORDINARY * np.isfinite(totals).sum())]].mean(0)
    if distance and most_regimes:
        scores = totals - start.typical[1] @ np.log(model["shares"])
        model["distance"] = fit_distance(training.features + jitter, scores[np.isfinite(scores)])
    return model, start.facts | {"network_gain": gain * dimension}


class _Start(NamedTuple):
    """The layers before the network, and what they make of the data, as (values, one-hot regimes).

    `typical` are some cycles as new ones would arrive: without jitter, and unseen by the Gaussian fit.
    """

    model: Params
    facts: dict[str, Any]
    examples: tuple[Any, Any]
    typical: tuple[Any, Any]
    typical_log_det: Any


def _gaussian_start(
    features: Features, jitter: Features, typical: Indices, channels: int, most_regimes: int, trainer: Trainer
) -> _Start:
    fit = fit_regimes(features + jitter, channels, most_regimes)
    count, gaussian = len(fit.shares), fit.params
    log.info("Gaussian start: regimes %d, lags %d, factors %d, shrinkage %g.", count, *fit.structure[1:])
    regimes = np.eye(count, dtype=np.float32)[fit.labels]
    tails, everything = Flow(SinhArcsinh(), features.shape[1], count), np.arange(len(features))
    # A handful of weights cannot overfit, so they see the examples that stop the network too.
    weights, _ = _train("tails", tails, (fit.noise, regimes), Split(everything, typical), trainer, _TAILS)
    whitened_jitter = (jitter[typical] + jitter[typical] @ gaussian["lower"].T) * np.exp(-gaussian["log_scale"])
    plain, log_det = _whiten(tails, weights, (fit.noise[typical] - whitened_jitter, regimes[typical]))
    return _Start(
        {"gaussian": gaussian, "shares": fit.shares, "tails": weights},
        {"regimes": count, "gaussian": fit.structure._asdict()},
        (_whiten(tails, weights, (fit.noise, regimes))[0], regimes),
        (plain, regimes[typical]),
        log_det - gaussian["log_scale"],
    )


_to_noise = jax.jit(Flow.to_noise, static_argnums=0)
_initialise = jax.jit(Flow.init, static_argnums=0)


def _whiten(flow: Flow, params: Params, arrays: PyTree) -> tuple[Any, Any]:
    examples = Examples.of(arrays)
    return map_batches(lambda batch: _to_noise(flow, params, *batch), examples.fetch, examples.length, BATCH)


def _train(
    stage: str, flow: Flow, arrays: PyTree, rows: Split, trainer: Trainer, schedule: Schedule
) -> tuple[Params, float]:
    """The trained weights and what they gain on held-out examples; or the initial ones, if those were better."""
    kept, held_out = (jax.tree.map(lambda array, part=part: array[part], arrays) for part in rows)
    initial = _initialise(flow, trainer.key(f"{stage} weights"))
    before = -float(log_terms(*_whiten(flow, initial, held_out)).mean(dtype=np.float64))
    if not jax.tree.leaves(initial):
        return initial, 0.0
    schedule = dataclasses.replace(schedule, batch_size=min(schedule.batch_size, len(rows.kept)))
    trained = trainer.train(
        stage, NegativeLogLikelihood(flow), initial, Examples.of(kept), Examples.of(held_out), schedule
    )
    if before <= trained.held_out_loss:
        return initial, 0.0
    return trained.params, before - trained.held_out_loss if np.isfinite(before) else 0.0
