"""Settings from the command line: `--config FILE.py`, `--config.KEY=VALUE` and `--layout`."""

import argparse
import ast
import runpy
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from forecastad_jax.errors import InputError

_PREFIX = "--config."
_PLACEHOLDER = "--config.KEY"
_WORDS = {"true": True, "false": False, "none": None}


def gather_overrides(words: Sequence[str]) -> list[str]:
    """Rewrite each `--config.key=value` as `--config.KEY key=value`, one option that argparse can know in advance."""
    result: list[str] = []
    remaining = iter(words)
    for word in remaining:
        if word.startswith(_PREFIX):
            assignment = word.removeprefix(_PREFIX)
            result += [_PLACEHOLDER, assignment if "=" in assignment else f"{assignment}={next(remaining, '')}"]
        else:
            result.append(word)
    return result


def add_layout(parser: argparse.ArgumentParser) -> None:
    """Declare `--layout`."""
    parser.add_argument(
        "--layout", choices=["rows", "files", "series"], help="for cycles: whether a row, a file or a window is one"
    )


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options that `overrides` reads."""
    parser.add_argument("--config", type=Path, metavar="FILE.py", help="a Python file whose get_config() has settings")
    parser.add_argument(
        _PLACEHOLDER,
        dest="assignments",
        action="append",
        default=[],
        metavar="VALUE",
        help="one setting, such as --config.epochs=5; it wins over the file",
    )
    add_layout(parser)


def overrides(args: argparse.Namespace) -> dict[str, Any]:
    """The settings that the command line names, as keywords for `create`."""
    settings = _from_file(args.config) if args.config else {}
    for assignment in args.assignments:
        key, _, text = assignment.partition("=")
        settings[key] = _literal(text)
    return settings | ({"layout": args.layout} if args.layout else {})


def _literal(text: str) -> Any:
    try:
        return _WORDS[text.lower()] if text.lower() in _WORDS else ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text


def _from_file(path: Path) -> dict[str, Any]:
    try:
        return dict(runpy.run_path(str(path))["get_config"]().items())
    except Exception as error:  # the file is the user's own code
        raise InputError(
            f"{path} gave no settings ({type(error).__name__}: {error}); it must be a Python file whose get_config() "
            "returns a ConfigDict."
        ) from error
