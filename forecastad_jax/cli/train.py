"""`forecastad train`."""

import argparse
import logging
from pathlib import Path

from forecastad_jax.cli import outputs, overrides, read_options
from forecastad_jax.detectors.registry import DETECTORS, create

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("detector", metavar="DETECTOR", help=", ".join(DETECTORS))
    parser.add_argument("data", metavar="DATA", nargs="+", help="files or folders of normal operation")
    parser.add_argument("--out", type=Path, required=True, metavar="MODEL", help="the folder to save the model as")
    parser.add_argument("--preset", help="default, paper (the published method) or, for forecastad, video")
    parser.add_argument("--seed", type=int, help="seeds the weights and the order of the data (default 0)")
    overrides.add_arguments(parser)
    outputs.add_force(parser)
    read_options.add_arguments(parser)


def run(args: argparse.Namespace) -> None:
    """Fit and save."""
    from forecastad_jax.detectors.storage import check_target

    given = {key: value for key in ("preset", "seed") if (value := getattr(args, key)) is not None}
    model = create(args.detector, **overrides.overrides(args) | given)
    outputs.claim(args.out, args.force, folder=True)
    check_target(args.out)
    model.fit(model.read(args.data, **read_options.read_options(args))).save(args.out)
    log.info("Saved %s. Alarms start above %.4g, set on %s.", args.out, model.threshold, model.calibration.basis)
