"""Whether our work may use threads, and how many, in the kernels and in PARDISO alike."""

import _thread
import ctypes
import functools
import inspect
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import TYPE_CHECKING

_MOST = 1024
"""A larger thread count is surely a mistake."""

_FORKED_WITHOUT_EXEC = 0x40
"""Linux's `PF_FORKNOEXEC`, among the flags of a process."""

_of_task = ContextVar("threads of a task", default=0)
_getenv = ctypes.PyDLL("ucrtbase" if sys.platform == "win32" else None).getenv
_getenv.restype = ctypes.c_char_p

if TYPE_CHECKING or sys.version_info >= (3, 12):
    cached_property = functools.cached_property
else:

    class cached_property(functools.cached_property):
        """Without Python 3.11's lock, which a forked child could inherit from another thread."""

        def __init__(self, function):
            super().__init__(function)
            self.lock = nullcontext()


def are_real() -> bool:
    """Whether a new thread would be the system's.

    gevent and eventlet put coroutines in their place, which cannot run beside their caller.
    """
    return inspect.isbuiltin(_thread.start_new_thread)


def may_be_forked() -> bool:
    """False if Linux says that this process is no fork, even one from before we were imported."""
    try:
        with open("/proc/self/stat", "rb") as file:
            flags = int(file.read().rpartition(b")")[2].split()[6])
    except (OSError, ValueError, IndexError):
        return True
    return bool(flags & _FORKED_WITHOUT_EXEC)


def variable(name: bytes) -> str:
    """Of the environment, or "". `os.environ` takes several times as long to find none."""
    value: bytes | None = _getenv(name)
    return value.decode(errors="replace").strip() if value else ""


@contextmanager
def exactly(count: int) -> Iterator[None]:
    """For a task of a study or a sweep, whose result must not depend on the machine."""
    token = _of_task.set(count)
    try:
        yield
    finally:
        _of_task.reset(token)


def chosen() -> int:
    """The count that a task or the user set, or 0."""
    if fixed := _of_task.get():
        return fixed
    text = variable(b"FASTMESH_NUM_THREADS")
    if text and not (text.isdecimal() and 1 <= int(text) <= _MOST):
        raise ValueError(f"FASTMESH_NUM_THREADS must be an integer from 1 to {_MOST}, got {text!r}")
    return int(text or 0)
