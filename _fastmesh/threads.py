"""How many threads our work may use, in the kernels and in PARDISO alike."""

import ctypes
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_MOST = 1024
_of_task = ContextVar("threads of a task", default=0)
_getenv = ctypes.PyDLL("ucrtbase" if sys.platform == "win32" else None).getenv
_getenv.restype = ctypes.c_char_p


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
