"""What holds for a thousand files is worth saying for the first alone."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

_MOST_TOPICS = 1000


def _topic(record: logging.LogRecord) -> str | None:
    """A reader's note is logged as (file, text). Any other record may name a `topic` of its own."""
    if isinstance(record.args, tuple) and len(record.args) == 2 and str(record.msg).endswith("%s: %s"):
        return str(record.args[1])
    return getattr(record, "topic", None)


@contextmanager
def saying_once() -> Iterator[None]:
    """Within the block, log each topic once. At its end, count the warnings that were held back."""
    said: dict[str, logging.LogRecord] = {}
    held_back = 0

    def is_new(record: logging.LogRecord) -> bool:
        nonlocal held_back
        if (topic := _topic(record)) is None:
            return True
        is_first = said.setdefault(topic, record) is record
        held_back += not is_first and hasattr(record, "topic")
        if len(said) > _MOST_TOPICS:
            del said[next(iter(said))]
        return is_first

    logger = logging.getLogger("forecastad_jax")
    handlers = list(logger.handlers)
    for handler in handlers:
        handler.addFilter(is_new)
    try:
        yield
    finally:
        for handler in handlers:
            handler.removeFilter(is_new)
        if held_back:
            logger.warning("Warning: the same was found %d more time(s).", held_back)
