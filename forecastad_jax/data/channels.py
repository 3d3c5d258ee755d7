"""Channels are matched by name, so the order of a table's columns never matters."""

import unicodedata
from collections.abc import Sequence
from dataclasses import replace

from forecastad_jax.data.notes import log, some
from forecastad_jax.data.recording import Recording
from forecastad_jax.errors import InputError


def plain_name(name: str) -> str:
    """A name without what exports and typists vary: letter case, spaces, underscores and Unicode forms."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def find_name(name: str, names: Sequence[str]) -> int | None:
    """The position of `name`, or else of the one name that differs from it only in spelling."""
    if name in names:
        return names.index(name)
    alike = [position for position, other in enumerate(names) if plain_name(other) == plain_name(name)]
    return alike[0] if len(alike) == 1 else None


def match_channels(recording: Recording, names: Sequence[str] | None) -> Recording:
    """The recording with exactly these channels, in this order. Where either side has no names, position counts."""
    if names is None or recording.channels == tuple(names):
        return recording
    if recording.channels is None:
        count = recording.values.shape[-1] if recording.values.ndim > 1 else 1
        if count != len(names):
            raise InputError(
                f"{recording.name}: it has {count} unnamed channels, and the model expects {len(names)} "
                f"({some(names, 8)}); add a header, or choose with --columns."
            )
        return recording
    found = [find_name(name, recording.channels) for name in names]
    if absent := [repr(name) for name, position in zip(names, found, strict=True) if position is None]:
        raise InputError(
            f"{recording.name}: the model needs the channel {some(absent)}, and the data has "
            f"{some([repr(name) for name in recording.channels], 12)}; export it too, or rename the column."
        )
    positions = [position for position in found if position is not None]
    if len(set(positions)) < len(positions):
        raise InputError(
            f"{recording.name}: one column matches two of {some(names, 12)}; spell them as the model does."
        )
    notes = recording.notes
    if extra := [name for position, name in enumerate(recording.channels) if position not in positions]:
        notes += (f"Left out {some(extra)}, which the model was not trained on.",)
        log.info("%s: %s", recording.name, notes[-1])
    values = recording.values[..., positions] if recording.values.ndim > 1 else recording.values
    return replace(recording, values=values, channels=tuple(names), notes=notes)
