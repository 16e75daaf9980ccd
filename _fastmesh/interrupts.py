"""Ctrl-C and the end of the program, where native code calls back into Python.

Python raises `KeyboardInterrupt` in whichever Python code the main thread runs next. If native
code called that, the exception has nowhere to go: ctypes prints it, and returns an arbitrary value.
"""

import _thread
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

EXITING = "Python is exiting, so this work of fastmesh or fdfd was dropped"

exiting = threading.Event()
"""Set once the results of work that other libraries have queued are no longer wanted."""


def _is_main() -> bool:
    return threading.get_ident() == threading.main_thread().ident


def leave_if_exiting() -> None:
    """For long loops that another library's thread may be running."""
    if exiting.is_set() and not _is_main():
        raise RuntimeError(EXITING)


@contextmanager
def deferred() -> Iterator[Callable[[], None]]:
    """Hold Ctrl-C back until the end, or until the function that this gives is called."""
    handler: Any = signal.getsignal(signal.SIGINT)
    presses: list[tuple[Any, ...]] = []

    def deliver() -> None:
        while presses:
            handler(*presses.pop())

    if not (callable(handler) and _is_main()):
        yield deliver
        return
    try:
        signal.signal(signal.SIGINT, lambda *press: presses.append(press))
        yield deliver
    finally:
        signal.signal(signal.SIGINT, handler)
        deliver()


def cleaning_up(work: Callable[..., None], *arguments: Any) -> None:
    """For a slow finalizer, whose exceptions Python drops. Ctrl-C is pressed again after it."""
    try:
        work(*arguments)
    except KeyboardInterrupt:
        threading.Timer(0.01, _thread.interrupt_main).start()
