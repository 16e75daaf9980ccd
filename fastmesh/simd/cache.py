"""A disk cache of compiled kernels in which any trouble costs a compilation, and nothing more.

Numba's own cache numbers a function's signatures in one index, without a lock. Two processes
that save at once can take the same number, and later runs then load the wrong machine code.
Here each entry's file is named after all that the code depends on, so whoever writes a file
writes the same thing. A checksum finds files that were cut short or damaged.
"""

import contextlib
import functools
import hashlib
import pickle
import re
from collections.abc import Callable
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, serialize, sigutils

from _fastmesh.threads import cached_property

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


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


class KernelCache(caching.NullCache):
    """Takes the place of a dispatcher's cache. `sources` stands for all code that it may call."""

    def __init__(self, function: Callable[..., Any], sources: str) -> None:
        self.function, self.sources = function, sources

    @cached_property
    def _store(self) -> Any:
        """Raises RuntimeError where no folder can be written."""
        return caching.CompileResultCacheImpl(self.function)

    @property
    def cache_path(self) -> str | None:
        with contextlib.suppress(Exception):
            return str(self._store.locator.get_cache_path())
        return None

    def _entry(self, signature: Any, codegen: Any) -> tuple[Any, str]:
        arguments = sigutils.normalize_signature(signature)[0]
        compiler = _compiler_at_first_use()
        key = repr((self.sources, compiler, codegen.magic_tuple(), [*map(str, arguments)]))
        name = f"{self._store.filename_base}.{_checksum(key.encode())[:16]}"
        return caching.IndexDataCacheFile(self._store.locator.get_cache_path(), name, None), key

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        numba.config.reload_config()  # as the compiler will
        with contextlib.suppress(Exception):
            file, key = self._entry(signature, context.codegen())
            checksum, content = file.load(key)
            if checksum == _checksum(key.encode() + content):
                return self._store.rebuild(context, pickle.loads(content))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Nothing is saved once a setting has changed: helpers compiled before it are reused."""
        with contextlib.suppress(Exception):
            if _compiler() == _compiler_at_first_use() and self._store.check_cachable(compiled):
                file, key = self._entry(signature, compiled.codegen)
                content = serialize.dumps(self._store.reduce(compiled))
                self._store.locator.ensure_cache_path()
                try:
                    file.load(key)
                except Exception:  # saving would stumble over the damaged index too
                    file.flush()
                file.save(key, (_checksum(key.encode() + content), content))
