"""A thread's floating-point mode: how it rounds, and whether it flushes tiny numbers to zero.

XLA's threads flush them, and PyTorch's may. A thread inherits the mode of the one that starts it.
"""

import ctypes
import sys
from typing import Any, TypeAlias

FloatingPointMode: TypeAlias = Any

_Environment = ctypes.c_int64 * 16  # larger than any platform's fenv_t
_library = ctypes.PyDLL("ucrtbase" if sys.platform == "win32" else None)  # these keep the GIL
GET = _library.fegetenv
SET = _library.fesetenv


def current() -> FloatingPointMode:
    GET(mode := _Environment())
    return mode


def adopt(mode: FloatingPointMode) -> None:
    SET(mode)
