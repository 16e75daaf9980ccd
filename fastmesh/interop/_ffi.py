"""Running NumPy code inside a program of JAX, through XLA's foreign function interface.

`jax.pure_callback` copies each argument on XLA's own threads, which is slow, and deadlocks on one
core. This handler reads XLA's buffers in place. The structures are those of `xla/ffi/api/c_api.h`,
read as 8-byte words. `fastmesh` and `fdfd` have the same copy of this file.
"""

import ctypes
import functools
import hashlib
import math
import pickle
import weakref
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.interpreters import mlir

from .._checks import Array

Job: TypeAlias = Callable[[Sequence[Array]], Sequence[Array]]

_EXTENSION, _API, _STAGE, _ARGUMENTS, _RESULTS, _ATTRIBUTES = 1, 2, 4, 7, 12, 20  # in a frame
_EXECUTE, _METADATA, _CREATE_ERROR, _INVALID, _LOW = 3, 1, 6, 3, 2**32 - 1
_TYPES = {11: "f4", 12: "f8", 15: "c8", 18: "c16"}
_Handler = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)
_KEY_BYTES = 16

_jobs: weakref.WeakValueDictionary[bytes, Job] = weakref.WeakValueDictionary()


def _words(address: int, count: int) -> Any:
    return (ctypes.c_int64 * count).from_address(address)


def _buffers(count: int, table: int) -> list[Array]:
    arrays = []
    for address in _words(table, count):
        _, _, code, data, rank, sides = _words(address, 6)
        shape, kind = _words(sides, rank)[:], np.dtype(_TYPES[code & _LOW])
        size = math.prod(shape) * kind.itemsize
        memory: Any = (ctypes.c_char * size).from_address(data) if size else None
        arrays.append(np.ndarray(shape, kind, memory))
    return arrays


def _execute(frame: Any) -> None:
    start, size = _words(_words(frame[_ATTRIBUTES], 1)[0], 2)
    # A program can still be running when JAX has dropped it, and with it the job.
    job = _jobs.get(ctypes.string_at(start, _KEY_BYTES)) or pickle.loads(
        ctypes.string_at(start + _KEY_BYTES, size - _KEY_BYTES)
    )
    arguments, results = (_buffers(frame[at], frame[at + 2]) for at in (_ARGUMENTS, _RESULTS))
    for result, values in zip(results, job(arguments), strict=True):
        result[...] = values


@_Handler
def _handle(address: int) -> Any:
    frame = _words(address, _ATTRIBUTES + 1)
    try:
        if frame[_EXTENSION] and _words(frame[_EXTENSION], 2)[1] & _LOW == _METADATA:
            _words(_words(frame[_EXTENSION], 4)[3], 5)[3:] = 1 << 32, 0  # version 0.1, no traits
        elif frame[_STAGE] & _LOW == _EXECUTE:
            _execute(frame)
    except BaseException as error:  # ctypes would only print it, and leave the results unset
        message = ctypes.create_string_buffer(f"{type(error).__name__}: {error}".encode())
        details = (ctypes.c_int64 * 4)(28, 0, ctypes.addressof(message), _INVALID)
        return _Handler(_words(frame[_API], _CREATE_ERROR + 1)[-1])(ctypes.addressof(details))
    return None


@functools.cache
def _target(address: int, name: str) -> str:
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(_Handler(address)), platform="cpu")
    return name


def lower_native(
    context: Any, operands: Sequence[Any], address: int, name: str, data: bytes
) -> Any:
    """A call of the C handler at `address`, with `data` as its one attribute."""
    target = _target(address, f"{__package__}.{name}")
    return jax.ffi.ffi_lowering(target)(context, *operands, data=data)


def lower(context: Any, *operands: Any, operation: Job) -> Any:
    """A call of `operation`, which can be pickled. It must not keep its arguments."""
    recipe = pickle.dumps(operation)
    key = hashlib.sha256(recipe).digest()[:_KEY_BYTES]
    context.module_context.add_keepalive(_jobs.setdefault(key, operation))
    address = ctypes.cast(_handle, ctypes.c_void_p).value or 0
    return lower_native(context, operands, address, "python", key + recipe)


def lower_elsewhere(context: Any, *operands: Any, operation: Job) -> Any:
    """For a program on an accelerator, whose arrays must first come to the host."""
    results = [jax.ShapeDtypeStruct(result.shape, result.dtype) for result in context.avals_out]

    def call(*arguments: Any) -> Any:
        return jax.pure_callback(lambda *a: operation([*map(np.asarray, a)]), results, *arguments)

    return mlir.lower_fun(call, multiple_results=True)(context, *operands)


def run_now(*arguments: Any, operation: Job) -> list[Any]:
    """Outside `jit`. This compiles nothing."""
    return [jax.device_put(result) for result in operation([*map(np.asarray, arguments)])]
