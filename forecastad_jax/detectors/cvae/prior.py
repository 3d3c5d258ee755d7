"""The training of `nn.CodePrior`, and draws from it: each code, given the codes before it and the day's script."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from forecastad_jax.detectors.cvae.scripts import CONDITIONS
from forecastad_jax.nn import CodePrior, code_prior_loss
from forecastad_jax.training.feeding import Examples
from forecastad_jax.training.loop import Schedule, Trainer

_WINDOW = 6  # the codes that the prior sees
_CHUNK = 128  # the codes that are drawn at once


def _objective(params: PyTree, stats: PyTree, batch: tuple, key: PRNGKeyArray, training: bool) -> tuple[Array, PyTree]:
    previous, conditions, codes = batch
    prior: Any = CodePrior().apply({"params": params}, previous, conditions)
    return code_prior_loss(prior, codes), stats


@functools.partial(jax.jit, static_argnums=0)
def _initial(latent_size: int, key: PRNGKeyArray) -> PyTree:
    previous, conditions = (jnp.zeros((1, _WINDOW, width)) for width in (latent_size, CONDITIONS))
    return CodePrior().init(key, previous, conditions)["params"]


def _windows(rows: Float[np.ndarray, "frames features"]) -> Float[np.ndarray, "frames window features"]:
    """The rows up to each one, with zeros before the first."""
    padded = np.pad(rows, [(_WINDOW - 1, 0), (0, 0)])
    return padded[np.arange(len(rows))[:, None] + np.arange(_WINDOW)]


def learn_prior(
    codes: Sequence[np.ndarray],
    conditions: Sequence[np.ndarray],
    held_out: np.ndarray,
    correlated: int,
    schedule: Schedule,
    trainer: Trainer,
) -> dict[str, Any]:
    """From each day's codes and conditions.

    A diagonal Gaussian knows no correlation, so a code's first `correlated` values are whitened; the rest are scaled.
    """
    joined = np.concatenate(codes).astype(np.float64)
    variances, axes = np.linalg.eigh(np.cov(joined[:, :correlated].T))
    colouring = np.diag(joined.std(0) + 1e-9)
    colouring[:correlated, :correlated] = (
        np.sqrt(np.maximum(variances, 1e-6 * variances.max() + 1e-18))[:, None] * axes.T
    )
    white = [((day - joined.mean(0)) @ np.linalg.inv(colouring)).astype(np.float32) for day in codes]
    previous = np.concatenate([_windows(np.pad(day[:-1], [(1, 0), (0, 0)])) for day in white])
    arrays = previous, np.concatenate([_windows(day) for day in conditions]), np.concatenate(white)
    fit, stop = (Examples.of([array[chosen] for array in arrays]) for chosen in (~held_out, held_out))
    start = _initial(joined.shape[1], trainer.key("prior"))
    trained = trainer.train("sequences", _objective, start, fit, stop, schedule)
    limits = np.stack([arrays[2].min(0), arrays[2].max(0)])
    frame = {"centre": joined.mean(0), "colouring": colouring, "limits": limits}
    return {"weights": trained.params} | {name: np.asarray(array, np.float32) for name, array in frame.items()}


def draw_codes(
    prior: dict[str, Any], conditions: Float[np.ndarray, "frames conditions"], rng: np.random.Generator
) -> Float[np.ndarray, "frames latent"]:
    """A day's codes, one after another, in chunks of a fixed length."""
    length, latent_size = len(conditions), len(prior["centre"])
    windows = _windows(np.pad(conditions, [(0, -length % _CHUNK), (0, 0)]))
    noise = rng.standard_normal((len(windows), latent_size), np.float32)
    previous, chunks = jax.device_put(np.zeros((_WINDOW, latent_size), np.float32)), []
    for start in range(0, length, _CHUNK):
        previous, codes = _unroll(prior, previous, *jax.device_put((windows[start:][:_CHUNK], noise[start:][:_CHUNK])))
        chunks.append(jax.device_get(codes))
    return np.concatenate(chunks)[:length]


@jax.jit
def _unroll(prior: PyTree, previous: Array, windows: Array, noise: Array) -> tuple[Array, Array]:
    def step(previous: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        conditions, draw = inputs
        gaussian: Any = CodePrior().apply({"params": prior["weights"]}, previous[None], conditions[None])
        code = jnp.clip(gaussian.mean[0] + gaussian.spread[0] * draw, *prior["limits"])
        return jnp.concatenate([previous[1:], code[None]]), code

    previous, white = lax.scan(step, previous, (windows, noise))
    return previous, jnp.matmul(white, prior["colouring"], precision="highest") + prior["centre"][None]
