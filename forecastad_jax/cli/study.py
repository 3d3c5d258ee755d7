"""`forecastad study`."""

import argparse
import logging
from pathlib import Path

from forecastad_jax.atomic import whole_file
from forecastad_jax.cli import outputs, overrides, read_options
from forecastad_jax.data.options import ReadOptions
from forecastad_jax.errors import InputError, TrainingError

log = logging.getLogger(__name__)

_UNREVIEWED = (
    "The labels are the rules', unreviewed: they miss faint faults, and favour methods that resemble the rules."
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("config", type=Path, metavar="CONFIG.py", help="the experiments, such as configs/paper.py")
    parser.add_argument("data", metavar="DATA", nargs="+", help="whole days of one camera's frames, with their times")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the same command goes on from here")
    parser.add_argument("--labels", type=Path, metavar="FILE", help="default: those of `forecastad label`")
    parser.add_argument("--anomalib", action="store_true", help="only write the split as pictures, for anomalib")
    parser.add_argument(
        "--config.KEY",
        dest="assignments",
        action="append",
        default=[],
        metavar="VALUE",
        help="a setting of the study, such as --config.seeds=2, or of its paper methods, such as --config.size=64",
    )
    parser.set_defaults(layout=None)
    read_options.add_arguments(parser)


def run(args: argparse.Namespace) -> None:
    """Label, split, run what is not yet done, and write the tables to DIR and to standard output."""
    from forecastad_jax.data.reading import as_recordings
    from forecastad_jax.evaluation.labelling.days import split_days
    from forecastad_jax.evaluation.labelling.given import labelled_frames, write_labels
    from forecastad_jax.study import anomalib, tables
    from forecastad_jax.study.experiments import run_plan
    from forecastad_jax.study.plan import Plan
    from forecastad_jax.study.split import Split
    from forecastad_jax.study.sweep import Sweep, check_folder

    given = overrides.overrides(args)
    try:
        plan = Plan.of(given)
    except InputError as error:
        raise InputError(f"{args.config}: {error}") from error
    outputs.claim(args.out, force=True, folder=True)
    check_folder(args.out)
    options = {"kind": "frames"} | read_options.read_options(args)
    recordings = as_recordings(args.data, **options)
    days = split_days(recordings, ReadOptions.of(options).zone)
    table = labelled_frames(recordings, days, args.labels, options=options)
    sweep = Sweep(args.out, Split.of(days, table, plan.settings))
    if args.labels is None:
        log.warning(_UNREVIEWED)
        if not (args.out / "labels.csv").exists():  # one that is there may have been reviewed since
            with whole_file(args.out / "labels.csv") as file:
                write_labels(table, file)
    if args.anomalib:
        anomalib.write_pictures(args.out, sweep.split)
        return
    findings = run_plan(plan, sweep)
    page = (
        f"{tables.markdown(findings.tables)}\n{f'The labels are from {args.labels}.' if args.labels else _UNREVIEWED}\n"
    )
    target = args.out / "results" / f"{args.config.stem}.md"
    with whole_file(target) as file:
        file.write(page)
    with whole_file(target.with_suffix(".csv")) as file:
        findings.results.to_csv(file, index=False, lineterminator="\n")
    print(page, end="")
    log.info("Wrote the tables to %s, and each run's figures to %s.", target, target.with_suffix(".csv"))
    if findings.failed:
        raise TrainingError(f"The tables lack the runs that failed to train: {', '.join(findings.failed)}.")
