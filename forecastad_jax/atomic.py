"""Files that get their name only once they are complete."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a scratch file that becomes `path` once the block ends without an error."""
    if path.exists() and not path.is_file():  # a pipe or a device cannot be renamed over
        yield path
        return
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{os.getpid()}.{path.name}")
    try:
        yield scratch
        scratch.replace(path)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        message = f"{path} cannot be written ({error.strerror}); what was there is unchanged."
        raise OSError(error.errno, message) from error
    finally:
        scratch.unlink(missing_ok=True)


@contextmanager
def whole_file(path: Path) -> Iterator[TextIO]:
    """`replacing`, opened for text."""
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        yield file
