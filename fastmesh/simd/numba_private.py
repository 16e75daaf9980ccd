"""All uses of the parts of Numba and llvmlite that they do not document, and so may change.

| Use | If a new release lacks what it needs |
| --- | --- |
| compiling helpers only as far as their callers need | the first use of a kernel takes longer |
| compiling once for types that differ only in being constant | the same |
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
from numba import types
from numba.extending import register_jitable

from .cache import CacheEntry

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
_compiler_lock = _required("numba.core.compiler_lock:global_compiler_lock")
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
    every caller. A helper that Python never calls needs neither, and leaving them out takes almost
    half off the first use of a kernel.
    """
    library: Any = _optional("numba.core.codegen:JITCodeLibrary")
    compiler: Any = _optional("numba.core.compiler:Compiler")
    replaced = "_optimize_functions", "finalize", "_get_module_for_linking"
    used = {"_linking_libraries", "_final_module", "_shared_module"}
    if compiler is None or not all(hasattr(library, name) for name in replaced):
        return {"no_cpython_wrapper": True}
    if not any(used <= {*base.__init__.__code__.co_names} for base in library.__mro__[:-1]):
        return {"no_cpython_wrapper": True}

    class ForLinking(library):
        _shared_module: Any

        def _optimize_functions(self, module: Any) -> None:
            module.data_layout = str(self._codegen.target_data)

        def finalize(self) -> None:
            """The kernel that links this optimizes all of it at once."""
            self._finalized = True

        def _get_module_for_linking(self) -> Any:
            """This helper with all that it calls. Numba would copy them at each level of calls."""
            if self._shared_module is None:
                module = self._final_module.clone()
                found = [self]
                for helper in found:  # which grows
                    callees = helper._linking_libraries if isinstance(helper, ForLinking) else ()
                    found += [callee for callee in dict.fromkeys(callees) if callee not in found]
                # LLVM takes from Numba's own libraries only what is called so far, so they go last.
                for callee in sorted(found[1:], key=lambda x: not isinstance(x, ForLinking)):
                    is_ours = isinstance(callee, ForLinking)
                    own = callee._final_module if is_ours else callee._get_module_for_linking()
                    module.link_in(own, preserve=True)
                for function in module.functions:
                    if not function.is_declaration and function.linkage.name == "external":
                        function.linkage = "linkonce_odr"  # several helpers may bring it along
                self._shared_module = module
            return self._shared_module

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


def _mapped(kind: Any, change: Callable[[Any], Any]) -> Any:
    """A Numba type, with `change` applied to it or to all the members of its tuples."""
    if not isinstance(kind, types.BaseTuple):
        return change(kind)
    members = [_mapped(member, change) for member in kind]
    return types.BaseTuple.from_types(members, getattr(kind, "instance_class", None))


def _ignore_literals(dispatcher: Any) -> None:
    """Numba would compile a function again for each constant that it is called with.

    That gains nothing, since LLVM puts the constants in when it inlines the function.
    """
    if template := getattr(dispatcher, "get_call_template", None):
        dispatcher.get_call_template = lambda arguments, keywords: template(
            [_mapped(argument, types.unliteral) for argument in arguments], keywords
        )


def _as_writable(kind: Any) -> Any:
    return kind.copy(readonly=False) if isinstance(kind, types.Array) else kind


def ignore_read_only(dispatcher: Any, ignore: bool = True) -> None:
    """Have calls from Python share one machine code for all mixes of read-only and writable arrays.

    Numba would compile a kernel again for each. It then no longer notices a write to a read-only
    array, so this is only for kernels whose callers are ours.
    """
    vars(dispatcher).pop("_compile_for_args", None)
    needed = "_compile_for_args", "_insert", "typeof_pyval"
    if not ignore or not all(hasattr(dispatcher, name) for name in needed):
        return

    def compile_for(*arguments: Any) -> Any:
        given = tuple(map(dispatcher.typeof_pyval, arguments))
        writable = tuple(_mapped(kind, _as_writable) for kind in given)
        entry_point = dispatcher.compile(writable)
        with _compiler_lock:
            # Numba refuses a call that matches two entries, and two threads may both get here.
            if given != writable and given not in known:
                known.add(given)
                dispatcher._insert([kind._code for kind in given], entry_point, False)
        return entry_point

    known: set[tuple[Any, ...]] = set()
    dispatcher._compile_for_args = compile_for


def njit(
    function: Callable[..., Any], *, counts_references: bool, is_helper: bool, **options: Any
) -> Any:
    """`numba.njit`. A function that counts no references can neither allocate nor free an array,
    and one that `is_helper` cannot be called from Python."""
    if is_helper:
        options |= _HELPER_OPTIONS
    dispatcher = numba.njit(_nrt=counts_references, no_cfunc_wrapper=True, **options)(function)
    _ignore_literals(dispatcher)
    return dispatcher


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
_reduce = _optional("numba.core.compiler:CompileResult._reduce")
_rebuild = _optional("numba.core.compiler:CompileResult._rebuild")
_dumps = _optional("numba.core.serialize:dumps")


class _KernelCache(_NullCache):
    """Takes the place of a dispatcher's cache. It turns machine code into bytes and back."""

    def __init__(self, function: Callable[..., Any], sources: str) -> None:
        self.name = f"{function.__module__}.{function.__name__}"
        self.sources = sources

    def _entry(self, signature: Any, codegen: Any) -> CacheEntry:
        return CacheEntry(self.name, self.sources, codegen.magic_tuple(), argument_types(signature))

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        numba.config.reload_config()  # as the compiler will
        with contextlib.suppress(Exception):
            if content := self._entry(signature, context.codegen()).read():
                return _rebuild(context, *pickle.loads(content))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):
            if not compiled.library.has_dynamic_globals:  # which are addresses in this process
                self._entry(signature, compiled.codegen).write(_dumps(_reduce(compiled)))


def use_our_cache(dispatcher: Any, function: Callable[..., Any], sources: str) -> None:
    """Cache what this dispatcher compiles. `sources` is a digest of all the code that it may call.

    Numba's own cache is no substitute, since it would load stale code after a helper has changed.
    """
    has_cache = _NullCache is not object and hasattr(dispatcher, "_cache")
    if has_cache and _reduce and _rebuild and _dumps:
        dispatcher._cache = _KernelCache(function, sources)
        return
    warnings.warn(
        f"fastmesh cannot cache its kernels with Numba {numba.__version__}, so every process will "
        f"compile them; upgrade fastmesh, or install '{_WORKING}'",
        stacklevel=1,  # one place, so that it is shown once
    )
