"""MAF and FFJORD at the paper's sizes, beside flowjax and zuko. Needs the `bench` extra.

python -m benchmarks.flows_speed  (about 3 minutes), and with --memory for the peak memory of each case
"""

import functools
import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np

import flows
from benchmarks import flows_peers as peers
from benchmarks import harness
from benchmarks.steps import stepping
from forecastad_jax.detectors.cycles.preprocessing import BATCH
from forecastad_jax.nn.flow_likelihood import NegativeLogLikelihood
from forecastad_jax.simulate.cycles import simulate_cycles
from forecastad_jax.training.batching import map_batches
from forecastad_jax.training.sharding import Devices
from forecastad_jax.training.step import StepConfig

LENGTHS = (100, 1000)
LAYERS, MAF_HIDDEN, FFJORD_HIDDEN, TOLERANCE = 5, (256,) * 3, (256,) * 2, 1e-4
TRAINING_BATCH, STEPS = 100, 15
TASKS = ("MAF scoring", "MAF training", "FFJORD scoring")
LIBRARIES = {"MAF": ("ours", "flowjax", "zuko"), "FFJORD": ("ours", "zuko")}

Work = tuple[int, Callable[[], Any]]  # the cycles in one call, and the call


def weights(flow: flows.Flow) -> Any:
    """Random in every layer. As initialised, the flow is the identity, which a solver would cross in two steps."""
    random = np.random.default_rng(0)
    shapes = jax.eval_shape(flow.init, jax.random.key(0))
    return jax.device_put(
        jax.tree.map(lambda x: random.standard_normal(x.shape, np.float32) / max(x.shape[0], 1) ** 0.5, shapes)
    )


def our_scoring(flow: flows.Flow, x: np.ndarray) -> Work:
    """From host memory and back, batched as the detectors do it."""
    kernel = functools.partial(jax.jit(flow.log_prob), weights(flow))
    return len(x), lambda: map_batches(kernel, x.__getitem__, len(x), BATCH)


def peer_scoring(score: peers.Scorer, x: np.ndarray, size: int) -> Work:
    """The same in batches of `size`."""
    return len(x), lambda: [score(x[at : at + size]) for at in range(0, len(x), size)]


def maf_work(library: str, x: np.ndarray) -> dict[tuple[str, str], Work]:
    """The calls by (task, variant). A peer scores in small and in large batches, and the faster counts."""
    batch = x[:TRAINING_BATCH]
    if library == "ours":
        flow = flows.Flow(flows.maf(LAYERS, MAF_HIDDEN), x.shape[1])
        recipe = StepConfig(NegativeLogLikelihood(flow), TRAINING_BATCH, 0.0, None, Devices.local())
        step: Any = stepping(recipe, weights(flow), {}, (batch, None))
        work = {("MAF scoring", ""): our_scoring(flow, x)}
    else:
        score, step = {"flowjax": peers.flowjax_maf, "zuko": peers.zuko_maf}[library](LAYERS, MAF_HIDDEN, batch)
        work = {("MAF scoring", str(size)): peer_scoring(score, x, size) for size in (BATCH, len(x))}

    def steps() -> None:
        for _ in range(STEPS):
            jax.block_until_ready(step())

    return work | {("MAF training", ""): (STEPS * TRAINING_BATCH, steps)}


def ffjord_work(library: str, x: np.ndarray) -> dict[tuple[str, str], Work]:
    """zuko gets fewer cycles: its trace takes one backward pass for each point of each."""
    if library == "ours":
        flow = flows.Flow(flows.FFJORD(FFJORD_HIDDEN, TOLERANCE), x.shape[1])
        return {("FFJORD scoring", ""): our_scoring(flow, x[: 2 * BATCH])}
    few = x[: 4000 // x.shape[1]]
    return {("FFJORD scoring", ""): peer_scoring(peers.zuko_cnf(x.shape[1], FFJORD_HIDDEN, TOLERANCE), few, len(few))}


def work_of(model: str, library: str, length: int) -> dict[tuple[str, str], Work]:
    """One library's calls for one model and cycle length."""
    x = simulate_cycles(BATCH * (16 if length <= 100 else 4), length=length).astype(np.float32)
    return (maf_work if model == "MAF" else ffjord_work)(library, x)


def speed_rows(length: int) -> list[dict[str, Any]]:
    """Cycles a second, with all contenders taking turns."""
    work = {
        (task, library, variant): item
        for model, libraries in LIBRARIES.items()
        for library in libraries
        for (task, variant), item in work_of(model, library, length).items()
    }
    if not np.isfinite(work["FFJORD scoring", "ours", ""][1]()).all():
        raise RuntimeError("A solve failed, so the timing would mean nothing.")
    seconds = harness.race({"/".join(key): call for key, (_, call) in work.items()}, rounds=5)
    rows = []
    for task in TASKS:
        rates: dict[str, float] = {}
        for key, (cycles, _) in work.items():
            if key[0] == task:
                rates[key[1]] = max(rates.get(key[1], 0), cycles / seconds["/".join(key)])
        ratio = rates["ours"] / max(rate for library, rate in rates.items() if library != "ours")
        columns = {library: rates.get(library, "") for library in LIBRARIES["MAF"]}
        rows.append({"task": task, "points": length, **columns, "ours / faster peer": ratio})
    return rows


def peak_memory(model: str, library: str, length: int) -> float:
    """Of scoring in the smaller batches and, for MAF, training."""
    for (_, variant), (_, call) in work_of(model, library, length).items():
        if variant in ("", str(BATCH)):
            call()
    return harness.peak_memory_mb()


def memory_rows() -> list[dict[str, Any]]:
    """Each case in a process of its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        return [
            {"model": model, "points": length}
            | {library: round(pool.submit(peak_memory, model, library, length).result()) for library in libraries}
            for model, libraries in LIBRARIES.items()
            for length in LENGTHS
        ]


def main() -> None:
    """Measure and publish."""
    parser = harness.parser(__doc__)
    parser.add_argument("--memory", action="store_true", help="measure peak memory in place of speed")
    if parser.parse_args().memory:
        note = (
            f"The whole process, libraries included; zuko's has JAX loaded too. MAF scores {BATCH} cycles at a time "
            f"and trains. FFJORD scores: ours {BATCH} cycles at a time, zuko 40 of 100 points or 4 of 1,000."
        )
        harness.publish("flows_memory", [harness.Table("Flows: peak memory in MB", memory_rows(), note)])
        return
    note = (
        f"MAF has {LAYERS} layers of 3 x 256 tanh units; training is Adam on batches of {TRAINING_BATCH}. Each peer "
        "scores at the faster of two batch sizes. FFJORD has 2 x 256 units, dopri5 and an exact trace, at a relative "
        f"and absolute tolerance of {TOLERANCE:g}; ours has random weights in every layer, and zuko's is as "
        "initialised. Simulated cycles, preprocessing left out for all, median of 5 rounds."
    )
    rows = [row for length in LENGTHS for row in speed_rows(length)]
    harness.publish("flows_speed", [harness.Table("Flows: cycles a second at the paper's sizes", rows, note)])


if __name__ == "__main__":
    main()
