"""What compiled code needs to work with other threads: atomic counters, waits and closures.

Numba has none of these, so each is an intrinsic that writes its own LLVM instructions. In a kernel,
call them without their first argument, `typing`.
"""

import ctypes
import os
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from _fastmesh import floats
from ..simd.access import address_of
from ..simd.numba_private import call_catching, counts_references
from ..simd.vector import call


@intrinsic
def store_release(typing: Any, counters: Any, position: Any, value: Any) -> Any:
    """Set `counters[position]`. A thread that reads this value with `load_acquire` also sees all
    that the writing thread wrote before it.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = address_of(context, builder, signature, values)
        builder.store_atomic(values[2], address, "release", counters.dtype.bitwidth // 8)

    return types.void(counters, types.intp, counters.dtype), generate


@intrinsic
def load_acquire(typing: Any, counters: Any, position: Any) -> Any:
    """Read `counters[position]` afresh. No later read of memory is moved ahead of it."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = address_of(context, builder, signature, values)
        return builder.load_atomic(address, "acquire", counters.dtype.bitwidth // 8)

    return counters.dtype(counters, types.intp), generate


@intrinsic
def fetch_and_increment(typing: Any, counters: Any, position: Any) -> Any:
    """Add 1 to `counters[position]`, and give the value before, which no two threads can both get.
    It orders memory as `load_acquire` and `store_release` do.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = address_of(context, builder, signature, values)
        return builder.atomic_rmw("add", address, ir.IntType(64)(1), "acq_rel")

    return types.int64(counters, types.intp), generate


@intrinsic
def sleep_briefly(typing: Any) -> Any:
    """Give up the core for the shortest time that the system offers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        call(builder, "fastmesh_sleep", ir.VoidType(), [ir.IntType(32)(int(os.name != "nt"))])

    return types.void(), generate


@intrinsic
def yield_core(typing: Any) -> Any:
    """Let another thread have the core, if one is waiting for it."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        call(builder, "fastmesh_yield", ir.IntType(32), [])

    return types.void(), generate


def _with_mode(name: str) -> Any:
    @intrinsic
    def access(typing: Any, words: Any, position: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
            call(builder, name, ir.IntType(32), [address_of(context, builder, signature, values)])

        return types.void(words, types.intp), generate

    return access


save_mode = _with_mode("fastmesh_fegetenv")
"""Write the thread's floating-point mode to 16 words of an array, from this position on."""

adopt_mode = _with_mode("fastmesh_fesetenv")
"""Take on the mode that `save_mode` wrote there."""


_WORD = ir.IntType(64)
_TASK = ir.FunctionType(ir.IntType(32), [_WORD, _WORD])


@intrinsic
def closure(typing: Any, task: Any, given: Any) -> Any:
    """Two addresses, by which any thread can run the helper `task(given, part)`.

    They hold until the function that took them returns. That must be an `inline` helper with
    `given` as an argument, or Numba would free the arrays of `given` first (see `views`).
    """
    inner = task.get_call_type(typing, (given, types.intp), {})

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if counts_references(context):
            raise TypeError("a closure must be taken in a helper that counts no references")
        data = cgutils.alloca_once_value(builder, values[1])
        function = ir.Function(builder.module, _TASK, builder.module.get_unique_name("task"))
        function.linkage = "internal"
        body = ir.IRBuilder(function.append_basic_block())
        arguments = body.load(body.inttoptr(function.args[0], data.type)), function.args[1]
        raised = call_catching(context, body, task, inner, arguments)
        body.ret(body.zext(raised, _TASK.return_type))
        addresses = [builder.ptrtoint(pointer, _WORD) for pointer in (function, data)]
        return context.make_tuple(builder, signature.return_type, addresses)

    return types.UniTuple(types.int64, 2)(task, given), generate


@intrinsic
def run_closure(typing: Any, code: Any, data: Any, part: Any) -> Any:
    """Run one part of a task from the two addresses of `closure`, and tell whether it raised no
    exception.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        failed = builder.call(builder.inttoptr(values[0], _TASK.as_pointer()), values[1:])
        return cgutils.is_null(builder, failed)

    return types.boolean(types.int64, types.int64, types.int64), generate


@intrinsic
def call_address(typing: Any, address: Any, words: Any) -> Any:
    """Call the C function at this address with a tuple of integers and pointers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [_WORD] * len(words))
        function = builder.inttoptr(values[0], kind.as_pointer())
        builder.call(function, cgutils.unpack_tuple(builder, values[1]))

    return types.void(types.int64, words), generate


def _link_system_calls() -> None:
    """Give the system's functions names that are the same on all platforms, for LLVM to link."""
    system = ctypes.CDLL("kernel32" if os.name == "nt" else None)
    names = ("Sleep", "SwitchToThread") if os.name == "nt" else ("usleep", "sched_yield")
    found = {"sleep": getattr(system, names[0]), "yield": getattr(system, names[1])}
    for name, function in (found | {"fegetenv": floats.GET, "fesetenv": floats.SET}).items():
        binding.add_symbol(f"fastmesh_{name}", ctypes.cast(function, ctypes.c_void_p).value)


_link_system_calls()
