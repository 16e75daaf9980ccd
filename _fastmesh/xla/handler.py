"""The function that XLA calls, in machine code, so that it can decide whether Python may run.

It checks XLA's structures, and passes the *work* one array of addresses: a message, the call's one
attribute, and the data of each argument and result. The work sets the message to 0 if it
succeeds. Until then the message is an error, so work that is cut short never counts as done.

Work in Python has two dangers. The main thread runs signal handlers, whose exceptions cannot
pass through XLA, so its calls go to a helper thread, and Ctrl-C waits until XLA has returned.
And a thread that enters Python after the interpreter has ended hangs or crashes, so a handler
can be closed.
"""

import ctypes
import os
import threading
import time
from typing import Any

from llvmlite import binding, ir

from ..interrupts import EXITING
from . import abi
from .abi import ATTRIBUTE, BUFFERS, MESSAGE

_WORD, _BYTE = ir.IntType(64), ir.IntType(8)
_NO_THREAD = "no thread could be started for this work of fastmesh or fdfd"
_MISMATCH = "XLA passed fastmesh or fdfd structures that differ from its own header; reinstall jax"


class _State(ctypes.Structure):
    """`request` and `reply` are locks that are released to wake the helper and the main thread."""

    _fields_ = [
        (name, ctypes.c_int64)
        for name in ("closed", "active", "main_thread", "has_helper", "request", "reply", "call")
    ]


def _address(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


class _Builder(ir.IRBuilder):
    """Writes a function from one word to one word. Addresses are words too."""

    def __init__(self, module: Any, name: str) -> None:
        function = ir.Function(module, ir.FunctionType(_WORD, [_WORD]), name)
        super().__init__(function.append_basic_block())
        self.argument = function.args[0]
        self.state = self.ptrtoint(module.globals["state"], _WORD)

    def place(self, address: Any, structure: Any, path: str) -> Any:
        offset, size = abi.locate(structure, path)
        return self.inttoptr(self.add(address, _WORD(offset)), ir.IntType(8 * size).as_pointer())

    def get(self, address: Any, structure: Any, path: str) -> Any:
        return self.zext(self.load(self.place(address, structure, path)), _WORD)

    def put(self, address: Any, structure: Any, path: str, value: Any) -> None:
        place = self.place(address, structure, path)
        self.store(place.type.pointee(value) if isinstance(value, int) else value, place)

    def own(self, name: str) -> Any:
        return self.place(self.state, _State, name)

    def item(self, address: Any, index: Any, kind: Any = _WORD) -> Any:
        return self.gep(self.inttoptr(address, kind.as_pointer()), [index])

    def test(self, left: Any, relation: str, right: Any) -> Any:
        return self.if_then(self.icmp_unsigned(relation, left, left.type(right)))

    def run(self, function: Any, *arguments: Any, result: Any = _WORD) -> Any:
        """Call a C function by its address, or one of Python's by its name."""
        if isinstance(function, str):
            function = _WORD(_address(getattr(ctypes.pythonapi, function)))
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        return self.call(self.inttoptr(function, kind.as_pointer()), arguments)

    def wait_for(self, lock: str) -> None:
        self.run("PyThread_acquire_lock", self.load(self.own(lock)), ir.IntType(32)(1))

    def wake(self, lock: str) -> None:
        self.run("PyThread_release_lock", self.load(self.own(lock)))

    def text(self, message: str) -> Any:
        value = ir.ArrayType(_BYTE, len(message) + 1)(bytearray(f"{message}\0".encode()))
        variable = ir.GlobalVariable(self.module, value.type, self.module.get_unique_name("text"))
        variable.initializer = value
        return self.ptrtoint(variable, _WORD)

    def fail(self, message: Any) -> None:
        """Return one of XLA's errors. The argument must be a frame."""
        error = self.ptrtoint(self.alloca(_WORD, ctypes.sizeof(abi.Error) // 8), _WORD)
        values = ctypes.sizeof(abi.Error), 0, message, abi.INVALID_ARGUMENT
        for (name, _), value in zip(abi.Error._fields_, values, strict=True):
            self.put(error, abi.Error, name, value)
        api = self.get(self.argument, abi.Frame, "api")
        self.ret(self.run(self.get(api, abi.Api, "create_error"), error))

    def require(self, left: Any, relation: str, right: int) -> None:
        with self.if_then(self.not_(self.icmp_unsigned(relation, left, left.type(right)))):
            self.fail(self.text(_MISMATCH))


def _write_helper(module: Any, work: int) -> Any:
    code = _Builder(module, "helper")
    code.branch(loop := code.append_basic_block())
    code.position_at_end(loop)
    code.wait_for("request")
    code.run(_WORD(work), code.load(code.own("call")))
    code.wake("reply")
    code.branch(loop)
    return code.function


def _write_preamble(code: _Builder, version: tuple[int, ...]) -> None:
    """Check the frame, and answer all that is not a call."""
    frame, numbers = code.argument, dict(zip(("major", "minor"), version, strict=True))
    code.require(code.get(frame, abi.Frame, "struct_size"), ">=", ctypes.sizeof(abi.Frame))
    for name, number in numbers.items():
        api = code.get(frame, abi.Frame, "api")
        code.require(code.get(api, abi.Api, f"version.{name}"), "==", number)
    extension = code.get(frame, abi.Frame, "extension_start")
    with (
        code.test(extension, "!=", 0),
        code.test(code.get(extension, abi.Extension, "type"), "==", abi.METADATA),
    ):
        metadata = code.get(extension, abi.Extension, "metadata")
        size = sum(abi.locate(abi.Metadata, "traits"))
        code.require(code.get(metadata, abi.Metadata, "struct_size"), ">=", size)
        for name, value in {"struct_size": ctypes.sizeof(abi.Version), **numbers}.items():
            code.put(metadata, abi.Metadata, f"version.{name}", value)
        for name in ("version.extension_start", "traits"):
            code.put(metadata, abi.Metadata, name, 0)
        code.ret(_WORD(0))
    code.require(code.get(frame, abi.Frame, "stage"), "==", abi.EXECUTE)


def _write_addresses(code: _Builder) -> Any:
    """The array that the work gets."""
    frame, sides = code.argument, ("arguments", "results")

    def entry(group: str, index: Any, kind: int) -> Any:
        kinds, values = (code.get(frame, abi.Frame, f"{group}.{n}") for n in ("types", "values"))
        code.require(code.load(code.item(kinds, index, ir.IntType(32))), "==", kind)
        return code.load(code.item(values, index))

    counts = [code.get(frame, abi.Frame, f"{side}.count") for side in sides]
    call = code.alloca(_WORD, code.add(code.add(*counts), _WORD(BUFFERS)))
    code.store(code.text(EXITING), code.gep(call, [_WORD(MESSAGE)]))
    code.require(code.get(frame, abi.Frame, "attributes.count"), "==", 1)
    attribute = code.get(entry("attributes", _WORD(0), abi.STRING), abi.Span, "start")
    code.store(attribute, code.gep(call, [_WORD(ATTRIBUTE)]))
    first = _WORD(BUFFERS)
    for side, count in zip(sides, counts, strict=True):
        code.require(count, ">", 0)
        before, loop, after = code.block, code.append_basic_block(), code.append_basic_block()
        code.branch(loop)
        code.position_at_end(loop)
        index = code.phi(_WORD)
        buffer = entry(side, index, abi.BUFFER)
        code.require(code.get(buffer, abi.Buffer, "struct_size"), ">=", ctypes.sizeof(abi.Buffer))
        code.store(code.get(buffer, abi.Buffer, "data"), code.gep(call, [code.add(first, index)]))
        index.add_incoming(_WORD(0), before)
        index.add_incoming(following := code.add(index, _WORD(1)), code.block)
        code.cbranch(code.icmp_unsigned("<", following, count), loop, after)
        code.position_at_end(after)
        first = code.add(first, count)
    return code.ptrtoint(call, _WORD)


def _write_handler(module: Any, version: tuple[int, ...], work: int, in_python: bool) -> None:
    helper, code = _write_helper(module, work), _Builder(module, "handler")
    _write_preamble(code, version)
    call, long = _write_addresses(code), ir.IntType(8 * ctypes.sizeof(ctypes.c_ulong))
    thread = code.zext(code.run("PyThread_get_thread_ident", result=long), _WORD)
    is_main = code.icmp_unsigned("==", thread, code.load(code.own("main_thread")))
    hands_over = code.and_(is_main, is_main.type(in_python))
    with code.if_then(hands_over), code.test(code.load(code.own("has_helper")), "==", 0):
        started = code.run("PyThread_start_new_thread", helper, _WORD(0), result=long)
        with code.test(started, "==", -1):
            code.fail(code.text(_NO_THREAD))
        code.store(_WORD(1), code.own("has_helper"))

    code.atomic_rmw("add", code.own("active"), _WORD(1), "seq_cst")
    with (
        code.test(code.load_atomic(code.own("closed"), "seq_cst", 8), "==", 0),
        code.if_else(hands_over) as (elsewhere, here),
    ):
        with elsewhere:
            code.store(call, code.own("call"))
            code.wake("request")
            code.wait_for("reply")
        with here:
            code.run(_WORD(work), call)
    code.atomic_rmw("sub", code.own("active"), _WORD(1), "seq_cst")
    message = code.load(code.item(call, _WORD(MESSAGE)))
    with code.test(message, "!=", 0):
        code.fail(message)
    code.ret(_WORD(0))


def _held_lock() -> int:
    allocate = ctypes.PYFUNCTYPE(ctypes.c_void_p)(("PyThread_allocate_lock", ctypes.pythonapi))
    ctypes.pythonapi.PyThread_acquire_lock(ctypes.c_void_p(lock := allocate()), 0)
    return int(lock)


class Handler:
    """Runs the C function at `work`, for a version in `abi.KNOWN`. Its code is never freed."""

    def __init__(self, version: tuple[int, ...], work: int, in_python: bool) -> None:
        module, words = ir.Module(), ir.ArrayType(_WORD, len(_State._fields_))
        ir.GlobalVariable(module, words, "state").initializer = words(None)
        _write_handler(module, version, work, in_python)
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(
            jit=True
        )
        engine = binding.create_mcjit_compiler(binding.parse_assembly(str(module)), machine)
        engine.finalize_object()
        self.address: int = engine.get_function_address("handler")
        self._state = _State.from_address(engine.get_global_value_address("state"))
        engine.detach()
        self._start_afresh()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._start_afresh)

    def _start_afresh(self) -> None:
        state = self._state
        state.active, state.has_helper, state.main_thread = 0, 0, threading.main_thread().ident
        state.request, state.reply = _held_lock(), _held_lock()

    def close(self) -> None:
        """Refuse further calls, and wait for those under way."""
        self._state.closed = 1
        while True:
            time.sleep(1e-4)  # which also makes that store visible before this load
            if not self._state.active:
                return
