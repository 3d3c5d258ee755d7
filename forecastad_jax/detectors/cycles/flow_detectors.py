"""Detectors that score a cycle by its negative log-likelihood under a flow (Schmidt and Simic 2019)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from flax.errors import FlaxError
from msgspec import UNSET, UnsetType
from typing_extensions import override

import flows
from forecastad_jax.detectors.config import Setting, count, flag, positive, training_settings
from forecastad_jax.detectors.cycles import flow_calls
from forecastad_jax.detectors.cycles.base import CycleDetector
from forecastad_jax.detectors.cycles.batches import evaluate_in_batches
from forecastad_jax.detectors.cycles.density import Density
from forecastad_jax.detectors.cycles.density_fit import fit_density
from forecastad_jax.detectors.cycles.facts import CycleFacts
from forecastad_jax.detectors.cycles.scorer import Batch, FeatureScorer, Params, make_scorer, scorer_params
from forecastad_jax.detectors.cycles.settings import CYCLE_SETTINGS, PAPER_PREPROCESSING
from forecastad_jax.detectors.cycles.training_data import TrainingData
from forecastad_jax.detectors.user_flows import find_flow
from forecastad_jax.errors import InputError
from forecastad_jax.training.feeding import Examples
from forecastad_jax.training.loop import Schedule, Trainer
from forecastad_jax.training.sharding import Devices

_SETTINGS = {
    **CYCLE_SETTINGS,
    **training_settings(epochs=40, batch_size=None, learning_rate=2e-3),
    "clip_norm": positive(1.0).or_none(),
    "early_stopping_patience": count(6),
    "gaussian_start": flag(True),
    "max_regimes": count(32),
    "convolution_units": count(None, minimum=0),
    "distance": flag(True),
}
# The paper's copy has lost its learning rate, weight decay and batch size; these are our choice.
_PAPER = {
    **PAPER_PREPROCESSING,
    "gaussian_start": False,
    "distance": False,
    "batch_size": 100,
    "learning_rate": 1e-3,
    "learning_rate_decay": "none",
    "weight_decay": 1e-6,
    "clip_norm": None,
    "early_stopping_patience": 10,
}
_STEPS_PER_EPOCH = (10, 200)
_SMALLEST_BATCH = 64
_MANY, _VERY_MANY = 3000, 50_000  # independent examples, from which on the networks are deeper
_CONVOLUTION_UNITS = 32
_FEWEST_TO_SHARE = 32  # points of a cycle, from which on sharing weights along it pays
_PROBES = 2


@dataclass(frozen=True)
class GaussianFacts:
    """The structure that cross-validation chose for the Gaussian start; `flows.fit_regimes` explains it."""

    clusters: int
    lags: int
    factors: int
    shrinkage: float


@dataclass(frozen=True, kw_only=True)
class FlowFacts(CycleFacts):
    """What the fit of a flow chose and found.

    Attributes:
        sizes: Of the network, by the names of their settings.
        regimes: The means of the Gaussian start. Without that start it is 0, and `gaussian` is absent.
        convolution_units: The width of the convolution; 0 if there is none.
        network_gain: What it and the network add to the log-likelihood of a held-out cycle, in nats.
    """

    sizes: dict[str, int]
    regimes: int
    gaussian: GaussianFacts | UnsetType = UNSET
    convolution_units: int = 0
    network_gain: float

    def density(self, network: flows.Bijection) -> Density:
        """The density that was fitted around this network."""
        dimension, channels = self.preprocessing.dimension, self.preprocessing.channels
        return Density(network, dimension, self.regimes > 0, channels, _convolution(self.convolution_units, channels))


class MAFDetector(CycleDetector[FlowFacts]):
    """A masked autoregressive flow.

    The default departs from the paper: it starts from Gaussians fitted in closed form, follows them with a convolution,
    sizes its networks by the data, runs every layer forwards in time, so that each point's surprise depends on earlier
    points only, and lets other views of a cycle than its likelihood raise the score.
    """

    name = "maf"
    settings: ClassVar = {
        **_SETTINGS,
        "layers": count(None),
        "hidden_layers": count(None),
        "hidden_units": count(None),
        "spline_bins": count(None, minimum=2),
        "alternate": flag(False),
    }
    presets: ClassVar = {
        "paper": {**_PAPER, "layers": 5, "hidden_layers": 3, "hidden_units": 256, "alternate": True, "epochs": 2000}
    }
    facts_type = FlowFacts

    log_prob = flow_calls.log_prob
    to_noise = flow_calls.to_noise
    sample = flow_calls.sample

    @override
    def _learn(self, data: TrainingData, trainer: Trainer) -> tuple[Params, FlowFacts]:
        sizes = _unless_set(self.config, self._sizes(_independent_examples(data)))
        return _fit_flow(self._network(sizes), sizes, self.config, data, trainer)

    @override
    def _judge(self) -> Density:
        return self._facts.density(self._network(self._facts.sizes))

    def _sizes(self, examples: int) -> dict[str, int]:
        layers, hidden_layers = (2, 1) if examples < _MANY else (3, 2) if examples < _VERY_MANY else (5, 2)
        return {"layers": layers, "hidden_layers": hidden_layers, "hidden_units": _width(examples)}

    def _network(self, sizes: Mapping[str, int]) -> flows.Bijection:
        hidden = (sizes["hidden_units"],) * sizes["hidden_layers"]
        return flows.maf(sizes["layers"], hidden, bins=self.config.spline_bins, alternate=self.config.alternate)


class FFJORDDetector(CycleDetector[FlowFacts]):
    """A continuous flow with a MADE field. The default has the same start and sizing as that of `maf`."""

    name = "ffjord"
    settings: ClassVar = {
        **_SETTINGS,
        "hidden_layers": count(None),
        "hidden_units": count(None),
        "tolerance": positive(1e-4),
        "max_solver_steps": count(32),
    }
    presets: ClassVar = {"paper": {**_PAPER, "hidden_layers": 2, "hidden_units": 256, "epochs": 140}}
    facts_type = FlowFacts

    log_prob = flow_calls.log_prob
    to_noise = flow_calls.to_noise
    sample = flow_calls.sample

    @override
    def _learn(self, data: TrainingData, trainer: Trainer) -> tuple[Params, FlowFacts]:
        sizes = _unless_set(self.config, self._sizes(_independent_examples(data)))
        return _fit_flow(self._network(sizes), sizes, self.config, data, trainer)

    @override
    def _judge(self) -> Density:
        return self._facts.density(self._network(self._facts.sizes))

    def _sizes(self, examples: int) -> dict[str, int]:
        return {"hidden_layers": 1 if examples < _MANY else 2, "hidden_units": _width(examples)}

    def _network(self, sizes: Mapping[str, int]) -> flows.Bijection:
        hidden = (sizes["hidden_units"],) * sizes["hidden_layers"]
        return flows.FFJORD(hidden, float(self.config.tolerance), self.config.max_solver_steps)


@dataclass(frozen=True, kw_only=True)
class UserFlowFacts(FlowFacts):
    """`probe` has the scores of fixed cycles, by which a changed definition of the flow gives itself away."""

    probe: list[float]


class UserFlowDetector(CycleDetector[UserFlowFacts]):
    """The bijection that `register_flow` knows by the name in the setting `bijection`."""

    name = "flow"
    settings: ClassVar = {
        **_SETTINGS,
        "bijection": Setting(None, "the name given to `register_flow`", lambda value: type(value) is str).or_none(),
    }
    facts_type = UserFlowFacts
    _bijection: flows.Bijection  # kept, in case its name is given to another flow later

    log_prob = flow_calls.log_prob
    to_noise = flow_calls.to_noise
    sample = flow_calls.sample

    @override
    def _learn(self, data: TrainingData, trainer: Trainer) -> tuple[Params, UserFlowFacts]:
        bijection = find_flow(self.config.bijection)
        model, facts = _fit_flow(bijection, {}, self.config, data, trainer)
        params = Devices.local().replicate(scorer_params(facts, data.scaling, model))
        probe = _probe(make_scorer(facts, facts.density(bijection)), params)
        self._bijection = bijection
        return model, UserFlowFacts(**vars(facts), probe=probe)

    @override
    def _judge(self) -> Density:
        return self._facts.density(self._bijection)

    @classmethod
    @override
    def _restore(cls, description: Mapping[str, Any], params: Mapping[str, Any]) -> Self:
        model = super()._restore(description, params)
        model._bijection = find_flow(model.config.bijection)
        changed = InputError(
            f"The flow registered as {model.config.bijection!r} is not the one that this model was trained with; "
            "restore its definition, or train again."
        )
        try:
            is_same = np.allclose(_probe(model._scorer(), model._pure()[1]), model._facts.probe, rtol=1e-3, atol=1e-2)
        except FlaxError as error:  # the weights do not fit it
            raise changed from error
        if not is_same:
            raise changed
        return model


def _fit_flow(
    network: flows.Bijection, sizes: dict[str, int], config: Mapping[str, Any], data: TrainingData, trainer: Trainer
) -> tuple[Params, FlowFacts]:
    most_regimes = config["max_regimes"] if config["gaussian_start"] else 0
    preprocessing, schedule = data.facts.preprocessing, _schedule(config, data)
    units = _convolution_units(config, preprocessing.positions)
    networks = network, _convolution(units, preprocessing.channels)
    fitted = fit_density(*networks, data, trainer, schedule, most_regimes=most_regimes, views=config["distance"])
    return fitted.model, FlowFacts(
        **vars(data.facts),
        sizes=sizes,
        regimes=fitted.regimes,
        gaussian=GaussianFacts(*fitted.structure) if fitted.structure else UNSET,
        convolution_units=units,
        network_gain=fitted.network_gain,
    )


def _convolution_units(config: Mapping[str, Any], positions: int) -> int:
    if not config["gaussian_start"]:
        return 0
    if config["convolution_units"] is not None:
        return config["convolution_units"]
    return _CONVOLUTION_UNITS if positions >= _FEWEST_TO_SHARE else 0


def _convolution(units: int, channels: int) -> flows.Bijection | None:
    return flows.MaskedConvolution((units,), channels=channels) if units else None


def _schedule(config: Mapping[str, Any], data: TrainingData) -> Schedule:
    """The settings' schedule. If they leave the batch size open, it and the epoch's length follow the data."""
    if config["batch_size"]:
        return Schedule.from_config(config)
    batch_size = max(_SMALLEST_BATCH, _width(_independent_examples(data)))
    steps = config["steps_per_epoch"] or int(np.clip(len(data.parts.fit) // batch_size, *_STEPS_PER_EPOCH))
    return Schedule.from_config(config, batch_size=batch_size, steps_per_epoch=steps)


def _independent_examples(data: TrainingData) -> int:
    """What the examples to fit on are worth, given that overlapping windows repeat each other."""
    return max(1, len(data.parts.fit) // math.isqrt(data.facts.window or 1))


def _width(examples: int) -> int:
    """A power of two near the square root of the examples, from 32 to 256."""
    return int(np.clip(2 ** round(math.log2(examples) / 2), 32, 256))


def _unless_set(config: Mapping[str, Any], sizes: Mapping[str, int]) -> dict[str, int]:
    """The sizes that suit the data, but for those that the settings give."""
    return {name: config[name] or size for name, size in sizes.items()}


def _probe(scorer: FeatureScorer, params: Params) -> list[float]:
    """The scores of fixed, made-up cycles."""
    preprocessing = scorer.preprocessing
    size = preprocessing.durations + preprocessing.points * preprocessing.channels
    inputs = np.sin(np.arange(_PROBES * size)).astype(np.float32).reshape(_PROBES, size)
    batch = Batch(inputs, np.full(_PROBES, preprocessing.dimension, np.int32))
    scores = evaluate_in_batches(scorer, params, Examples.of(batch), lambda diagnosis: diagnosis.scores)
    return np.nan_to_num(scores).tolist()
