"""`forecastad demo`."""

import argparse

from forecastad_jax.cli import simulate


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("kind", choices=simulate.KINDS, nargs="?", default="receiver", help="default: receiver")
    simulate.add_output_arguments(parser)


def run(args: argparse.Namespace) -> None:
    """Run the demo, and print where its report is."""
    simulate.prepare(args).demo(args.out, args.seed)
    print(args.out / "report.html")
