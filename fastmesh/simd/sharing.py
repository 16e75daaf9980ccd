"""What threads need to work on the same arrays: counters that order their writes, and a wait."""

import ctypes
import os
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.extending import intrinsic

from .access import address_of
from .vector import call


@intrinsic
def publish(typing: Any, counters: Any, position: Any, value: Any) -> Any:
    """A thread that sees this value with `published` also sees all earlier writes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = address_of(context, builder, signature, values)
        builder.store_atomic(values[2], address, "release", counters.dtype.bitwidth // 8)

    return types.void(counters, types.intp, counters.dtype), generate


@intrinsic
def published(typing: Any, counters: Any, position: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = address_of(context, builder, signature, values)
        return builder.load_atomic(address, "acquire", counters.dtype.bitwidth // 8)

    return counters.dtype(counters, types.intp), generate


@intrinsic
def count_up(typing: Any, counters: Any, position: Any) -> Any:
    """Add 1, and give the value before. No two threads get the same."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = address_of(context, builder, signature, values)
        return builder.atomic_rmw("add", address, ir.IntType(64)(1), "monotonic")

    return types.int64(counters, types.intp), generate


@intrinsic
def nap(typing: Any) -> Any:
    """Give up the core for the shortest time that the system offers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        call(builder, "fastmesh_sleep", ir.VoidType(), [ir.IntType(32)(int(os.name != "nt"))])

    return types.void(), generate


_sleep = ctypes.CDLL("kernel32").Sleep if os.name == "nt" else ctypes.CDLL(None).usleep
binding.add_symbol("fastmesh_sleep", ctypes.cast(_sleep, ctypes.c_void_p).value)
