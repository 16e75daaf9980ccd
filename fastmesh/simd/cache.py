"""A disk cache of compiled kernels, in which any trouble costs a compilation and nothing more.

Numba's own cache numbers a function's signatures in one index, without a lock. Two processes that
save at once can take the same number, and later runs then load the wrong machine code. It also
ignores a folder that it cannot write to. Here each entry's file is named after all that the code
depends on, so whoever writes a file writes the same thing, and machines with different CPUs can
share a folder. A checksum finds files that were cut short or damaged.
"""

import contextlib
import functools
import hashlib
import os
import re
import sys
import tempfile
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np

from _fastmesh.atomic import replacing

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
    return repr(
        (
            numba.__version__,
            llvmlite.__version__,
            np.__version__,
            sys.implementation.cache_tag,
            settings,
        )
    )


_compiler_at_first_use = functools.cache(_compiler)


def _folders() -> list[Path]:
    """Where entries may be: the folder that the user has named, ours, and the user's own cache."""
    named = numba.config.CACHE_DIR  # type: ignore[attr-defined]
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "~/.cache"
    usual = [Path(__file__).parents[1] / "__pycache__", Path(os.path.expanduser(home))]
    if not usual[1].is_absolute():  # there is no home
        usual.pop()
    return [folder / "fastmesh" for folder in ([Path(named)] if named else []) + usual]


def writable_folder() -> Path | None:
    """The first of the folders that can be written to. New entries go there."""
    for folder in _folders():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def _checksum(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()


class CacheEntry:
    """The place of one function's machine code, for one signature."""

    def __init__(self, name: str, sources: str, target: Any, arguments: tuple[Any, ...]) -> None:
        """Find it.

        Args:
            name: That of the function, with its module.
            sources: A digest of the kernels' source code.
            target: Numba's description of the CPU that it compiles for.
            arguments: The Numba types of the function's arguments.
        """
        key = name, sources, _compiler_at_first_use(), target, [*map(str, arguments)]
        self._key = repr(key).encode()
        self._file = f"{'.'.join(name.split('.')[-2:])}.{_checksum(self._key).hex()[:16]}.nbc"

    def read(self) -> bytes | None:
        """Its content, from the folders up to the one that a new entry would go to."""
        for index, folder in enumerate(_folders()):
            if index and writable_folder() == _folders()[index - 1]:
                break
            with contextlib.suppress(OSError):
                stored = (folder / self._file).read_bytes()
                if stored[:32] == _checksum(self._key + stored[32:]):
                    return stored[32:]
        return None

    def write(self, content: bytes) -> None:
        """Nothing is saved once a setting has changed: helpers compiled before it are reused."""
        if _compiler() == _compiler_at_first_use() and (folder := writable_folder()):
            with contextlib.suppress(OSError), replacing(folder / self._file) as file:
                file.write(_checksum(self._key + content) + content)
