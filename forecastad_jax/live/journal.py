"""Where records go, and what lets a killed watch go on with none lost and none repeated."""

import json
import os
import sqlite3
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, Self, TextIO

from forecastad_jax.errors import InputError

_SCHEMA = """
    PRAGMA locking_mode = EXCLUSIVE;
    BEGIN EXCLUSIVE;
    CREATE TABLE IF NOT EXISTS files (
        name BLOB PRIMARY KEY, size INT, modified INT, scored_size INT, checksum INT, scores INT, is_streamed INT
    );
    CREATE TABLE IF NOT EXISTS progress (key TEXT PRIMARY KEY, value);
    COMMIT;
"""


class Seen(NamedTuple):
    """A file as it was when last looked at (the first two), and when last scored (the rest)."""

    size: int
    modified: int
    scored_size: int
    checksum: int
    scores: int
    is_streamed: bool


class Journal:
    """JSON Lines on a stream. Records are held until `commit`, and nothing is remembered between runs.

    Attributes:
        seen: The files that have been dealt with, by name.
        snapshot: The state at an earlier run's last `commit`.
    """

    def __init__(self, stream: TextIO | None) -> None:
        self.seen: dict[str, Seen] = {}
        self.snapshot: bytes | None = None
        self._stream = stream
        self._lines: list[str] = []
        self._marked: dict[str, Seen] = {}

    def write(self, record: Mapping[str, Any]) -> None:
        """Add a record."""
        self._lines.append(json.dumps(record, allow_nan=False) + "\n")

    def mark(self, name: str, seen: Seen) -> None:
        """Note that a file has been dealt with."""
        self.seen[name] = self._marked[name] = seen

    def commit(self, snapshot: Callable[[], bytes] = bytes) -> None:
        """Hand over the records, if there are any. `snapshot` gives the state that they led to."""
        if self._lines or self._marked:
            text, marked, self._lines, self._marked = "".join(self._lines), self._marked, [], {}
            self._store(text, marked, snapshot)

    def _store(self, text: str, marked: Mapping[str, Seen], snapshot: Callable[[], bytes]) -> None:
        assert self._stream is not None
        self._stream.write(text)
        self._stream.flush()


class DurableJournal(Journal):
    """JSON Lines in a file that only ever grows, with a SQLite database beside it.

    One transaction stores the state, the files dealt with, and the text about to be appended. Whenever the process
    dies, the next one finds either none of that, or all of it and appends what the file still lacks.
    """

    def __init__(self, path: Path, folder: Path, start_over: bool) -> None:
        super().__init__(None)
        self._path, state = path, self.state_path(path)
        path.parent.mkdir(parents=True, exist_ok=True)
        self._database = sqlite3.connect(state, timeout=0)
        try:
            self._resume(os.fsencode(folder.resolve()), start_over)
        except sqlite3.DatabaseError as error:
            self._database.close()
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                raise InputError(f"Another watch is writing to {path}; stop it, or choose another --out.") from error
            raise InputError(f"{state} cannot be used ({error}); remove it and pass --force to start over.") from error
        except BaseException:
            self._database.close()
            raise

    @staticmethod
    def state_path(path: Path) -> Path:
        """The database that belongs to an output file."""
        return path.with_name(f"{path.name}.state")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._database.close()

    def _resume(self, folder: bytes, start_over: bool) -> None:
        self._database.executescript(_SCHEMA)
        if start_over:
            self._path.unlink(missing_ok=True)
            self._database.executescript("BEGIN; DELETE FROM files; DELETE FROM progress; COMMIT;")
        progress = dict(self._database.execute("SELECT key, value FROM progress"))
        if progress.get("folder", folder) != folder:
            raise InputError(
                f"{self._path} follows {os.fsdecode(progress['folder'])}, another folder; choose another --out, or "
                "pass --force to start over."
            )
        self.seen = {os.fsdecode(name): Seen(*rest) for name, *rest in self._database.execute("SELECT * FROM files")}
        self.snapshot = progress.get("snapshot")
        with self._database:
            self._set(folder=folder)
        self._append(progress.get("offset", 0), progress.get("pending", b""))

    def _set(self, **values: Any) -> None:
        self._database.executemany("REPLACE INTO progress VALUES (?, ?)", values.items())

    def _store(self, text: str, marked: Mapping[str, Seen], snapshot: Callable[[], bytes]) -> None:
        offset, pending = self._path.stat().st_size if self._path.exists() else 0, text.encode()
        try:
            with self._database:
                rows = [(os.fsencode(name), *seen) for name, seen in marked.items()]
                self._database.executemany("REPLACE INTO files VALUES (?, ?, ?, ?, ?, ?, ?)", rows)
                self._set(offset=offset, pending=pending, snapshot=snapshot())
            self._append(offset, pending)
        except sqlite3.OperationalError as error:
            raise OSError(f"{self.state_path(self._path)}: {error}. Mend that and start again to go on.") from error

    def _append(self, offset: int, pending: bytes) -> None:
        """The file is opened anew each time, so that it can be rotated."""
        with self._path.open("a+b") as file:
            file.seek(offset)
            there = file.read(len(pending))
            file.write(pending.removeprefix(there))
            file.flush()
            os.fsync(file.fileno())
        with self._database:
            self._set(pending=b"")
