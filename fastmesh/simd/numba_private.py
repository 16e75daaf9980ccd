"""All uses of the parts of Numba and llvmlite that they do not document, and so may change.

| Use | If a new release lacks what it needs |
| --- | --- |
| compiling helpers only as far as their callers need | the first use of a kernel takes longer |
| our own disk cache | a warning, and every process compiles its kernels |
| the compiler's locks | a child that is forked during a compilation can hang |
| functions that count no references, views, closures, C entry points | `ImportError` |

The intrinsics in other files use only the code generator's `context`, its `builder` and `cgutils`,
as Numba's guide to extensions does.
"""

import contextlib
import pickle
import pkgutil
import warnings
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numba
from numba.extending import register_jitable

from _fastmesh.threads import cached_property
from . import cache

_WORKING = "numba>=0.62,<0.69"


def _optional(name: str) -> Any:
    """The object with this dotted name, or None."""
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        return None


def _required(name: str) -> Any:
    if (found := _optional(name)) is None:
        raise ImportError(
            f"fastmesh needs {name}, which Numba {numba.__version__} lacks; "
            f"upgrade fastmesh, or install '{_WORKING}'"
        )
    return found


_required("numba.core.cpu:CPUTargetOptions._nrt")
_required("numba.core.cpu:CPUTargetOptions.no_cfunc_wrapper")
_required("numba.core.base:BaseContext.call_internal_no_propagate")
_required("numba.core.dispatcher:Dispatcher.compile")
_CFunc = _required("numba.core.ccallback:CFunc")
_host_features = _required("numba.core.codegen:get_host_cpu_features")
_normalize_signature = _required("numba.core.sigutils:normalize_signature")
_populate_array = _required("numba.np.arrayobj:populate_array")
_with_new_reference = _required("numba.core.imputils:impl_ret_borrowed")


def cpu_features() -> str:
    """Those that Numba compiles for, as in `"+avx2,-avx512f"`."""
    chosen = numba.config.CPU_FEATURES  # type: ignore[attr-defined]
    return str(_host_features() if chosen is None else chosen)


def argument_types(signature: Any) -> tuple[Any, ...]:
    return tuple(_normalize_signature(signature)[0])


def compiler_locks() -> list[Any]:
    """Numba's and then llvmlite's, which is the order in which a compilation takes them."""
    names = (
        "numba.core.compiler_lock:global_compiler_lock._lock",
        "llvmlite.binding.ffi:lib._lock._lock",
    )
    return [lock for lock in map(_optional, names) if lock is not None]


def _helper_options() -> dict[str, Any]:
    """The options with which a function is compiled only as far as its callers need.

    Numba optimizes each function and makes machine code of it, and then does both again inside
    every caller. A helper that Python never calls needs neither, and leaving them out takes a third
    off the first use of a kernel.
    """
    library: Any = _optional("numba.core.codegen:JITCodeLibrary")
    compiler: Any = _optional("numba.core.compiler:Compiler")
    replaced = "_optimize_functions", "_optimize_final_module", "_finalize_final_module"
    if compiler is None or not all(hasattr(library, name) for name in replaced):
        return {"no_cpython_wrapper": True}

    class ForLinking(library):
        def _optimize_functions(self, module: Any) -> None:
            module.data_layout = str(self._codegen.target_data)

        def _optimize_final_module(self) -> None:
            """The kernel that links this optimizes all of it at once."""

        def _finalize_final_module(self) -> None:
            self._finalized = True

        def get_pointer_to_function(self, name: str) -> int:
            return 0

        @property
        def codegen(self) -> Any:
            """Numba would store the address of the helper's Python globals in its machine code."""
            return SimpleNamespace(set_env=lambda *_: None)

    class HelperCompiler(compiler):
        def __init__(self, *arguments: Any, **options: Any) -> None:
            super().__init__(*arguments, **options)
            self.state.library = ForLinking(self.state.targetctx.codegen(), "helper")

    return {"no_cpython_wrapper": True, "pipeline_class": HelperCompiler}


_HELPER_OPTIONS = _helper_options()


def njit(
    function: Callable[..., Any], *, counts_references: bool, is_helper: bool, **options: Any
) -> Any:
    """`numba.njit`. A function that counts no references can neither allocate nor free an array,
    and one that `is_helper` cannot be called from Python."""
    if is_helper:
        options |= _HELPER_OPTIONS
    return numba.njit(_nrt=counts_references, no_cfunc_wrapper=True, **options)(function)


def register_uncounted(function: Callable[..., Any]) -> Any:
    """Let compiled code inline a plain function, without counting references in it."""
    return register_jitable(_nrt=False, forceinline=True)(function)


def c_function(function: Callable[[int], int], **options: Any) -> Any:
    """What `numba.cfunc` makes for `int64(int64)`, before it is compiled, so that it can still be
    given our cache."""
    signature = (numba.int64,), numba.int64
    return _CFunc(function, signature, {}, {"nopython": True, "_nrt": True, **options})


def around_compile(dispatcher: Any, wrapper: Callable[..., Any]) -> None:
    """Have Numba call `wrapper(compile, signature)` where it would call `compile(signature)`."""
    compile = dispatcher.compile
    dispatcher.compile = lambda signature: wrapper(compile, signature)


def counts_references(context: Any) -> bool:
    """Whether the function that an intrinsic is writing into does."""
    return bool(context.enable_nrt)


def array_view(
    context: Any, builder: Any, kind: Any, parent: Any, data: Any, shape: Any, strides: Any
) -> Any:
    """In an intrinsic: an array of the Numba type `kind`, on the memory at `data`.

    `parent` is None, or the result of `context.make_array` for the array that owns that memory. In
    a function that counts references, the view then holds one.
    """
    owner = parent.meminfo if parent is not None and counts_references(context) else None
    view = context.make_array(kind)(context, builder)
    _populate_array(view, data, shape, strides, itemsize=strides[-1], meminfo=owner)
    if parent is None:
        return view._getvalue()
    return _with_new_reference(context, builder, kind, view._getvalue())


def call_catching(context: Any, builder: Any, helper: Any, signature: Any, arguments: Any) -> Any:
    """In an intrinsic: call a compiled helper, given its Numba type. Give whether it raised."""
    compiled = helper.dispatcher.overloads[signature.args]
    context.add_linking_libs([compiled.library])
    status, _ = context.call_internal_no_propagate(builder, compiled.fndesc, signature, arguments)
    return status.is_error


_NullCache: Any = _optional("numba.core.caching:NullCache") or object
_CodeStore = _optional("numba.core.caching:CompileResultCacheImpl")
_CacheFile = _optional("numba.core.caching:IndexDataCacheFile")
_dumps = _optional("numba.core.serialize:dumps")


class _KernelCache(_NullCache):
    """Takes the place of a dispatcher's cache, and keeps to the rules of `cache.py`.

    Numba still chooses the folder, and turns machine code into bytes and back.
    """

    def __init__(self, function: Callable[..., Any], sources: str) -> None:
        self.function = function
        self.sources = sources

    @cached_property
    def _store(self) -> Any:
        """Raises RuntimeError where no folder can be written."""
        return _CodeStore(self.function)

    @property
    def cache_path(self) -> str | None:
        with contextlib.suppress(Exception):
            return str(self._store.locator.get_cache_path())
        return None

    def _entry(self, signature: Any, codegen: Any) -> tuple[Any, str]:
        """The file for this signature alone, and its key."""
        key = cache.key_of(self.sources, codegen.magic_tuple(), argument_types(signature))
        name = cache.file_name(self._store.filename_base, key)
        return _CacheFile(self._store.locator.get_cache_path(), name, None), key

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        numba.config.reload_config()  # as the compiler will
        with contextlib.suppress(Exception):
            file, key = self._entry(signature, context.codegen())
            checksum, content = file.load(key)
            if checksum == cache.checksum(key, content):
                return self._store.rebuild(context, pickle.loads(content))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):
            if cache.may_save() and self._store.check_cachable(compiled):
                file, key = self._entry(signature, compiled.codegen)
                content = _dumps(self._store.reduce(compiled))
                self._store.locator.ensure_cache_path()
                try:
                    file.load(key)
                except Exception:  # saving would stumble over the damaged index too
                    file.flush()
                file.save(key, (cache.checksum(key, content), content))


def use_our_cache(dispatcher: Any, function: Callable[..., Any], sources: str) -> None:
    """Cache what this dispatcher compiles. `sources` is a digest of all the code that it may call.

    Numba's own cache is no substitute, since it would load stale code after a helper has changed.
    """
    has_cache = _NullCache is not object and hasattr(dispatcher, "_cache")
    if has_cache and _CodeStore and _CacheFile and _dumps:
        dispatcher._cache = _KernelCache(function, sources)
        return
    warnings.warn(
        f"fastmesh cannot cache its kernels with Numba {numba.__version__}, so every process will "
        f"compile them; upgrade fastmesh, or install '{_WORKING}'",
        stacklevel=1,  # one place, so that it is shown once
    )
