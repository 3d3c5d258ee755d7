"""`forecastad simulate`."""

import argparse
import importlib
import logging
from pathlib import Path
from types import ModuleType

from forecastad_jax.cli import outputs
from forecastad_jax.errors import InputError

log = logging.getLogger(__name__)

KINDS = ("receiver", "laser", "cycles", "series")


def add_output_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare what `simulate` and `demo` share."""
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder to write to")
    parser.add_argument("--seed", type=int, default=0, help="seeds the simulation (default 0)")
    outputs.add_force(parser)


def prepare(args: argparse.Namespace) -> ModuleType:
    """Make the output folder, and return the chosen kind's module from `scenarios`."""
    if args.seed < 0:
        raise InputError(f"--seed must be 0 or more, not {args.seed}.")
    outputs.claim(args.out, args.force, folder=True)
    args.out.mkdir(parents=True, exist_ok=True)
    return importlib.import_module(f"forecastad_jax.cli.scenarios.{args.kind}")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("kind", choices=KINDS)
    add_output_arguments(parser)


def run(args: argparse.Namespace) -> None:
    """Write the simulated files."""
    prepare(args).simulate(args.out, args.seed)
    log.info("Wrote simulated %s data to %s.", args.kind, args.out)
