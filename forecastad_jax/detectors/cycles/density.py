"""The flow detectors' density: a closed-form start, a network after it, and how the two are fitted and evaluated."""

import dataclasses
import functools
import logging
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from flows import Bijection, Chain, Flow, SinhArcsinh, Triangular, fit_regimes
from flows.flow import log_terms
from forecastad_jax.detectors.cycles.base import Batch, Training
from forecastad_jax.detectors.cycles.preprocessing import BATCH, Preprocessing
from forecastad_jax.detectors.cycles.splitting import Split
from forecastad_jax.training.batching import map_batches
from forecastad_jax.training.loop import Examples, Schedule, Trainer

log = logging.getLogger(__name__)

Params = dict[str, Any]
Rows = Float[Array, "cycles dimension"]

_TAILS = Schedule(
    epochs=8, batch_size=64, learning_rate=0.1, learning_rate_decay="cosine", clip_norm=1.0, steps_per_epoch=25
)


class Evaluation(NamedTuple):
    """Negative log-likelihoods, their excess over that of normal cycles feature by feature, and the noise."""

    scores: Float[Array, " cycles"]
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
        best = jnp.zeros(len(x), jnp.int32)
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
        return Evaluation(surprise.sum(1) + model["usual"].sum() - log_share, surprise, noise)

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
        losses = -log_terms(noise, log_det).mean(1)
        return (jnp.where(jnp.isneginf(log_det[:, 0]), 0, losses) if training else losses), stats


def fit_density(
    preprocessing: Preprocessing,
    network: Bijection,
    training: Training,
    trainer: Trainer,
    schedule: Schedule,
    most_regimes: int,
) -> tuple[Params, dict[str, Any]]:
    """The weights of a `Density`, and facts about the fit. `most_regimes` 0 leaves out the closed-form start."""
    # Noise of the size of a sensor's step spreads each repeated value out, or its density could grow without bound.
    jitter = np.random.default_rng(trainer.seed).standard_normal(training.features.shape, np.float32)
    x, regimes = training.features + jitter * training.resolution.astype(np.float32), None
    model: Params = {}
    facts: dict[str, Any] = {"regimes": 0}
    log_det = np.zeros(x.shape[1], np.float32)
    if most_regimes:
        start = fit_regimes(x, preprocessing.channels, most_regimes)
        facts = {"regimes": len(start.shares), "gaussian": start.structure._asdict()}
        log.info(
            "Gaussian start: %d regimes, %d lags, %d factors, shrinkage %g.", len(start.shares), *start.structure[1:]
        )
        regimes = np.eye(len(start.shares), dtype=np.float32)[start.labels]
        tails, everything = Flow(SinhArcsinh(), x.shape[1], len(start.shares)), np.arange(len(x))
        # A handful of weights cannot overfit, so they see the examples that stop the network too.
        rows = Split(everything, everything[: 4 * BATCH])
        weights, _ = _train("tails", tails, (start.noise, regimes), rows, trainer, _TAILS)
        model = {"gaussian": start.params, "shares": start.shares, "tails": weights}
        x, log_dets = _whiten(tails, weights, (start.noise, regimes))
        log_det = log_dets.mean(0) - start.params["log_scale"]
    flow = Flow(network, x.shape[1], facts["regimes"])
    model["network"], gain = _train("flow", flow, (x, regimes), training.validation, trainer, schedule)
    facts["network_gain"] = gain * x.shape[1]
    log.info("The network adds %.3g nats a cycle on held-out data.", facts["network_gain"])
    sample = np.random.default_rng(trainer.seed).permutation(len(x))[:BATCH]
    terms = log_terms(*_whiten(flow, model["network"], jax.tree.map(lambda a: a[sample], (x, regimes))))
    model["usual"] = -terms[np.isfinite(terms).all(1)].mean(0) - log_det
    return model, facts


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
