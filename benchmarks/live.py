"""Does `forecastad watch` keep up with a laser camera? Simulated frames are piped to the real command, on the clock.

python -m benchmarks.live  (about 2 minutes)
"""

import json
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path
from typing import Any

import numpy as np

import forecastad_jax as fad
from benchmarks import harness
from forecastad_jax.simulate.laser import simulate_video

RATE = 1000


def pipe(model: Path, video: np.ndarray, count: int, rate: float | None) -> dict[str, Any]:
    """Send `count` frames, each when it is due at `rate` or else as fast as they are taken, and time their scores.

    Delay counts from when a frame was due, so that a full pipe, which holds up the sender, cannot hide a backlog.
    """
    layout = ["--frame-shape", "x".join(map(str, video.shape[1:])), "--dtype", video.dtype.name]
    command = [sys.executable, "-m", "forecastad_jax", "watch", str(model), "-", *layout, "--cycle", str(len(video))]
    answered: list[float] = []
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=-1) as process:
        assert process.stdin and process.stdout

        def listen() -> None:
            answered.extend(time.perf_counter() for line in process.stdout if json.loads(line)["type"] == "score")

        def send(number: int) -> None:
            process.stdin.write(video[number % len(video)].tobytes())
            process.stdin.flush()

        send(0)
        process.stdout.readline()  # the command has loaded and compiled
        listener = threading.Thread(target=listen)
        listener.start()
        start = time.perf_counter()
        due = start + np.arange(count) / (rate or np.inf)
        for number, moment in enumerate(due, 1):
            if (wait := moment - time.perf_counter()) > 0:
                time.sleep(wait)
            send(number)
        process.stdin.close()
        listener.join()
    if process.returncode or len(answered) != count:
        raise RuntimeError(f"watch exited with {process.returncode} after scoring {len(answered)} of {count} frames")
    if rate is None:
        return {"frames a second, unpaced": count / (answered[-1] - start)}
    delays = 1000 * (np.array(answered) - due)
    backlog = np.arange(count) - np.searchsorted(answered, due)
    return {
        "frames sent and scored": count,
        "backlog when the last frame is due": int(backlog[-1]),
        "largest backlog (frames)": int(backlog.max()),
        "median delay (ms)": float(np.median(delays)),
        "99th percentile of delay (ms)": float(np.quantile(delays, 0.99)),
        "longest delay (ms)": float(delays.max()),
    }


def main() -> None:
    """Train, pipe and publish."""
    parser = harness.parser(__doc__)
    parser.add_argument("--seconds", type=int, default=60)
    seconds = parser.parse_args().seconds
    with tempfile.TemporaryDirectory() as folder:
        model, video = Path(folder) / "model", simulate_video(100).frames
        fad.create("kde").fit([simulate_video(seed).frames for seed in range(6)]).save(model)
        measured = pipe(model, video, seconds * RATE, RATE) | pipe(model, video, len(video), None)
    rows = [{"measure": name, "measured": value} for name, value in measured.items()]
    note = (
        f"Simulated {video.shape[1]} x {video.shape[2]} frames, and a default `kde` model trained on 6 videos. Delay "
        "runs from when a frame is due until its JSON line is read; backlog is the earlier frames still unanswered "
        "then. The clock starts after the first frame's answer. Sender and reader share the machine with `watch`."
    )
    harness.publish("live", [harness.Table(f"Laser frames piped to `watch` at {RATE} fps for {seconds} s", rows, note)])


if __name__ == "__main__":
    main()
