"""The handler, on frames like XLA's."""

import ctypes

import pytest


@pytest.mark.parametrize("fault", [None, "version", "frame", "buffer", "type", "stage", "closed"])
def test_the_handler_checks_what_it_is_given(fault):
    from _fastmesh.xla import abi
    from _fastmesh.xla.handler import Handler

    kept, seen, messages = [], [], []

    def address(thing):
        kept.append(thing)
        return ctypes.addressof(thing)

    def words(*values):
        return address((ctypes.c_int64 * len(values))(*values))

    def made(structure, short=False, **fields):
        return structure(ctypes.sizeof(structure) - 8 * short, **fields)

    def work(place):
        call = ctypes.cast(place, ctypes.POINTER(ctypes.c_int64))
        seen.extend(call[abi.ATTRIBUTE : abi.BUFFERS + 2])
        call[abi.MESSAGE] = 0

    @ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.POINTER(abi.Error))
    def create_error(error):
        messages.append(ctypes.string_at(error[0].message).decode())
        return 77

    def operands(data):
        buffer = address(made(abi.Buffer, fault == "buffer", data=data))
        return made(abi.Operands, count=1, types=words(1 + (fault == "type")), values=words(buffer))

    version = made(abi.Version, major=0, minor=3 + (fault == "version"))
    api = made(abi.Api, version=version, create_error=ctypes.cast(create_error, ctypes.c_void_p))
    frame = made(
        abi.Frame,
        fault == "frame",
        api=address(api),
        stage=abi.EXECUTE + (fault == "stage"),
        arguments=operands(22),
        results=operands(33),
        attributes=made(abi.Attributes, count=1, types=words(4), values=words(words(11, 0))),
    )
    handler = Handler((0, 3), work)
    if fault == "closed":
        handler.close()
    error = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)(handler.address)(address(frame))
    assert (error, seen) == ((77, []) if fault else (0, [11, 22, 33]))
    answer = made(abi.Metadata)
    question = abi.Extension(type=abi.METADATA, metadata=address(answer))
    bare = made(abi.Frame, extension_start=address(question))  # older releases pass no api here
    assert not ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)(handler.address)(address(bare))
    assert (answer.version.major, answer.version.minor) == (0, 3)
    assert len(messages) == bool(fault)
    assert all(("exiting" if fault == "closed" else "differ") in text for text in messages)
