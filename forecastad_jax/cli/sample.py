"""`forecastad sample`."""

import argparse
import logging
import sys
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from forecastad_jax.cli import outputs
from forecastad_jax.errors import InputError

if TYPE_CHECKING:
    import numpy as np

log = logging.getLogger(__name__)

_CYCLES, _DAYS = 100, 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("model", metavar="MODEL", help="the folder that `train` wrote")
    parser.add_argument(
        "-n", "--count", type=int, metavar="N", help=f"how many (default: {_CYCLES} cycles, or {_DAYS} days of a cvae)"
    )
    parser.add_argument("--seed", type=int, default=0, help="the same seed gives the same samples (default 0)")
    parser.add_argument(
        "--out", type=Path, metavar="PATH", help="a .csv or .npy file (default: standard output); for a cvae, a folder"
    )
    outputs.add_force(parser)


def run(args: argparse.Namespace) -> None:
    """Draw from the model's `sample` method, and write the result."""
    from forecastad_jax.detectors.registry import load

    if (args.count is not None and args.count < 1) or args.seed < 0:
        raise InputError(f"--count must be at least 1 and --seed at least 0, not {args.count} and {args.seed}.")
    model: Any = load(args.model)
    if not hasattr(model, "sample"):
        raise InputError(
            f"{args.model} is a {model.name} model, which cannot generate data; train a flow such as maf, or a cvae."
        )
    (_write_days if model.name == "cvae" else _write_cycles)(model, args)


def _write_cycles(model: Any, args: argparse.Namespace) -> None:
    import numpy as np

    suffix = args.out.suffix.lower() if args.out else ".csv"
    if suffix not in (".csv", ".npy"):
        raise InputError(f"{args.out}: samples are written as .csv or .npy; choose a name with one of these endings.")
    if args.out:
        outputs.claim(args.out, args.force)
    try:
        samples = model.sample(args.count or _CYCLES, seed=args.seed)
    except InputError as error:
        raise InputError(f"{args.model}: {error}") from error
    if suffix == ".csv" and samples.ndim > 2:
        raise InputError(f"{args.model}: a sample of shape {samples.shape[1:]} is no row of CSV; pass --out FILE.npy.")
    if args.out is None:
        _write_rows(samples, sys.stdout)
        return
    with outputs.replacing(args.out) as scratch, scratch.open("wb") as file:
        if suffix == ".npy":
            np.save(file, samples)
        else:
            _write_rows(samples, file)
    log.info("Wrote %d samples of shape %s to %s.", len(samples), samples.shape[1:], args.out)


def _write_days(model: Any, args: argparse.Namespace) -> None:
    """A file for each day, and `labels.csv` last, so that it marks a complete set."""
    import numpy as np
    import pandas as pd

    from forecastad_jax.evaluation.labelling.days import frame_table
    from forecastad_jax.evaluation.labelling.given import write_labels

    if args.out is None or args.out.suffix.lower() in (".csv", ".npy"):
        raise InputError(f"{args.model} generates days of frames, a file each; pass --out FOLDER.")
    outputs.claim(args.out, args.force, folder=True)
    for earlier in (args.out / "labels.csv", *args.out.glob("day_[0-9][0-9][0-9][0-9].npz")):
        earlier.unlink(missing_ok=True)  # days of an earlier, larger set would pass as part of this one
    tables = []
    for recording, labels, phases in model.sample(args.count or _DAYS, seed=args.seed):
        with outputs.replacing(args.out / f"{recording.source}.npz") as scratch:
            np.savez(scratch, frames=recording.values, timestamps=recording.times)
        tables.append(frame_table([recording]).assign(source=f"{recording.source}.npz", phase=phases, label=labels))
    with outputs.replacing(args.out / "labels.csv") as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        write_labels(pd.concat(tables, ignore_index=True), file)
    log.info("Wrote %d generated days and their labels to %s. %s", len(tables), args.out, model.nearness)


def _write_rows(samples: "np.ndarray", file: IO[Any]) -> None:
    import numpy as np

    np.savetxt(file, samples, fmt="%s", delimiter=",")  # the shortest text that reads back exactly
