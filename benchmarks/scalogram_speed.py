"""Scoring speed of the `paper` preset against PyTorch, growth to ten million points, and the two transforms."""

import functools
import json
import logging
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import psutil

import forecastad_jax as fad
from benchmarks import harness
from benchmarks import scalogram_reference as reference
from forecastad_jax.detectors.base import Detector
from forecastad_jax.detectors.scalogram.windows import batch_size
from forecastad_jax.nn.wavelets import ricker_transform

MILLION = 10**6


def signal(points: int) -> np.ndarray:
    """A noisy wave, built in place so that nothing larger is ever held."""
    values = np.random.default_rng(0).normal(0, 0.1, (points // 50, 50))
    values += np.sin(np.linspace(0, 2 * np.pi, 50, endpoint=False))
    return values.ravel()


def against_pytorch(model: Detector) -> harness.Table:
    """The same weights and the same million points, three ways."""
    from benchmarks import scalogram_torch as peer

    series, network = signal(MILLION), peer.network(model)
    candidates = {
        (size, layout): peer.batched(network, model.facts["window"], size, layout)
        for size in (8, 32, 128)
        for layout in (False, True)
    }
    trial = harness.race({str(key): functools.partial(each, series[: 2**16]) for key, each in candidates.items()}, 1)
    size, channels_last = min(candidates, key=lambda key: trial[str(key)])
    ours, batched = model.decision_function, candidates[size, channels_last]
    seconds = harness.race({"ours": lambda: ours(series), "batched": lambda: batched(series)})
    results = []
    plain = harness.timed(lambda: results.append(peer.one_at_a_time(network, model.facts["window"], series)))
    scores = ours(series)[: len(results[0])]
    difference = max(np.abs(other / scores - 1).max() for other in (results[0], batched(series)))
    timings = [
        ("`paper`", seconds["ours"]),
        ("NumPy convolutions, then PyTorch one window at a time", plain),
        ("batched PyTorch", seconds["batched"]),
    ]
    rows = [{"scorer": name, "seconds": taken, "times as long": taken / seconds["ours"]} for name, taken in timings]
    note = (
        f"The same weights; the scores agree within {difference:.0e}, relatively. Batched PyTorch has the transform as "
        f"one matrix product, and the fastest of six settings: batches of {size}, channels "
        f"{'last' if channels_last else 'first'}. Medians of three runs; the slowest scorer ran once."
    )
    return harness.Table("Scoring one million points", rows, note)


def watched(call: Callable[[], Any]) -> tuple[float, float]:
    """The call's seconds, and the most megabytes by which resident memory rose during it."""
    process, done = psutil.Process(), threading.Event()
    samples = [process.memory_info().rss]

    def sample() -> None:
        while not done.wait(0.005):
            samples.append(process.memory_info().rss)

    sampler, kept = threading.Thread(target=sample), []
    sampler.start()
    seconds = harness.timed(lambda: kept.append(call()))
    done.set()
    sampler.join()
    return seconds, (max(*samples, process.memory_info().rss) - samples[0]) / 1e6


def grow(folder: str) -> list[dict[str, Any]]:
    """One saved model on ever longer series. Memory is counted from after a short warm-up, beyond input and scores."""
    model, series, rows = fad.load(folder), signal(10 * MILLION), []
    model.decision_function(series[: MILLION // 4])
    start = psutil.Process().memory_info().rss
    for points in (MILLION, 3 * MILLION, 10 * MILLION):
        held = (psutil.Process().memory_info().rss - start) / 1e6
        seconds, risen = watched(functools.partial(model.decision_function, series[:points]))
        rows.append(
            {
                "preset": model.preset,
                "points": f"{points:,}",
                "seconds": seconds,
                "seconds a million": seconds * MILLION / points,
                "further memory (MB)": round(held + risen - 8 * points / 1e6),
            }
        )
    return rows


def growth(models: list[Detector]) -> harness.Table:
    """Each model in a process of its own."""
    rows = []
    for model in models:
        with tempfile.TemporaryDirectory() as folder:
            model.save(folder)
            command = [sys.executable, "-m", "benchmarks.scalogram_speed", "--grow", folder]
            rows += json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    note = (
        "Further memory is the peak resident size less that after scoring 250,000 points, and less the returned "
        "scores (8 MB a million)."
    )
    return harness.Table("Scoring longer series", rows, note)


def training() -> tuple[Detector, harness.Table]:
    """The default on very few rows and on very many."""
    rows = []
    for points in (400, 10 * MILLION):
        model = fad.create("scalogram")
        seconds, risen = watched(functools.partial(model.fit, signal(points)))
        rows.append({"rows": f"{points:,}", "window": model.facts["window"], "seconds": seconds, "MB": round(risen)})
    return model, harness.Table("Training the default", rows, "Time and the rise in memory include compilation.")


def transforms() -> harness.Table:
    """Matrix product against FFT, in the batches that scoring uses."""
    apply, rows = jax.jit(lambda transform, windows: transform(windows)), []
    shapes = [("paper", window, window // 8, 8) for window in (128, 512, 1024, 4096)]
    for preset, window, scales, pool in shapes + [("default", window, 8, 1) for window in (128, 512, 1024, 4096)]:
        widths = reference.published_scales(window)[:scales]
        windows = jax.device_put(np.ones((batch_size(256, 1, window), window), np.float32))
        megabytes = 4e-6 * window * scales * window / pool
        methods = ("matrix", "fft") if megabytes < 100 else ("fft",)
        built = {method: jax.device_put(ricker_transform(window, widths, pool, method)) for method in methods}
        seconds = harness.race({name: functools.partial(apply, each, windows) for name, each in built.items()}, 9)
        chosen = ricker_transform(window, widths, pool)
        rows.append(
            {
                "preset": preset,
                "window": window,
                **{f"{name} (us a window)": 1e6 * taken / len(windows) for name, taken in seconds.items()},
                "matrix (MB)": megabytes,
                "FFT (MB)": built["fft"][0].nbytes / 1e6,
                "chosen": "FFT" if type(chosen) is type(built["fft"]) else "matrix",
            }
        )
    return harness.Table("The wavelet transform", rows, "Matrices above 100 MB were not timed.")


def main() -> None:
    """Measure and publish everything."""
    parser = harness.parser(__doc__)
    parser.add_argument("--grow", metavar="MODEL", help="print one saved model's growth as JSON, and nothing else")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    if args.grow:
        print(json.dumps(grow(args.grow)))
        return
    default, fits = training()
    paper = fad.create("scalogram", "paper", epochs=1).fit(signal(4000))
    harness.publish("scalogram_speed", [against_pytorch(paper), growth([paper, default]), fits, transforms()])


if __name__ == "__main__":
    main()
