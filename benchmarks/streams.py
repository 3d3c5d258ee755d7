"""Many streams in one call: `jax.vmap` of the pure `step`, beside one stream."""

import logging
from typing import Any

import jax
import numpy as np

import forecastad_jax as fad
from benchmarks import harness
from benchmarks.against_release import CASES

STREAMS, ROWS = 100, 200


def row(name: str) -> dict[str, Any]:
    """Rows a second. Each call gets its rows from the host, and its scores are fetched."""
    case = CASES[name]
    normal, scored, _ = case.data()
    model = fad.create(case.detector, case.preset, **case.settings).fit(normal)
    scorer, params = model.pure()
    rows = scored[: ROWS * STREAMS].reshape(STREAMS, ROWS, -1).swapaxes(0, 1).astype(np.float32)
    first = scorer.init(params)

    def follow(step: Any, state: Any, items: np.ndarray) -> None:
        for item in items:
            state, scores = step(params, state, item)
            np.asarray(scores)

    def through_the_model() -> None:
        state = model.init_stream()
        for item in rows[:, 0]:
            state, _ = model.step(state, item)

    one, many = jax.jit(scorer.step), jax.jit(jax.vmap(scorer.step, (None, 0, 0)))
    states = jax.tree.map(lambda leaf: np.stack([leaf] * STREAMS), first)
    calls = {"model": through_the_model, "one": lambda: follow(one, first, rows[:, 0])}
    seconds = harness.race(calls | {"many": lambda: follow(many, states, rows)}, rounds=5)
    return {
        "detector": name,
        "`model.step`": ROWS / seconds["model"],
        "`scorer.step`": ROWS / seconds["one"],
        f"{STREAMS} streams": STREAMS * ROWS / seconds["many"],
        "over `model.step`": STREAMS * seconds["model"] / seconds["many"],
        "over `scorer.step`": STREAMS * seconds["one"] / seconds["many"],
    }


def main() -> None:
    """Time each detector of series, and publish."""
    harness.parser(__doc__).parse_args()
    logging.disable(logging.WARNING)
    rows = list(map(row, ("scalogram", "scalogram_4_channels", "maf_window")))
    note = "Simulated signals. Each call gets its rows from the host, and its scores are fetched."
    harness.publish(
        "streams", [harness.Table(f"Rows a second in one stream, and in {STREAMS} under `vmap`", rows, note)]
    )


if __name__ == "__main__":
    main()
