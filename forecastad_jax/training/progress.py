"""Training progress on standard error: a live bar on a terminal, occasional log lines elsewhere."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

log = logging.getLogger(__name__)

_SECONDS_BETWEEN_LINES = 10.0


@contextmanager
def progress(stage: str, total: int) -> Iterator[Callable[[int, str], None]]:
    """Yields `update(steps_done, status)`."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task(stage, total=total)
            yield lambda done, status: bar.update(task, completed=done, description=f"{stage}: {status}")
        return

    last_line = time.monotonic()

    def update(done: int, status: str) -> None:
        nonlocal last_line
        if time.monotonic() - last_line >= _SECONDS_BETWEEN_LINES:
            last_line = time.monotonic()
            log.info("%s: step %d of at most %d, %s", stage, done, total, status)

    yield update
