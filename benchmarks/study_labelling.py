"""The labelling rules against the simulated receiver's truth."""

import logging

import numpy as np
import pandas as pd

from benchmarks import harness
from forecastad_jax.evaluation.labelling.days import split_days
from forecastad_jax.evaluation.labelling.rules import label_days
from forecastad_jax.simulate.receiver import FAULT_KINDS, simulate_receiver

NORMAL_DAYS, FAULTY_DAYS, FAULTS_PER_DAY, FIRST_DAY = 10, 10, 3, 120
RULES = {"trend": "contrary trend", "R1": "R1", "R2": "R2", "R3": "R3", "R4": "R4", "any": ""}


def labelled(seed: int) -> pd.DataFrame:
    """The rules' table beside the truth."""
    days = [
        *simulate_receiver(NORMAL_DAYS, seed=seed, first_day=FIRST_DAY),
        *simulate_receiver(FAULTY_DAYS, seed=seed, first_day=FIRST_DAY + NORMAL_DAYS, faults_per_day=FAULTS_PER_DAY),
    ]
    return label_days(split_days([day.recording for day in days])).assign(
        seed=seed,
        kind=np.concatenate([day.kinds for day in days]),
        true_phase=np.concatenate([day.phases for day in days]),
    )


def by_rule(table: pd.DataFrame, rule: str) -> dict[str, object]:
    """How many frames a rule marks, how many of them rightly, and the share of each kind of fault that it finds."""
    marked = (table["label"] == 1) & table["reason"].str.contains(RULES[rule])
    faulty = table["kind"] != "normal"
    shares = {"precision": faulty[marked].mean(), "recall": marked[faulty].mean()}
    shares |= {kind: marked[table["kind"] == kind].mean() for kind in FAULT_KINDS}
    return {"rule": rule, "frames marked": int(marked.sum())} | {name: f"{share:.2f}" for name, share in shares.items()}


def by_phase(table: pd.DataFrame, phase: str) -> dict[str, object]:
    """What became of the frames that truly belong to a phase."""
    rows = table[table["true_phase"] == phase]
    shares = {
        "phase found": (rows["phase"] == phase).mean(),
        "left without a label": rows["label"].isna().mean(),
        "normal frames marked": (rows["label"][rows["kind"] == "normal"] == 1).mean(),
        "faulty among those labelled normal": (rows["kind"][rows["label"] == 0] != "normal").mean(),
    }
    return {"true phase": phase, "frames": len(rows)} | {name: f"{share:.3f}" for name, share in shares.items()}


def main() -> None:
    """Each seed is labelled alone; the frames are then pooled."""
    parser = harness.parser(__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    seeds = parser.parse_args().seeds
    logging.disable(logging.INFO)
    table = pd.concat([labelled(seed) for seed in range(seeds)], ignore_index=True)
    note = (
        f"Simulated, 64 x 64, default limits: {seeds} seeds of {NORMAL_DAYS} normal and {FAULTY_DAYS} faulty days, "
        f"{len(table):,} frames, of which {(table['kind'] != 'normal').mean():.1%} are faulty. Half of the faults are "
        "faint. The columns named after a fault give its recall."
    )
    phases = [by_phase(table, phase) for phase in ("start", "middle", "end")]
    tables = [
        harness.Table("Labelling rules against the truth", [by_rule(table, rule) for rule in RULES], note),
        harness.Table("Labelling by phase", phases, "Simulated; the same frames."),
    ]
    harness.publish("study_labelling", tables)


if __name__ == "__main__":
    main()
