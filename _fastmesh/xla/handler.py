"""The function that XLA calls, in machine code, so that it can decide whether Python may run.

It checks XLA's structures, and passes the *work* one array of addresses: a message, the call's one
attribute, and the data of each argument and result. The work sets the message to 0 if it
succeeds. Until then the message is an error, so work that is cut short never counts as done.

Work in Python has two dangers. A signal's exception, such as `KeyboardInterrupt`, cannot pass
through XLA. So it is caught here, the work is finished, and Python raises it once it has control
again. And a thread that enters Python after the interpreter has ended hangs or crashes, so a
handler can be closed.
"""

import ctypes
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

from llvmlite import binding, ir

from ..interrupts import EXITING
from . import abi
from .abi import ATTRIBUTE, BUFFERS, MESSAGE

Work: TypeAlias = int | Callable[[int], None]
"""A C function's address, or a function of Python. Either takes the address of the array."""

_WORD = ir.IntType(64)
_INT = ir.IntType(32)
_BYTE = ir.IntType(8)
_MOST_TRIES = 16
"""How often work in Python is started again, after a signal's handler has cut it short."""

_CUT_SHORT = "this work of fastmesh or fdfd was interrupted again and again"
_MISMATCH = "XLA passed fastmesh or fdfd structures that differ from its own header; reinstall jax"

_EXCEPTION = "kind", "value", "traceback"
_State = abi.structure("State", **dict.fromkeys(("closed", "active", *_EXCEPTION), ctypes.c_int64))


class _WordBuilder(ir.IRBuilder):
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
        right = left.type(right) if isinstance(right, int) else right
        return self.if_then(self.icmp_unsigned(relation, left, right))

    @contextmanager
    def repeat(self, count: Any) -> Iterator[Any]:
        """A loop, which gives its index."""
        before = self.block
        loop = self.append_basic_block()
        after = self.append_basic_block()
        self.cbranch(self.icmp_signed(">", count, _WORD(0)), loop, after)
        self.position_at_end(loop)
        yield (index := self.phi(_WORD))
        index.add_incoming(_WORD(0), before)
        index.add_incoming(following := self.add(index, _WORD(1)), self.block)
        self.cbranch(self.icmp_signed("<", following, count), loop, after)
        self.position_at_end(after)

    def run(self, function: Any, *arguments: Any, result: Any = _WORD) -> Any:
        """Call a C function by its address, or one of Python's by its name."""
        if isinstance(function, str):
            function = _WORD(
                ctypes.cast(getattr(ctypes.pythonapi, function), ctypes.c_void_p).value
            )
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        return self.call(self.inttoptr(function, kind.as_pointer()), arguments)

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


def _write_raising(module: Any) -> Any:
    """A pending call of Python's, which raises the exception that was caught."""
    code = _WordBuilder(module, "raise")
    code.run("PyErr_Restore", *(code.load(code.own(name)) for name in _EXCEPTION))
    code.store(_WORD(0), code.own("kind"))
    code.ret(_WORD(-1))
    return code.function


def _write_call_of_python(code: _WordBuilder, work: Callable[[int], None], call: Any) -> None:
    """The exception waits until the last try is over, and only the first one counts."""
    message = code.item(call, _WORD(MESSAGE))
    code.store(unfinished := code.text(_CUT_SHORT), message)
    lock = code.run("PyGILState_Ensure", result=_INT)
    argument = code.run("PyLong_FromVoidPtr", call)
    caught = code.alloca(_WORD, len(_EXCEPTION))
    places = [code.gep(caught, [_WORD(index)]) for index in range(len(_EXCEPTION))]
    code.store(_WORD(0), places[0])
    with code.repeat(_WORD(_MOST_TRIES)), code.test(code.load(message), "==", unfinished):
        result = code.run("PyObject_CallOneArg", _WORD(id(work)), argument)
        code.run("Py_DecRef", result)
        with code.test(result, "==", 0), code.test(code.load(places[0]), "==", 0):
            code.run("PyErr_Fetch", *places)
        code.run("PyErr_Clear")
    with code.test(code.load(places[0]), "!=", 0), code.test(code.load(code.own("kind")), "==", 0):
        for place, name in zip(places, _EXCEPTION, strict=True):
            code.store(code.load(place), code.own(name))
        code.run("Py_AddPendingCall", _write_raising(code.module), _WORD(0))
    code.run("Py_DecRef", argument)
    code.run("PyGILState_Release", lock)


def _write_preamble(code: _WordBuilder, version: tuple[int, ...]) -> None:
    """Answer the question for our version, and check the frame of a call.

    With that question, older releases pass no `api` with which to make an error. XLA refuses a
    handler that leaves it unanswered.
    """
    frame = code.argument
    numbers = dict(zip(("major", "minor"), version, strict=True))
    extension = code.get(frame, abi.Frame, "extension_start")
    with (
        code.test(extension, "!=", 0),
        code.test(code.get(extension, abi.Extension, "type"), "==", abi.METADATA),
    ):
        metadata = code.get(extension, abi.Extension, "metadata")
        answers = {"struct_size": ctypes.sizeof(abi.Version), "extension_start": 0, **numbers}
        size = sum(abi.locate(abi.Metadata, "traits"))
        with code.test(code.get(metadata, abi.Metadata, "struct_size"), ">=", size):
            for name, value in answers.items():
                code.put(metadata, abi.Metadata, f"version.{name}", value)
            code.put(metadata, abi.Metadata, "traits", 0)
        code.ret(_WORD(0))
    code.require(code.get(frame, abi.Frame, "struct_size"), ">=", ctypes.sizeof(abi.Frame))
    api = code.get(frame, abi.Frame, "api")
    for name, number in numbers.items():
        code.require(code.get(api, abi.Api, f"version.{name}"), "==", number)
    code.require(code.get(frame, abi.Frame, "stage"), "==", abi.EXECUTE)


def _write_addresses(code: _WordBuilder) -> Any:
    """The array that the work gets."""
    frame = code.argument
    sides = "arguments", "results"

    def entry(group: str, index: Any, kind: int) -> Any:
        kinds, values = (code.get(frame, abi.Frame, f"{group}.{n}") for n in ("types", "values"))
        code.require(code.load(code.item(kinds, index, _INT)), "==", kind)
        return code.load(code.item(values, index))

    counts = [code.get(frame, abi.Frame, f"{side}.count") for side in sides]
    call = code.alloca(_WORD, code.add(code.add(*counts), _WORD(BUFFERS)))
    code.store(code.text(EXITING), code.gep(call, [_WORD(MESSAGE)]))
    code.require(code.get(frame, abi.Frame, "attributes.count"), "==", 1)
    attribute = code.get(entry("attributes", _WORD(0), abi.STRING), abi.Span, "start")
    code.store(attribute, code.gep(call, [_WORD(ATTRIBUTE)]))
    first = _WORD(BUFFERS)
    for side, count in zip(sides, counts, strict=True):
        with code.repeat(count) as index:
            buffer = entry(side, index, abi.BUFFER)
            place = code.gep(call, [code.add(first, index)])
            code.require(
                code.get(buffer, abi.Buffer, "struct_size"), ">=", ctypes.sizeof(abi.Buffer)
            )
            code.store(code.get(buffer, abi.Buffer, "data"), place)
        first = code.add(first, count)
    return code.ptrtoint(call, _WORD)


def _write_handler(module: Any, version: tuple[int, ...], work: Work) -> None:
    """Write the function that XLA calls. It runs `work` unless the handler is closed, and passes on
    any error's message.
    """
    code = _WordBuilder(module, "handler")
    _write_preamble(code, version)
    call = _write_addresses(code)
    code.atomic_rmw("add", code.own("active"), _WORD(1), "seq_cst")
    with code.test(code.load_atomic(code.own("closed"), "seq_cst", 8), "==", 0):
        if callable(work):
            _write_call_of_python(code, work, call)
        else:
            code.run(_WORD(work), call)
    code.atomic_rmw("sub", code.own("active"), _WORD(1), "seq_cst")
    message = code.load(code.item(call, _WORD(MESSAGE)))
    with code.test(message, "!=", 0):
        code.fail(message)
    code.ret(_WORD(0))


class Handler:
    """For a version in `abi.KNOWN`. Its code is never freed."""

    def __init__(self, version: tuple[int, ...], work: Work) -> None:
        self._work = work
        module = ir.Module()
        words = ir.ArrayType(_WORD, len(_State._fields_))
        ir.GlobalVariable(module, words, "state").initializer = words(None)
        _write_handler(module, version, work)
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
        if hasattr(os, "register_at_fork"):  # a child has none of the calls under way
            os.register_at_fork(after_in_child=lambda: setattr(self._state, "active", 0))

    def close(self) -> None:
        """Refuse further calls, and wait for those under way."""
        self._state.closed = 1
        while True:
            time.sleep(1e-4)  # which also makes that store visible before this load
            if not self._state.active:
                return
