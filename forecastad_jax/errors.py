"""The errors that a user is expected to read and act on."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Data, a setting or a saved model cannot be used. The message names the cause and the remedy."""


class TrainingError(RuntimeError):
    """Training could not go on, for example because the loss stopped being finite."""


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a mistyped name, pointing at the nearest one that exists."""
    names = sorted(known)
    nearest = difflib.get_close_matches(str(name), names, n=1, cutoff=0.0)
    advice = f"did you mean {nearest[0]!r}? Known: {', '.join(names)}." if nearest else "there is none to choose."
    return InputError(f"Unknown {kind} {name!r}; {advice}")
