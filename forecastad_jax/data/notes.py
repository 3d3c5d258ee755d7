"""Telling the user what a reader assumed, skipped or repaired, and whose fault an error is."""

import logging
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from forecastad_jax.data.recording import Recording
from forecastad_jax.errors import InputError

log = logging.getLogger(__name__)

_MOST_NOTES = 20


class Caution(str):
    """A note that may change what the scores mean, and is therefore logged as a warning."""


def some(names: Sequence[object], most: int = 5) -> str:
    """The first few of a list that may be long."""
    shown = ", ".join(str(name) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def counted(number: int, noun: str) -> str:
    """As in "1 row" and "1,200 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def log_notes(recordings: Iterable[Recording]) -> None:
    """Log each note once, however many recordings share it."""
    sources = defaultdict(list)
    for recording in recordings:
        for note in recording.notes:
            sources[note].append(recording.name)
    notes = sorted(sources, key=lambda note: not isinstance(note, Caution))
    for note in notes[:_MOST_NOTES]:
        if isinstance(note, Caution):
            log.warning("Warning: %s: %s", some(sources[note], 1), note)
        else:
            log.info("%s: %s", some(sources[note], 1), note)
    if len(notes) > _MOST_NOTES:
        level = logging.WARNING if isinstance(notes[_MOST_NOTES], Caution) else logging.INFO
        log.log(level, "%d more notes; `forecastad inspect` lists them all.", len(notes) - _MOST_NOTES)


@contextmanager
def blaming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Put the file's name on whatever goes wrong while it is read."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(f"{path}:"):
            raise
        raise InputError(f"{path}: {error}") from error
    except (FileNotFoundError, NotADirectoryError) as error:
        raise InputError(f"{path}: there is no such file or folder; check the path.") from error
    except (PermissionError, IsADirectoryError) as error:
        raise InputError(f"{path}: it cannot be opened ({error.strerror}); give a file that you may read.") from error
    except MemoryError as error:
        raise InputError(f"{path}: it does not fit in memory; split it into smaller files.") from error
    except ImportError:
        raise
    except Exception as error:  # decoders raise every type there is on damaged input
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(
            f"{path}: the file is truncated, damaged or not what its name says ({cause}); copy or export it again."
        ) from error
