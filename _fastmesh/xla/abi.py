"""The structures of `xla/ffi/api/c_api.h` that a handler reads, and the versions that have them."""

import ctypes
import re
from ctypes import c_int32, c_int64, c_size_t, c_void_p
from pathlib import Path
from typing import Any

KNOWN = [(0, minor) for minor in range(1, 6)]
"""Before adding a version, compare its header with the structures below."""

METADATA = 1  # a type of extension
EXECUTE = 3  # a stage of a call
BUFFER = 1  # a type of operand
STRING = 4  # a type of attribute
INVALID_ARGUMENT = 3

MESSAGE, ATTRIBUTE, BUFFERS = range(3)
"""Places in the array of addresses that our handler passes on."""


def structure(name: str, **fields: Any) -> Any:
    return type(name, (ctypes.Structure,), {"_fields_": [*fields.items()]})


_HEAD = {"struct_size": c_size_t, "extension_start": c_void_p}

Version = structure("Version", **_HEAD, major=c_int32, minor=c_int32)
Api = structure("Api", **_HEAD, version=Version, internal_api=c_void_p, create_error=c_void_p)
Error = structure("Error", **_HEAD, message=c_void_p, code=c_int32)
Metadata = structure("Metadata", struct_size=c_size_t, version=Version, traits=c_int32)
Extension = structure(
    "Extension", struct_size=c_size_t, type=c_int32, next=c_void_p, metadata=c_void_p
)
Buffer = structure("Buffer", **_HEAD, dtype=c_int32, data=c_void_p, rank=c_int64, dims=c_void_p)
Span = structure("Span", start=c_void_p, length=c_size_t)
Operands = structure("Operands", **_HEAD, count=c_int64, types=c_void_p, values=c_void_p)
Attributes = structure(
    "Attributes", **_HEAD, count=c_int64, types=c_void_p, names=c_void_p, values=c_void_p
)
Frame = structure(
    "Frame",
    **_HEAD,
    api=c_void_p,
    context=c_void_p,
    stage=c_int32,
    arguments=Operands,
    results=Operands,
    attributes=Attributes,
)


def locate(kind: Any, path: str) -> tuple[int, int]:
    """The offset and the size in bytes of a field such as `"version.major"`."""
    offset = 0
    for name in path.split("."):
        offset += getattr(kind, name).offset
        kind = dict(kind._fields_)[name]
    return offset, ctypes.sizeof(kind)


def declared_version(include_folder: str) -> tuple[int, ...]:
    """Of the header that comes with jaxlib. It is empty if that cannot be read."""
    try:
        text = Path(include_folder, "xla/ffi/api/c_api.h").read_text("utf-8")
    except OSError:
        return ()
    return tuple(map(int, re.findall(r"#define XLA_FFI_API_M(?:AJ|IN)OR (\d+)", text)))
