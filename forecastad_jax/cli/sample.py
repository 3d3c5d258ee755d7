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


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("model", metavar="MODEL", help="the folder that `train` wrote")
    parser.add_argument("-n", "--count", type=int, default=100, metavar="N", help="how many (default %(default)s)")
    parser.add_argument("--seed", type=int, default=0, help="the same seed gives the same samples (default 0)")
    parser.add_argument(
        "--out", type=Path, metavar="FILE", help="a .csv or .npy file (default: CSV on standard output)"
    )
    outputs.add_force(parser)


def run(args: argparse.Namespace) -> None:
    """Draw from the model's `sample` method, and write the result."""
    import numpy as np

    from forecastad_jax.detectors.registry import load

    if args.count < 1 or args.seed < 0:
        raise InputError(f"--count must be at least 1 and --seed at least 0, not {args.count} and {args.seed}.")
    suffix = args.out.suffix.lower() if args.out else ".csv"
    if suffix not in (".csv", ".npy"):
        raise InputError(f"{args.out}: samples are written as .csv or .npy; choose a name with one of these endings.")
    if args.out:
        outputs.claim(args.out, args.force)
    model: Any = load(args.model)
    if not hasattr(model, "sample"):
        raise InputError(f"{args.model} is a {model.name} model, which cannot generate data; train a flow such as maf.")
    try:
        samples = model.sample(args.count, seed=args.seed)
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


def _write_rows(samples: "np.ndarray", file: IO[Any]) -> None:
    import numpy as np

    np.savetxt(file, samples, fmt="%s", delimiter=",")  # the shortest text that reads back exactly
