"""A disk cache of compiled kernels in which any trouble costs a compilation, and nothing more.

Numba's own cache numbers a function's signatures in one index, without a lock. Two processes
that save at once can take the same number, and later runs then load the wrong machine code.
Here each entry's file is named after all that the code depends on, so whoever writes a file
writes the same thing. A checksum finds files that were cut short or damaged.
"""

import contextlib
import hashlib
import pickle
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numba
from numba.core import caching, serialize, sigutils

_SETTINGS = (
    *("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "ENABLE_AVX", "USING_SVML"),
    *("DEBUGINFO_DEFAULT", "DEBUG_JIT", "DEBUG_NRT", "EXTEND_VARIABLE_LIFETIMES"),
)
"""Those of Numba's that change the machine code."""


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
        compiler = numba.__version__, [getattr(numba.config, name, None) for name in _SETTINGS]
        key = repr((self.sources, compiler, codegen.magic_tuple(), [*map(str, arguments)]))
        name = f"{self._store.filename_base}.{_checksum(key.encode())[:16]}"
        return caching.IndexDataCacheFile(self._store.locator.get_cache_path(), name, None), key

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        with contextlib.suppress(Exception):
            file, key = self._entry(signature, context.codegen())
            checksum, content = file.load(key)
            if checksum == _checksum(key.encode() + content):
                return self._store.rebuild(context, pickle.loads(content))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):
            if self._store.check_cachable(compiled):
                file, key = self._entry(signature, compiled.codegen)
                content = serialize.dumps(self._store.reduce(compiled))
                self._store.locator.ensure_cache_path()
                try:
                    file.load(key)
                except Exception:  # saving would stumble over the damaged index too
                    file.flush()
                file.save(key, (_checksum(key.encode() + content), content))
