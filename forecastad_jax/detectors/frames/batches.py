"""The host's driver of a `FrameScorer`: batches of one shape, for one compilation and bounded memory."""

import functools
import itertools
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree, Real

from forecastad_jax.detectors.frames.scorer import FrameScorer, Params
from forecastad_jax.detectors.frames.shrunk import Fetch
from forecastad_jax.detectors.frames.timeline import FrameTimes
from forecastad_jax.detectors.frames.training_frames import BATCH, TrainingFrames
from forecastad_jax.detectors.scorer import finite_scores
from forecastad_jax.training.batching import stream_batches
from forecastad_jax.training.sharding import Devices, by_platform

_NUMBERS = ("score", "statistics")  # the `Diagnostics` that are no images


def diagnose_batches(
    scorer: FrameScorer, params: Params, fetch: Fetch, times: FrameTimes, *fields: str
) -> Iterator[tuple[np.ndarray, ...]]:
    """The named `Diagnostics` of the raw frames `fetch(indices)`, a batch at a time.

    Batches are observed ahead of time, and then judged in order. The devices divide the observing between them, and
    the part of the judging that is `shared_out`.
    """
    devices, length = Devices.local(), len(times.tau)
    with_images = not set(fields) <= set(_NUMBERS)
    params, context = devices.replicate((params, scorer.initial_context(params)))
    size = by_platform(cpu=BATCH, accelerator=4 * BATCH)
    for indices, observed in stream_batches(functools.partial(_observe, scorer, params), fetch, length, size):
        inputs = devices.replicate((context, observed, times.take(indices)))
        context, diagnostics = _judge(scorer, devices, with_images, params, *inputs)
        outputs = jax.device_get([diagnostics[field] for field in fields])
        yield tuple(output[: length - indices[0]] for output in outputs)


def diagnose_all(
    scorer: FrameScorer, params: Params, fetch: Fetch, times: FrameTimes, *fields: str
) -> list[np.ndarray]:
    """`diagnose_batches`, joined."""
    batches = diagnose_batches(scorer, params, fetch, times, *fields)
    return [np.concatenate(field) for field in zip(*batches, strict=True)]


def score_after(
    scorer: FrameScorer, params: Params, context: PyTree, frames: Float[np.ndarray, "frames _ _"], times: FrameTimes
) -> tuple[PyTree, Float[np.ndarray, " frames"]]:
    """The context after a few more frames, and their scores. Filling would enter the context, so the last go singly."""
    devices, whole, scores = Devices.local(), len(frames) // BATCH * BATCH, []
    for start, end in itertools.pairwise([*range(0, whole, BATCH), *range(whole, len(frames) + 1)]):
        context, batch, its_times = devices.replicate((context, frames[start:end], times.take(slice(start, end))))
        observed = _observe(scorer, params, batch)
        context, diagnostics = _judge(scorer, devices, False, params, context, observed, its_times)
        scores.append(diagnostics["score"])
    return context, finite_scores(np.concatenate(jax.device_get(scores)))


def diagnose_training_frames(
    scorer: FrameScorer, params: Params, training: TrainingFrames, indices: Int[np.ndarray, " frames"], field: str
) -> Iterator[np.ndarray]:
    """One field of `diagnose_batches` for some training frames. Each unbroken stretch starts without context."""
    times = training.times.take(indices)
    follows_a_gap = np.diff(indices, prepend=-2) != 1
    times = times._replace(opens_cycle=times.opens_cycle | follows_a_gap, lateness=np.zeros_like(times.lateness))
    return (batch for (batch,) in diagnose_batches(scorer, params, lambda at: training.raw(indices[at]), times, field))


@functools.partial(jax.jit, static_argnums=0)
def _observe(scorer: FrameScorer, params: Params, frames: Real[Array, "frames height width"]) -> PyTree:
    return scorer.observe(params, scorer.scaler(frames))


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _judge(
    scorer: FrameScorer,
    devices: Devices,
    with_images: bool,
    params: Params,
    context: PyTree,
    observed: PyTree,
    times: FrameTimes,
) -> tuple[PyTree, dict[str, Array]]:
    """Images that are not returned are never computed."""
    with devices.sharing():
        context, diagnostics = scorer.judge(params, context, observed, times)
    wanted = {name: field for name, field in diagnostics._asdict().items() if with_images or name in _NUMBERS}
    return devices.whole(context), wanted
