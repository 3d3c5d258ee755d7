"""What the benchmarks share: arguments, fair timing, peak memory, and the results files that the docs are made from."""

import argparse
import json
import os
import platform
import resource
import statistics
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "benchmarks" / "results"


class Table(NamedTuple):
    """Rows that share their keys, under a title, with a note on how to read them."""

    title: str
    rows: Sequence[Mapping[str, Any]]
    note: str = ""


def parser(description: str | None) -> argparse.ArgumentParser:
    """A parser that already has `--data`."""
    result = argparse.ArgumentParser(description=description)
    folder = os.environ.get("FORECASTAD_DATA", "data")
    result.add_argument("--data", type=Path, default=folder, help="the public data sets; by default $FORECASTAD_DATA")
    return result


def race(contenders: Mapping[str, Callable[[], Any]], rounds: int = 3) -> dict[str, float]:
    """Each contender's median seconds, after a warm-up call. They take turns, so that drift hits all alike."""
    seconds: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds + 1):
        for name, call in contenders.items():
            seconds[name].append(timed(call))
    return {name: statistics.median(values[1:]) for name, values in seconds.items()}


def timed(call: Callable[[], Any]) -> float:
    """The seconds until the call's result is ready."""
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def peak_memory_mb() -> float:
    """This process's peak resident memory. Measure each case in a process of its own."""
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, `ru_maxrss` starts from the parent's peak
        return float(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024**2


def spread(values: Sequence[float], digits: int = 3) -> str:
    """The mean, with the lowest and highest value."""
    mean = f"{statistics.fmean(values):.{digits}f}"
    return mean if len(values) == 1 else f"{mean} ({min(values):.{digits}f} to {max(values):.{digits}f})"


def hardware() -> str:
    """The device that JAX computes on, and the host."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    processor = next((line.split(":")[1].strip() for line in lines if "model name" in line), platform.machine())
    device = f"{jax.device_count()} x {jax.devices()[0].device_kind}"
    return f"device {device}; {processor}, {os.cpu_count()} cores; JAX {jax.__version__}"


def markdown(table: Table) -> str:
    """The table as Markdown, without its title."""
    columns = list(dict.fromkeys(key for row in table.rows for key in row))

    def cell(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
        return "" if value is None else str(value)

    lines = [columns, ["---"] * len(columns), *([cell(row.get(key, "")) for key in columns] for row in table.rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines) + (f"\n\n{table.note}" if table.note else "")


def show(tables: Sequence[Table]) -> None:
    """Print the tables and the hardware."""
    for table in tables:
        print(f"\n{table.title}\n\n{markdown(table)}")
    print(f"\n{hardware()}")


def store(path: Path, command: str, tables: Sequence[Table]) -> None:
    """Write the tables as JSON, with their command and hardware."""
    document = {"command": command, "hardware": hardware(), "tables": [table._asdict() for table in tables]}
    path.write_text(json.dumps(document, indent=1, default=float) + "\n")


def publish(name: str, tables: Sequence[Table], command: str | None = None) -> None:
    """Print the tables, and store them as `results/NAME.json`. The command is by default this process's own.

    A name that begins with `full/` stays off the results page.
    """
    command = command or " ".join(["python -m", f"benchmarks.{Path(sys.argv[0]).stem}", *sys.argv[1:]])
    (path := RESULTS / f"{name}.json").parent.mkdir(parents=True, exist_ok=True)
    store(path, command, tables)
    show(tables)
