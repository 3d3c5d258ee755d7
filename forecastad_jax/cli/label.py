"""`forecastad label`."""

import argparse
import dataclasses
import logging
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from forecastad_jax.cli import outputs, read_options
from forecastad_jax.data.options import ReadOptions, flag
from forecastad_jax.errors import InputError
from forecastad_jax.evaluation.labelling.limits import Limits

if TYPE_CHECKING:
    import pandas as pd

    from forecastad_jax.evaluation.labelling.days import Day

log = logging.getLogger(__name__)

_SHEET_FORMATS = (".png", ".pdf", ".svg", ".jpg")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("data", metavar="DATA", nargs="+", help="whole days of one camera's frames, with their times")
    parser.add_argument("--out", type=Path, metavar="FILE.csv", help="default: standard output")
    parser.add_argument("--sheet", type=Path, metavar="FILE.png", help="also draw cluster centres, for review")
    parser.add_argument("--clusters", type=int, default=8, metavar="N", help="for each label (default %(default)s)")
    parser.add_argument("--labels", type=Path, metavar="FILE", help="review or clean these, in place of the rules'")
    outputs.add_force(parser)
    limits = parser.add_argument_group("the rules' limits")
    for limit in dataclasses.fields(Limits):
        meaning = f"{limit.metadata['help']} (default: {limit.default or 'from the data'})"
        limits.add_argument(flag(limit.name), type=float, default=limit.default, metavar="X", help=meaning)
    cleaning = parser.add_argument_group("cleaning", "Take the label from normal frames whose context is unfamiliar.")
    cleaning.add_argument("--clean", metavar="MODEL", help="a forecastad model of the paper preset")
    cleaning.add_argument("--training", nargs="+", metavar="DATA", help="the frames that it was trained on")
    cleaning.add_argument("--distance", type=float, help="the limit (default: from the training days)")
    read_options.add_arguments(parser)


def run(args: argparse.Namespace) -> None:
    """Label, clean if asked, and write the table and the sheet."""
    from forecastad_jax.data.reading import as_recordings
    from forecastad_jax.evaluation.labelling.days import split_days
    from forecastad_jax.evaluation.labelling.given import labelled_frames, write_labels
    from forecastad_jax.evaluation.labelling.rules import rules_in

    limits = Limits(**{limit.name: getattr(args, limit.name) for limit in dataclasses.fields(Limits)})
    _check(args)
    options = {"kind": "frames"} | read_options.read_options(args)
    recordings = as_recordings(args.data, **options)
    days = split_days(recordings, ReadOptions.of(options).zone)
    table = labelled_frames(recordings, days, args.labels, limits, options)
    if args.clean:
        table = _cleaned(table, days, args, options)
    if args.sheet:
        _draw(table, days, args)
    if args.out is None:
        write_labels(table, sys.stdout)
    else:
        with outputs.replacing(args.out) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
            write_labels(table, file)
    for name, rows in table.groupby(table["label"].map({0: "normal", 1: "anomalous"}).fillna("without a label")):
        causes = ", ".join(f"{rule} {count:,}" for rule, count in rules_in(rows["reason"]).value_counts()[:8].items())
        log.info("%s frames are %s (%s).", f"{len(rows):,}", name, causes)


def _check(args: argparse.Namespace) -> None:
    if bool(args.clean) != bool(args.training) or (args.distance is not None and not args.clean):
        raise InputError("Cleaning needs both --clean MODEL and --training DATA; pass both, or leave it out.")
    if args.distance is not None and not args.distance >= 0:
        raise InputError(f"--distance must be at least 0, not {args.distance}.")
    if not 1 <= args.clusters <= 64:
        raise InputError(f"--clusters must lie between 1 and 64, not {args.clusters}.")
    if args.sheet and args.sheet.suffix.lower() not in _SHEET_FORMATS:
        raise InputError(f"{args.sheet}: choose a name that ends in one of {', '.join(_SHEET_FORMATS)}.")
    for path in filter(None, (args.out, args.sheet)):
        outputs.claim(path, args.force)


def _cleaned(
    table: "pd.DataFrame", days: list["Day"], args: argparse.Namespace, options: dict[str, Any]
) -> "pd.DataFrame":
    import numpy as np

    from forecastad_jax.detectors.registry import load
    from forecastad_jax.evaluation.labelling.cleaning import clean
    from forecastad_jax.evaluation.labelling.days import split_days

    model: Any = load(args.clean)
    if model.config.get("forecaster") != "published":
        raise InputError(f"{args.clean} has no context embeddings; train one with `train forecastad --preset paper`.")
    known = split_days(model.read(args.training, **options), ReadOptions.of(options).zone)
    training = [model.context_embeddings(day.recording) for day in known]
    embeddings = model.context_embeddings([day.recording for day in days])
    return clean(table, embeddings[np.argsort(np.concatenate([day.rows for day in days]))], training, args.distance)


def _draw(table: "pd.DataFrame", days: list["Day"], args: argparse.Namespace) -> None:
    """Write the sheet, and give the table each frame's `cluster`."""
    from forecastad_jax.evaluation.labelling.clusters import cluster_frames
    from forecastad_jax.report.contact_sheet import contact_sheet

    clusters = cluster_frames(days, table, args.clusters)
    if not clusters:
        raise InputError("No frame has a label, so there is nothing to draw; leave out --sheet to see the reasons.")
    table.insert(table.columns.get_loc("reason") + 1, "cluster", "")
    for number, cluster in enumerate(clusters):
        table.loc[cluster.rows, "cluster"] = str(number)
    with outputs.replacing(args.sheet) as scratch:
        contact_sheet(clusters).savefig(scratch)
