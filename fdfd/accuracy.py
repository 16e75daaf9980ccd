"""Warnings that a result may be wrong. They point at the user's line, and can cross processes."""

import contextvars
import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager


class AccuracyWarning(UserWarning):
    """The set-up can be solved, but its numbers probably do not mean what they seem to."""


_kept: contextvars.ContextVar[dict[str, str] | None] = contextvars.ContextVar("kept", default=None)


def warn(topic: str, message: str) -> None:
    """Issue an `AccuracyWarning`. Messages with one `topic` differ only in their figures."""
    if (kept := _kept.get()) is not None:
        kept.setdefault(topic, message)
        return
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "fdfd":
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)


@contextmanager
def collected_warnings() -> Iterator[dict[str, str]]:
    """Collect this thread's warnings, the first for each topic, in place of issuing them."""
    kept: dict[str, str] = {}
    token = _kept.set(kept)
    try:
        yield kept
    finally:
        _kept.reset(token)
