"""The same flows in flowjax and zuko, as calls to time. Needs the `bench` extra."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Call = Callable[[], Any]
Scorer = Callable[[np.ndarray], np.ndarray]


def flowjax_maf(layers: int, hidden: tuple[int, ...], batch: np.ndarray) -> tuple[Scorer, Call]:
    """The log-density of a batch, and one Adam step on `batch`."""
    import equinox as eqx
    import optax
    import paramax
    from flowjax.distributions import StandardNormal
    from flowjax.flows import masked_autoregressive_flow
    from flowjax.train import step
    from flowjax.train.losses import MaximumLikelihoodLoss

    flow = masked_autoregressive_flow(
        jax.random.key(0),
        base_dist=StandardNormal(batch.shape[1:]),
        flow_layers=layers,
        nn_width=hidden[0],
        nn_depth=len(hidden),
        nn_activation=jnp.tanh,
    )
    masked, log_prob = eqx.filter_jit(paramax.unwrap)(flow), eqx.filter_jit(lambda flow, x: flow.log_prob(x))
    params, static = eqx.partition(flow, eqx.is_inexact_array, is_leaf=lambda x: isinstance(x, paramax.NonTrainable))
    optimizer, loss = optax.adam(1e-3), MaximumLikelihoodLoss()
    state = jax.jit(optimizer.init)(params)
    return (
        lambda x: np.asarray(log_prob(masked, x)),
        lambda: step(params, static, batch, optimizer=optimizer, opt_state=state, loss_fn=loss),
    )


def zuko_maf(layers: int, hidden: tuple[int, ...], batch: np.ndarray) -> tuple[Scorer, Call]:
    """The log-density of a batch, and one fused Adam step on `batch`."""
    import torch
    import zuko

    flow = zuko.flows.MAF(batch.shape[1], transforms=layers, hidden_features=hidden, activation=torch.nn.Tanh)
    optimizer = torch.optim.Adam(flow.parameters(), 1e-3, fused=True)

    def step() -> None:
        optimizer.zero_grad()
        (-flow().log_prob(torch.from_numpy(batch)).mean()).backward()
        optimizer.step()

    return _torch_scorer(flow), step


def zuko_cnf(dimension: int, hidden: tuple[int, ...], tolerance: float) -> Scorer:
    """zuko's own continuous flow, untrained, which is its easiest case."""
    import torch
    import zuko

    torch.manual_seed(0)
    options = {"hidden_features": hidden, "activation": torch.nn.Tanh, "atol": tolerance, "rtol": tolerance}
    return _torch_scorer(zuko.flows.CNF(dimension, exact=True, **options))


def _torch_scorer(flow: Any) -> Scorer:
    import torch

    def score(x: np.ndarray) -> np.ndarray:
        with torch.no_grad():
            return flow().log_prob(torch.from_numpy(x)).numpy()

    return score
