"""Ctrl-C and the end of the program, where native code calls back into Python.

Python raises `KeyboardInterrupt` in whichever Python code the main thread runs next. If native
code called that, the exception has nowhere to go: ctypes prints it, and returns an arbitrary value.
"""

import _thread
import signal
import threading
from collections.abc import Callable
from importlib import import_module
from typing import Any, Self

_signal = import_module("_signal")  # `signal` wraps it in enums, which cost more than a small call
_NAMES = "INT", "TERM", "ALRM", "VTALRM", "PROF", "XCPU", "HUP", "QUIT", "USR1", "USR2"
_SIGNALS = [int(getattr(signal, f"SIG{name}")) for name in _NAMES if hasattr(signal, f"SIG{name}")]

EXITING = "Python is exiting, so this work of fastmesh or fdfd was dropped"

exiting = threading.Event()
"""Set once the results of work that other libraries have queued are no longer wanted."""

on_exiting: set[Callable[[], None]] = set()
"""What to call right after that, to end the work that is under way."""


def is_main() -> bool:
    return threading.get_ident() == threading.main_thread().ident


def leave_if_exiting() -> None:
    """For long loops that another library's thread may be running."""
    if exiting.is_set() and not is_main():
        raise RuntimeError(EXITING)


class deferred:
    """Holds Ctrl-C and other signals back until its end, or until `deliver` is called."""

    def __init__(self) -> None:
        self._handlers: dict[int, Any] = {}
        self._waiting: list[tuple[int, Any]] = []
        self._ended = False

    def __enter__(self) -> Self:
        if is_main():
            try:
                for number in _SIGNALS:
                    if callable(handler := _signal.getsignal(number)):
                        self._handlers[number] = handler
                        _signal.signal(number, self._note)
            except ValueError:  # in an embedded Python, `threading` may take another for the main
                self._handlers.clear()
            except BaseException:
                self.__exit__()
                raise
        return self

    def _note(self, number: int, frame: Any) -> None:
        self._waiting.append((number, frame))
        if self._ended:  # another signal's exception came before this one's handler was restored
            self.deliver()

    def deliver(self) -> None:
        while self._waiting:
            number, frame = self._waiting.pop(0)
            self._handlers[number](number, frame)

    def __exit__(self, *_: object) -> None:
        try:
            for number, handler in reversed(self._handlers.items()):
                _signal.signal(number, handler)
        finally:
            self._ended = True
        self.deliver()


def cleaning_up(work: Callable[..., None], *arguments: Any) -> None:
    """For a finalizer or a hook, whose exceptions Python drops. Ctrl-C is pressed again later."""
    try:
        work(*arguments)
    except KeyboardInterrupt:
        threading.Timer(0.01, _thread.interrupt_main).start()
