"""The rules of the disk cache of compiled kernels, in which any trouble costs only a compilation.

Numba's own cache numbers a function's signatures in one index, without a lock. Two processes
that save at once can take the same number, and later runs then load the wrong machine code.
Here each entry's file is named after all that the code depends on, so whoever writes a file
writes the same thing. A checksum finds files that were cut short or damaged.
`numba_private.py` puts such a cache in the place of Numba's.
"""

import functools
import hashlib
import re
from typing import Any

import llvmlite
import numba
import numpy as np

_HARMLESS = re.compile(
    r".*(CUDA|THREAD|CACHE|DUMP|WARN).*|COLOR_SCHEME|FULL_TRACEBACKS|SHOW_HELP|GDB_BINARY"
)
"""Numba's settings for GPUs, its own threads, its cache and its messages. They differ between a
cluster's nodes, or between an image and its containers, and leave our machine code as it is."""


def _compiler() -> str:
    """The versions and the settings that the machine code may depend on.

    Every setting counts unless it is known to be harmless, so a new one in Numba counts too.
    """
    settings = [
        (name, value)
        for name, value in sorted(vars(numba.config).items())
        if name.isupper() and not name.startswith("_") and not _HARMLESS.fullmatch(name)
    ]
    return repr((numba.__version__, llvmlite.__version__, np.__version__, settings))


_compiler_at_first_use = functools.cache(_compiler)


def key_of(sources: str, target: Any, arguments: tuple[Any, ...]) -> str:
    """All that one compiled function depends on.

    Args:
        sources: A digest of the kernels' source code.
        target: Numba's description of the CPU that it compiles for.
        arguments: The Numba types of the function's arguments.
    """
    return repr((sources, _compiler_at_first_use(), target, [*map(str, arguments)]))


def checksum(key: str, content: bytes = b"") -> str:
    return hashlib.sha256(key.encode() + content).hexdigest()


def file_name(function_name: str, key: str) -> str:
    return f"{function_name}.{checksum(key)[:16]}"


def may_save() -> bool:
    """Not once a setting has changed, since helpers that were compiled before then are reused."""
    return _compiler() == _compiler_at_first_use()
