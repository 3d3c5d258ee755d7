"""The KDE grid at the paper's size: the evaluator against its peers, a whole video, `step`, and fitting.

python -m benchmarks.laser_speed  (about 4 minutes)
"""

import functools
import logging
import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy.stats import gaussian_kde
from sklearn.neighbors import KernelDensity

import forecastad_jax as fad
import kde
from benchmarks import harness
from forecastad_jax.simulate.laser import FRAME_RATE, FRAMES, simulate_video

PRESETS, VIDEOS, STREAMED = ("default", "paper"), 32, 10
PURE_FRAMES = 3000


def evaluator(tracks: np.ndarray) -> harness.Table:
    """One video's movements under the grid of the 31 others."""
    tracks = tracks[:, np.isfinite(tracks[:, :, 0]).all(axis=0)].astype(np.float32)
    lower, upper = (tuple(edge(tracks, axis=(0, 1)).tolist()) for edge in (np.min, np.max))
    grid, train, test = kde.Grid(413, 2, 2, tracks.shape[1] - 1, lower, upper), tracks[1:], tracks[0]
    model, frames = kde.fit_grid(grid, train), np.arange(len(test) - 1)
    known, cells = grid.cell(frames[None], train[:, :-1]).ravel(), grid.cell(frames, test[:-1])
    groups = np.split(train[:, 1:].reshape(-1, 2)[np.argsort(known)].astype(float), np.bincount(known).cumsum())
    asked = [(gaussian_kde(groups[cell].T), test[1:][cells == cell].astype(float)) for cell in np.unique(cells)]
    trees = []
    for estimate, queries in asked:  # scikit-learn's kernel is round, so it gets whitened points
        whiten = np.linalg.cholesky(estimate.inv_cov)
        trees.append((KernelDensity().fit(estimate.dataset.T @ whiten), queries @ whiten))

    on_device, most_points = jax.device_put((test[1:], cells)), int(model.counts.max())
    contenders = {
        "kde.log_density": lambda: kde.log_density(model, *on_device),
        "SciPy gaussian_kde.logpdf, once a cell": lambda: np.concatenate([each.logpdf(at.T) for each, at in asked]),
        "scikit-learn KernelDensity, once a cell": lambda: np.concatenate(
            [each.score_samples(at) for each, at in trees]
        ),
        "kde.plain_log_density": lambda: kde.plain_log_density(model, *on_device, most_points),
    }
    ours, scipy, *_ = contenders.values()
    np.testing.assert_allclose(np.asarray(ours())[np.argsort(cells, kind="stable")], scipy(), rtol=1e-4, atol=1e-4)
    seconds, kernels = harness.race(contenders, rounds=7), int(np.asarray(model.counts)[cells].sum())
    baseline = list(seconds.values())[1]
    rows = [
        {
            "evaluator": name,
            "ms": 1e3 * each,
            "million kernels a second": kernels / each / 1e6,
            "x SciPy": baseline / each,
        }
        for name, each in seconds.items()
    ]
    note = (
        f"{kernels:,} kernels in {len(asked):,} cells. Ours includes grouping the queries by cell; the peers' does not."
    )
    return harness.Table("Laser speed: the grid evaluator", rows, note)


def resident_mb() -> float:
    """The memory in use now, where the system tells; otherwise the peak."""
    status = Path("/proc/self/status")
    return (
        float(status.read_text().split("VmRSS:")[1].split()[0]) / 1024 if status.exists() else harness.peak_memory_mb()
    )


def pure_step_us(model: Any, frames: np.ndarray) -> dict[str, float]:
    """What the fast stream is measured against: the jitted `scorer.step`, with its score and verdict fetched."""
    scorer, params = model.pure()
    step = jax.jit(scorer.step)
    scan = jax.jit(lambda params, frames: jax.lax.scan(functools.partial(step, params), scorer.init(params), frames))

    def call_by_call() -> None:
        state = scorer.init(params)
        for frame in frames:
            state, score = step(params, state, frame)
            float(score), float(state.verdict)

    contenders = {"a call a frame": call_by_call, "under lax.scan": lambda: scan(params, frames)}
    seconds = harness.race(contenders, rounds=3)
    return {f"scorer.step, {name} (us)": 1e6 * each / len(frames) for name, each in seconds.items()}


def scoring(model: Any, video: np.ndarray) -> dict[str, Any]:
    """A whole video at once, then frame by frame several times over."""
    whole = harness.race({"": lambda: model.decision_function(video)}, rounds=9)[""]
    events, delays, memory = [], np.ones((STREAMED, len(video))), []
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
    for seconds in delays:
        state = model.init_stream()
        for number, frame in enumerate(video):
            start = time.perf_counter()
            state, _ = model.step(state, frame)
            seconds[number] = time.perf_counter() - start
        memory.append(resident_mb())
    median, p99, p999 = 1e6 * np.quantile(delays, [0.5, 0.99, 0.999])
    speed = len(video) / FRAME_RATE / whole
    return {
        "whole video (ms)": 1e3 * whole,
        "x real time": speed,
        "step, median (us)": median,
        "step, p99 (us)": p99,
        "step, p99.9 (us)": p999,
        "step, longest (us)": 1e6 * delays.max(),
        "compilations while streaming": sum("compile" in event for event in events),
        f"memory growth from video 1 to {STREAMED} (MB)": memory[-1] - memory[0],
        **pure_step_us(model, video[:PURE_FRAMES]),
    }


def fit(preset: str, count: int, file: Path) -> dict[str, Any]:
    """Fit in this process. Past the tracks in the file, they are used again with a little noise."""
    logging.getLogger("forecastad_jax").setLevel(logging.ERROR)
    rng, known = np.random.default_rng(0), np.load(file)
    tracks = [known[i % len(known)] + rng.normal(0, 0.02 * (i >= len(known)), known[0].shape) for i in range(count)]
    model = fad.create("kde", preset)
    seconds = harness.timed(lambda: model.fit(tracks).params)
    size = sum(leaf.nbytes for leaf in jax.tree.leaves(model.params)) / 2**20
    return {
        "preset": preset,
        "videos": count,
        "fit (s)": seconds,
        "peak memory (MB)": harness.peak_memory_mb(),
        "model (MB)": size,
    }


def prepare(folder: Path) -> None:
    """Write the tracks and a model of each preset, unless they are there."""
    folder.mkdir(parents=True, exist_ok=True)
    if not (file := folder / "tracks.npy").exists():
        np.save(file, [fad.create("kde").track(simulate_video(seed).frames)[0] for seed in range(VIDEOS)])
    for preset in PRESETS:
        if not (folder / preset).exists():  # one video sets up the tracker
            fad.create("kde", preset).fit([simulate_video(0).frames, *np.load(file)[1:]]).save(folder / preset)


def main() -> None:
    """Measure and publish."""
    parser = harness.parser(__doc__)
    parser.add_argument("--part", choices=("scoring", "fitting"), help="default: both")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the tracks and models for the next run")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.cache or Path(scratch)
        prepare(folder)
        if arguments.part != "fitting":
            video = simulate_video(VIDEOS).frames
            columns = {preset: scoring(fad.load(folder / preset), video) for preset in PRESETS}
            rows = [{"measure": name, **{p: columns[p][name] for p in PRESETS}} for name in columns["paper"]]
            note = f"Trained on {VIDEOS} simulated videos of {FRAMES:,} frames; from frames in memory to the verdict."
            tables = [evaluator(np.load(folder / "tracks.npy")), harness.Table("Laser speed: scoring", rows, note)]
            harness.publish("laser_speed", tables)
        if arguments.part != "scoring":
            cases = [(preset, count, folder / "tracks.npy") for preset in PRESETS for count in (VIDEOS, 10 * VIDEOS)]
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
                rows = [pool.submit(fit, *case).result() for case in cases]
            note = (
                "From tracks, with calibration, each in a new process. The 320 are noisy copies of the 32. Tracking "
                "adds less than a whole video's scoring time for each video."
            )
            harness.publish("laser_fit", [harness.Table("Laser speed: fitting", rows, note)])


if __name__ == "__main__":
    main()
