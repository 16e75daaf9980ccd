"""How a primitive of ours runs in a compiled program.

An *operation* is a function of NumPy arrays that can be pickled, and that keeps no argument.
In a program for the CPU it works on XLA's own buffers. `jax.pure_callback` would copy them on
XLA's threads, which is slow, and deadlocks on one core.
"""

import atexit
import ctypes
import hashlib
import math
import pickle
import struct
import threading
import warnings
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.interpreters import mlir

from .. import Array, floats, interrupts
from . import abi
from .abi import ATTRIBUTE, BUFFERS, MESSAGE
from .handler import Handler, Work

HostFunction: TypeAlias = Callable[[Sequence[Array]], Sequence[Array]]

_VERSION = abi.declared_version(jax.ffi.include_dir())
_PREFIX = struct.Struct("16sq")  # of a job's attribute: a hash of its pickle, and the length
_USUAL_MODE = floats.current()
_LONG_CALL = 2**19
"""Numbers in its arguments and results. A mesh with fewer takes well under a second."""
_BALLAST = 2048
"""The length of an unused operand that is given to a long call, so that XLA takes the program as
too large to run on the caller's thread.
"""

_Addresses = ctypes.POINTER(ctypes.c_int64)


@dataclass(frozen=True)
class _HostCall:
    operation: HostFunction
    arguments: int
    buffers: list[tuple[tuple[int, ...], np.dtype[Any]]]
    """The shape and type of each argument, of any unused operand, and then of each result."""

    def run(self, addresses: Sequence[int]) -> None:
        arrays = []
        for address, (shape, dtype) in zip(addresses, self.buffers, strict=True):
            size = math.prod(shape) * dtype.itemsize
            memory: Any = (ctypes.c_char * size).from_address(address) if size else None
            arrays.append(np.ndarray(shape, dtype, memory))
        found = self.operation(arrays[: self.arguments])
        for result, values in zip(arrays[len(arrays) - len(found) :], found, strict=True):
            result[...] = values


_jobs: weakref.WeakValueDictionary[bytes, _HostCall] = weakref.WeakValueDictionary()
_messages: dict[int, Any] = {}  # each thread's last, which XLA copies after Python has returned
_handlers: dict[str, Handler] = {}
_registering = threading.Lock()


def _job_at(attribute: int) -> _HostCall:
    """A program can still be running when JAX has dropped it, and with it the job."""
    key, length = _PREFIX.unpack(ctypes.string_at(attribute, _PREFIX.size))
    return _jobs.get(key) or pickle.loads(ctypes.string_at(attribute + _PREFIX.size, length))


def _work_in_python(address: int) -> None:
    """Tables and factors outlive the call, so they are not made in XLA's floating-point mode."""
    with interrupts.deferred():
        call = ctypes.cast(address, _Addresses)
        theirs = floats.current()
        try:
            floats.adopt(_USUAL_MODE)
            job = _job_at(call[ATTRIBUTE])
            job.run(call[BUFFERS : BUFFERS + len(job.buffers)])
            call[MESSAGE] = 0
        except Exception as error:
            text = f"{type(error).__name__}: {error}".encode(errors="backslashreplace")
            message = _messages[threading.get_ident()] = ctypes.create_string_buffer(text)
            call[MESSAGE] = ctypes.addressof(message)
        finally:
            floats.adopt(theirs)


@atexit.register  # after JAX's own, so that it runs before JAX waits for all that is queued
def _drop_queued_work() -> None:
    try:
        if _handlers:
            jax.effects_barrier()  # programs that print or save are still owed their results
    finally:
        with interrupts.deferred():
            interrupts.exiting.set()
            for cancel in [*interrupts.on_exiting]:
                cancel()
            for handler in _handlers.values():
                handler.close()


def is_known() -> bool:
    """Whether our handler can read the structures of this JAX."""
    return _VERSION in abi.KNOWN


def lower_work(context: Any, operands: Sequence[Any], name: str, work: Work, data: bytes) -> Any:
    """A call of a handler's work, with this attribute."""
    with _registering, interrupts.deferred():
        if name not in _handlers:
            handler = Handler(_VERSION, work)
            capsule = jax.ffi.pycapsule(ctypes.CFUNCTYPE(None)(handler.address))
            jax.ffi.register_ffi_target(name, capsule, platform="cpu")
            _handlers[name] = handler
    return jax.ffi.ffi_lowering(name)(context, *operands, data=data)


def lower(context: Any, *operands: Any, operation: HostFunction) -> Any:
    """For a program on the CPU."""
    if not is_known():
        warnings.warn(
            f"JAX {jax.__version__} has version {'.'.join(map(str, _VERSION)) or '?'} of XLA's "
            "foreign function interface, which this release of fastmesh does not know. It uses "
            "JAX's own callbacks, which are slower and do not survive Ctrl-C; upgrade fastmesh",
            RuntimeWarning,
            stacklevel=2,
        )
        return _lower_callback(context, operands, operation)
    if sum(a.size for a in (*context.avals_in, *context.avals_out)) >= _LONG_CALL:
        return _lower_off_the_main_thread(context, operands, operation)
    return _lower_job(context, operands, operation, len(operands))


def _lower_off_the_main_thread(
    context: Any, operands: Sequence[Any], operation: HostFunction
) -> Any:
    """Have XLA run the program on a thread of its own, while Python waits and can take Ctrl-C.

    It does so only if it counts over 1,000 operations, and it counts none for a handler. So the
    handler gets one more operand, which it never reads, and which takes that many to compute.
    """

    def ballast() -> Any:
        values = jax.lax.optimization_barrier(jax.lax.iota(np.float32, _BALLAST))
        return [values * values]

    spare = jax.core.ShapedArray((_BALLAST,), np.float32)
    making = context.replace(primitive=None, avals_in=(), avals_out=[spare])
    more = mlir.lower_fun(ballast, multiple_results=True)(making)
    calling = context.replace(avals_in=[*context.avals_in, spare])
    return _lower_job(calling, [*operands, *more], operation, len(operands))


def _lower_job(context: Any, operands: Sequence[Any], operation: HostFunction, used: int) -> Any:
    """The operation takes the first so many operands."""
    buffers = [(a.shape, np.dtype(a.dtype)) for a in (*context.avals_in, *context.avals_out)]
    recipe = pickle.dumps(job := _HostCall(operation, used, buffers))
    key = hashlib.blake2b(recipe, digest_size=16).digest()
    context.module_context.add_keepalive(_jobs.setdefault(key, job))
    data = _PREFIX.pack(key, len(recipe)) + recipe
    return lower_work(context, operands, __name__, _work_in_python, data)


def _lower_callback(context: Any, operands: Sequence[Any], operation: HostFunction) -> Any:
    """What `jax.pure_callback` lowers to, without its copies."""

    def call(*arguments: Any) -> Any:
        return tuple(operation(arguments))

    return mlir.emit_python_callback(
        context, call, None, operands, context.avals_in, context.avals_out, has_side_effect=False
    )[0]


def lower_elsewhere(context: Any, *operands: Any, operation: HostFunction) -> Any:
    """For a program on an accelerator, whose arrays must first come to the host."""
    results = [jax.ShapeDtypeStruct(result.shape, result.dtype) for result in context.avals_out]

    def call(*arguments: Any) -> Any:
        return jax.pure_callback(lambda *a: operation([*map(np.asarray, a)]), results, *arguments)

    return mlir.lower_fun(call, multiple_results=True)(context, *operands)
