"""What a kernel needs to run Python's signal handlers: its thread, a clock, and the handlers."""

import ctypes
import os
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..simd.access import address_of
from ..simd.vector import call

_LONG = ir.IntType(8 * ctypes.sizeof(ctypes.c_long))
_INT = ir.IntType(32)
_WORD = ir.IntType(64)
_TIME_UTC = 1  # the one clock that C11 promises


@intrinsic
def thread_ident(typing: Any) -> Any:
    """The bits of `threading.get_ident`, as a signed number."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.sext(call(builder, "PyThread_get_thread_ident", _LONG, []), _WORD)

    return types.int64(), generate


@intrinsic
def nanoseconds(typing: Any) -> Any:
    """The time of day. It jumps when the system's clock is set."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        timespec = cgutils.alloca_once(builder, ir.LiteralStructType([_WORD, _LONG]))
        call(builder, "fastmesh_timespec_get", _INT, [timespec, _INT(_TIME_UTC)])
        seconds, rest = cgutils.unpack_tuple(builder, builder.load(timespec), 2)
        return builder.add(builder.mul(seconds, _WORD(10**9)), builder.zext(rest, _WORD))

    return types.int64(), generate


@intrinsic
def run_signal_handlers(typing: Any, words: Any, position: Any) -> Any:
    """Take the GIL, and run the handlers of any signals that have arrived.

    If one raises, the three words from `position` on get the type, the value and the traceback of
    its exception, for `PyErr_Restore`. Otherwise they get zeros.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        python = context.get_python_api(builder)
        first = builder.bitcast(
            address_of(context, builder, signature, values), python.pyobj.as_pointer()
        )
        gil = python.gil_ensure()
        call(builder, "PyErr_CheckSignals", _INT, [])
        python.err_fetch(*(builder.gep(first, [_INT(index)]) for index in range(3)))
        python.gil_release(gil)

    return types.void(words, types.intp), generate


if os.name == "nt":
    _clock = ctypes.CDLL("ucrtbase")["_timespec64_get"]
else:
    _clock = ctypes.CDLL(None)["timespec_get"]
binding.add_symbol("fastmesh_timespec_get", ctypes.cast(_clock, ctypes.c_void_p).value)
