"""Giving kernels their cancellation tokens, and raising what cancelled them.

`tokens.py` explains the tokens. A call on several threads has one token for all of
them, and any other kernel gets its own. Python never sees the arrays that a cancelled kernel left.
"""

import ctypes
import functools
import os
import threading
from collections.abc import Callable, Iterator
from contextvars import ContextVar, copy_context
from typing import Any, TypeVar

import numpy as np

from _fastmesh import Array, interrupts
from .tokens import CANCELLED, EXCEPTION, MAIN_THREAD, TOKEN_WORDS

T = TypeVar("T")

_PIECE_WORK = 2**25
"""The most work (see `threads.py`) that a kernel with no token is given at once. It takes 10 ms on
a quick core, and under 0.2 s on a slow one.
"""


# The system's identifier: under gevent, `threading.get_ident` gives that of a coroutine.
_thread_ident = ctypes.PYFUNCTYPE(ctypes.c_long)(("PyThread_get_thread_ident", ctypes.pythonapi))
_raise = ctypes.PYFUNCTYPE(None, *[ctypes.c_void_p] * 3)(("PyErr_Restore", ctypes.pythonapi))

_blank = np.zeros(TOKEN_WORDS, np.int64)

shared_token: ContextVar[Array | None] = ContextVar("the token of a call's threads", default=None)


class Cancelled(RuntimeError):
    """Ends a thread's part because another part has failed. The caller gets that one's error."""


def current_token() -> Array:
    """The token of the call whose part this thread is doing, or else a new one."""
    token = shared_token.get()
    return _blank.copy() if token is None else token


def cancel(token: Array) -> None:
    token[CANCELLED] = 1


def _raise_cause(token: Array) -> None:
    if token[EXCEPTION] and token[MAIN_THREAD] == _thread_ident():
        exception = token[EXCEPTION:].tolist()
        token[EXCEPTION] = 0  # Python takes over the references
        _raise(*exception)
    is_exit = interrupts.exiting.is_set()
    raise Cancelled(interrupts.EXITING if is_exit else "another part of this call has failed")


def call(kernel: Callable[..., T], *arguments: Any) -> T:
    """Run a kernel whose last argument is a token."""
    token = current_token()
    result = kernel(*arguments, token)
    if token.item(CANCELLED):
        _raise_cause(token)
    return result


def check() -> None:
    """For loops in Python that a worker may be running. Signals reach only the main thread."""
    token = shared_token.get()
    if token is not None and token.item(CANCELLED):
        _raise_cause(token)


def slices(start: int, stop: int, size: int, backward: bool = False) -> Iterator[slice]:
    """A range in slices of this size, the last first if `backward`. It checks before each."""
    starts = range(start, stop, size)
    for first in reversed(starts) if backward else starts:
        check()
        yield slice(first, min(first + size, stop))


def pieces(start: int, stop: int, work: int, backward: bool = False) -> Iterator[slice]:
    """`slices` that are short enough for a kernel with no token. Each item is so much `work`."""
    return slices(start, stop, max(_PIECE_WORK // max(work, 1), 1), backward)


def until_exit(work: Callable[..., T], *arguments: Any) -> T:
    """For work on another library's thread, such as XLA's. It is cancelled when Python exits."""
    if interrupts.is_main():
        return work(*arguments)
    token = current_token()
    context = copy_context()
    context.run(shared_token.set, token)
    interrupts.on_exiting.add(ending := functools.partial(cancel, token))
    try:
        interrupts.leave_if_exiting()
        return context.run(work, *arguments)
    finally:
        interrupts.on_exiting.discard(ending)


def _take_as_main_thread() -> None:
    _blank[MAIN_THREAD] = _thread_ident()


if threading.get_native_id() == threading.main_thread().native_id:
    _take_as_main_thread()
else:
    _blank[MAIN_THREAD] = ctypes.c_long(threading.main_thread().ident or 0).value
if hasattr(os, "register_at_fork"):  # the thread that forks is the child's main thread
    os.register_at_fork(after_in_child=_take_as_main_thread)
