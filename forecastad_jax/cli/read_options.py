"""The options that say how to read the user's files."""

import argparse
from typing import Any


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare them."""


def read_options(args: argparse.Namespace) -> dict[str, Any]:
    """Those that were given, as keywords for `read`."""
    return {}
