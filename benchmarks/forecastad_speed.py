"""ForecastAD's speed at 256 x 256 beside PyTorch, which needs the `bench` extra, and the default's at 64 x 64.

PyTorch runs in its channels-last layout, the faster one. Peak memory is measured in a process of its own for each case.
"""

import multiprocessing
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np

import forecastad_jax as fad
from benchmarks import harness
from benchmarks.steps import stepping
from forecastad_jax.detectors.forecastad import published
from forecastad_jax.detectors.frames.batches import diagnose_all
from forecastad_jax.detectors.frames.scaling import FrameScaler
from forecastad_jax.detectors.frames.timeline import Timeline
from forecastad_jax.simulate.receiver import simulate_receiver
from forecastad_jax.training.sharding import Devices
from forecastad_jax.training.step import StepConfig

CONFIG = fad.create("forecastad", "paper").config
SHAPE, CONTEXT = (256, 256), CONFIG.context
SCORED, SPANS, SPAN = 256, 2, 30  # frames in a scoring call; examples in a training step; forecasts in each
PUBLISHED_SCORED = 4
FRAMES_A_CALL = {
    ("scoring", "ours"): SCORED,
    ("scoring", "encode once"): SCORED,
    ("scoring", "published"): PUBLISHED_SCORED,
    ("training", "ours"): SPANS * SPAN,
    ("training", "encode once"): SPANS * SPAN,
    ("training", "published"): SPANS,
}


def ours(task: str) -> Callable[[], Any]:
    """The detector's own scoring path or training step, from frames in host memory."""
    network = published.network_for(CONFIG)
    scorer = published.PublishedScorer(SHAPE, FrameScaler(0.0, 1.0, SHAPE), Timeline(True, 60.0, 3600.0), network)
    params, rng = published.initial_params(network, jax.random.key(0)), np.random.default_rng(0)
    if task == "scoring":
        frames = rng.random((SCORED, *SHAPE), np.float32)
        frame_times = scorer.timeline.times_of(fad.Recording(frames))
        return lambda: diagnose_all(scorer, params, frames.__getitem__, frame_times, "score")
    times = rng.random((SPANS, CONTEXT + SPAN), np.float32)
    batch = rng.random((*times.shape, *SHAPE), np.float32), times, times, np.ones((SPANS, SPAN), bool)
    loss = published.ForecastObjective(network, scorer.scaler)
    recipe = StepConfig(loss, SPANS, CONFIG.weight_decay, None, Devices(tuple(jax.devices()[:1])))
    return stepping(recipe, params["weights"], params["batch_stats"], batch)


def peer(task: str, recipe: str) -> Callable[[], Any]:
    """The same work in PyTorch, on a GPU if JAX has one."""
    import torch

    from benchmarks.forecastad_torch import TorchForecaster

    warnings.filterwarnings("ignore", "LSTM with projections")
    device = "cuda" if jax.default_backend() == "gpu" and torch.cuda.is_available() else "cpu"
    model = TorchForecaster(CONTEXT).to(device, memory_format=torch.channels_last).train(task == "training")
    optimizer = torch.optim.Adam(model.parameters(), 1e-3, weight_decay=CONFIG.weight_decay)
    spans = SPANS if task == "training" else 1
    steps = CONTEXT + FRAMES_A_CALL[task, recipe] // spans
    frames, codes = torch.rand(spans, steps, 1, *SHAPE, device=device), torch.rand(spans, steps, 64, device=device)

    def score() -> Any:
        with torch.inference_mode():
            return model(frames, codes, encode_once=recipe == "encode once", batch=8).cpu()

    def train() -> float:
        optimizer.zero_grad()
        loss = model(frames, codes, encode_once=recipe == "encode once").mean()
        loss.backward()
        optimizer.step()
        return loss.item()

    return score if task == "scoring" else train


def contender(task: str, recipe: str) -> Callable[[], Any]:
    """One case of `FRAMES_A_CALL`."""
    return ours(task) if recipe == "ours" else peer(task, recipe)


def alone(task: str, recipe: str) -> dict[str, Any]:
    """Compile time and peak memory, in a fresh process."""
    compiling: list[float] = []
    call = contender(task, recipe)
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: (
            compiling.append(seconds) if event.endswith(("backend_compile_duration", "module_duration")) else None
        )
    )
    harness.timed(call)
    return {"task": task, "code": recipe, "compile (s)": sum(compiling), "peak memory (MB)": harness.peak_memory_mb()}


def default_speed() -> harness.Table:
    """The default detector through its public calls. The weights' quality has no bearing on the time."""
    days = [day.recording for day in simulate_receiver(3)]
    brief: dict[str, Any] = {"epochs": 1, "steps_per_epoch": 10, "set_aside": False}
    rows = [
        {"`learned_view`": str(is_on)} | rates(fad.create("forecastad", learned_view=is_on, **brief), days)
        for is_on in (True, False)
    ]
    return harness.Table("The default at 64 x 64", rows, "Frames a second.")


def rates(model: fad.Detector, days: list[fad.Recording]) -> dict[str, float]:
    """The frames that each call scores in a second, after a fit."""
    state = model.fit([day[:100] for day in days]).init_stream()
    calls = {
        "batch": lambda: model.decision_function(days),
        "step": lambda: [model.step(state, frame) for frame in days[0].values[:200]],
    }
    seconds = harness.race(calls)
    return {"`decision_function`": sum(map(len, days)) / seconds["batch"], "`step`": 200 / seconds["step"]}


def paper_speed() -> harness.Table:
    """All six cases, taking turns."""
    seconds = harness.race({" ".join(case): contender(*case) for case in FRAMES_A_CALL})
    rates = {case: count / seconds[" ".join(case)] for case, count in FRAMES_A_CALL.items()}
    rows = [
        {
            "task": task,
            "PyTorch recipe": recipe,
            "PyTorch (frames/s)": rates[task, recipe],
            "ours (frames/s)": rates[task, "ours"],
            "ratio": rates[task, "ours"] / rates[task, recipe],
        }
        for task, recipe in FRAMES_A_CALL
        if recipe != "ours"
    ]
    note = (
        f"The published recipe encodes all {CONTEXT} context frames for each forecast. A training step has {SPANS} "
        f"examples: single forecasts for that recipe, and `span={SPAN}` for the other two."
    )
    return harness.Table("`paper` at 256 x 256", rows, note)


def main() -> None:
    """Run one part."""
    parser = harness.parser(__doc__)
    parser.add_argument("part", choices=["speed", "memory", "default"])
    if (part := parser.parse_args().part) == "default":
        harness.publish("forecastad_default_speed", [default_speed()])
        return
    if part == "speed":
        harness.publish("forecastad_speed", [paper_speed()])
        return
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        rows = list(pool.map(alone, *zip(*FRAMES_A_CALL, strict=True)))
    note = "Host memory of the whole process, libraries included. PyTorch runs eagerly, so it compiles nothing."
    harness.publish("forecastad_memory", [harness.Table("`paper` at 256 x 256: compile time and memory", rows, note)])


if __name__ == "__main__":
    main()
