"""The one set of JIT options."""

import functools
import hashlib
import os
import threading
from collections.abc import Callable, Iterator
from importlib import resources
from importlib.resources.abc import Traversable
from typing import Any, TypeVar, cast

import numba
from numba.core import ccallback, codegen, event, sigutils
from numba.extending import register_jitable

from _fastmesh import interrupts, xla
from . import forking
from .cache import KernelCache
from .linking import HelperCompiler

F = TypeVar("F", bound=Callable[..., Any])

# No fastmath: the kernels ask for fused multiply-adds one by one, and `fold` relies on
# getting the same bits each time that it runs.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_HELPER: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True, "pipeline_class": HelperCompiler}


def _vector_bytes() -> int:
    """Width of the kernels' vectors. LLVM splits them on CPUs with narrower registers."""
    forced = os.environ.get("_FASTMESH_VECTOR_BYTES")  # lets any machine test both widths
    if forced in ("32", "64"):
        return int(forced)
    features = numba.config.CPU_FEATURES  # type: ignore[attr-defined]
    if features is None:
        features = codegen.get_host_cpu_features()
    return 64 if "+avx512f" in features else 32


VECTOR_BYTES = _vector_bytes()
forking.wait_for_compiler()


def _sources(folder: Traversable) -> Iterator[bytes]:
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.name.endswith(".py"):
            yield entry.read_bytes()
        elif entry.is_dir() and entry.name != "__pycache__":
            yield from _sources(entry)


@functools.cache
def _source_digest(package: str) -> str:
    """Of a package of kernels with all its folders, and of those on which they are built."""
    folders = map(resources.files, (__package__, "fastmesh.parallel", xla.__name__, package))
    sources = (source for folder in folders for source in _sources(folder))
    return hashlib.sha256(b"".join([bytes([VECTOR_BYTES]), *sources])).hexdigest()


def _cache_for(function: Callable[..., Any]) -> KernelCache:
    """Numba checks only a function's own file for changes, not the files of its callees."""
    return KernelCache(function, _source_digest(".".join(function.__module__.split(".")[:2])))


class _BetweenPasses(event.Listener):
    def __init__(self, action: Callable[[], None]) -> None:
        self.action, self.thread = action, threading.get_ident()

    def on_start(self, event: Any) -> None:
        if threading.get_ident() == self.thread:
            self.action()

    def on_end(self, event: Any) -> None:
        """Numba also reports an end while an exception passes."""


def _compile(compile: Callable[..., Any], *arguments: Any) -> Any:
    """LLVM calls back into Python, so Ctrl-C waits for the start of Numba's next pass."""
    with (
        interrupts.deferred() as signals,
        event.install_listener("numba:run_pass", _BetweenPasses(signals.deliver)),
    ):
        return compile(*arguments)


def _require_jit(*_: Any) -> None:
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        raise ValueError(
            "NUMBA_DISABLE_JIT is set, but fastmesh's kernels exist only as machine code; unset it"
        )


def kernel(function: F) -> F:
    """Compile an entry point on first use, release the GIL in it, and cache it on disk."""
    dispatcher: Any = numba.njit(_nrt=True, **_OPTIONS)(function)
    if dispatcher is function:
        return cast(F, _require_jit)
    dispatcher._cache = _cache_for(function)
    dispatcher.compile = functools.partial(_compile, dispatcher.compile)
    return cast(F, dispatcher)


def checking_types(check: Callable[..., None]) -> Callable[[F], F]:
    """Have a kernel call `check` with the Numba types of its arguments, before it compiles.

    An error from inside the compiler would come with some fifty lines about its own workings.
    """

    def decorate(entry: F) -> F:
        dispatcher: Any = entry
        if compile := getattr(dispatcher, "compile", None):

            def checked(signature: Any) -> Any:
                check(*sigutils.normalize_signature(signature)[0])
                return compile(signature)

            dispatcher.compile = checked
        return entry

    return decorate


@functools.cache
def _c_function(function: Callable[[int], int]) -> Any:
    _require_jit()
    options = {"nopython": True, "error_model": "numpy", "_nrt": True}
    compiled: Any = ccallback.CFunc(function, ((numba.int64,), numba.int64), {}, options)
    compiled._cache = _cache_for(function)
    _compile(compiled.compile)
    return compiled


def c_address(function: Callable[[int], int]) -> int:
    """Of an entry point for C, from one word to one word. It is compiled and cached as a kernel."""
    return int(_c_function(function).address)


def allocating(function: F) -> F:
    """Compile a helper that only kernels call, and that LLVM always inlines."""
    return cast(F, numba.njit(_nrt=True, forceinline=True, **_HELPER)(function))


def within(entry: F) -> F:
    """A kernel as a helper of another one, which is quicker to compile than a call of it."""
    return cast(F, numba.njit(_nrt=True, **_HELPER)(getattr(entry, "py_func", entry)))


def inline(function: F) -> F:
    """As `allocating`, for a helper that makes and returns no array. It counts no references."""
    return cast(F, numba.njit(_nrt=False, forceinline=True, **_HELPER)(function))


def routine(function: F) -> F:
    """The same, for a larger helper that is not worth a copy in each caller."""
    return cast(F, numba.njit(_nrt=False, **_HELPER)(function))


def also_compiled(function: F) -> F:
    """A plain function of Python that kernels can call too."""
    return cast(F, register_jitable(_nrt=False, forceinline=True)(function))
