"""Opening a GDSII or OASIS file, plain or gzipped, without letting it crash gdstk."""

import gzip
import os
import re
import struct
import subprocess
import sys
import tempfile
import warnings
import zlib
from pathlib import Path
from typing import Any

from _fastmesh import checks

_HEADER = b"\x00\x06\x00\x02"
_OASIS = b"%SEMI-OASIS\r\n"
_GZIP = b"\x1f\x8b"
# GDSII's numbers for its types of record.
_ENDLIB = 4
_BGNSTR = 5
_STRNAME = 6
_ENDSTR = 7
_PATH = 9
_WIDTH = 15
_XY = 16
_ENDEL = 17
_SNAME = 18
_COLROW = 19
_NEEDED = {  # by the record that opens a cell or an element
    _BGNSTR: {_STRNAME},
    8: {_XY, _ENDEL},  # a boundary
    _PATH: {_XY, _ENDEL},
    10: {_SNAME, _XY, _ENDEL},  # a reference
    11: {_SNAME, _COLROW, _XY, _ENDEL},  # an array of them
    12: {25, _ENDEL},  # a text, with its string
    45: {_XY, _ENDEL},  # a box
    _ENDSTR: set(),
    _ENDLIB: set(),
}
_NO_WIDTH = struct.pack(">HBBi", 8, _WIDTH, 3, 0)
_OASIS_END = 2
_END_BYTES = 256


def _contents(path: Path) -> bytes:
    if not (data := path.read_bytes()).startswith(_GZIP):
        return data
    try:
        with gzip.open(path) as file:
            parts = []
            while part := file.read(2**26):
                parts.append(part)
                checks.memory(len(parts) * 2**28, f"the contents of {path}")
            return b"".join(parts)
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"{path} is damaged or cut short: {error}") from None


def _checked_records(data: bytes, path: Path) -> bytes:
    """gdstk can crash on an element that lacks a record, and cannot name a cell outside UTF-8.

    It also gives a path without a width that of the one before, so each starts with a width of 0.
    """
    at = 0
    kind = -1
    needed = set[int]()
    cuts = [0]
    while kind != _ENDLIB:
        size, kind = struct.unpack_from(">HB", data, at) if at + 4 <= len(data) else (0, -1)
        opens = kind in _NEEDED
        if size < 4 or at + size > len(data) or (opens and needed) or (kind == _XY and size < 12):
            raise ValueError(f"{path} is damaged or cut short at byte {at}")
        needed = _NEEDED[kind] if opens else needed - {kind}
        if kind in (_STRNAME, _SNAME):
            name = data[at + 4 : at + size].rstrip(b"\0")
            if not name or name.decode(errors="ignore").replace("\0", "").encode() != name:
                raise ValueError(f"{path}: the cell name {name!r} is not ASCII or UTF-8; rename it")
        at += size
        cuts += [at] * (kind == _PATH)
    return _NO_WIDTH.join(data[a:b] for a, b in zip(cuts, [*cuts[1:], at], strict=True))


def _check_oasis(data: bytes, copy: Path, path: Path) -> None:
    """Its records are packed and compressed, so another process tries them first."""
    code = (
        "import sys, gdstk; assert gdstk.oas_validate(sys.argv[1])[0] is not False; "
        "[c.name for c in gdstk.read_oas(sys.argv[1]).cells]"
    )
    try:
        if len(data) > _END_BYTES and data[-_END_BYTES] == _OASIS_END:
            command = [sys.executable, "-P", "-c", code, os.fspath(copy)]
            variables = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
            seconds = 30 + len(data) / 1e5
            subprocess.run(command, capture_output=True, check=True, timeout=seconds, env=variables)
            return
    except subprocess.SubprocessError:
        pass
    raise ValueError(f"{path} is a damaged OASIS file, or cut short")


def library_in(path: Path, unit: float) -> Any:
    try:
        import gdstk
    except ImportError:
        raise ImportError(
            "reading GDS files needs gdstk: pip install gdstk, or this package's extra 'gds'"
        ) from None
    if [int(part) for part in re.findall(r"\d+", gdstk.__version__)] < [1, 0, 2]:
        raise ImportError(
            f"gdstk {gdstk.__version__} misreads slanted arrays: pip install -U gdstk"
        )
    data = _contents(path)
    if not (is_oasis := data.startswith(_OASIS)) and not data.startswith(_HEADER):
        raise ValueError(f"{path} is not a GDSII file, nor an OASIS file")
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        (copy := Path(folder, "layout")).write_bytes(
            data if is_oasis else _checked_records(data, path)
        )
        if is_oasis:
            _check_oasis(data, copy, path)
        # A missing cell is an error later, if it matters.
        warnings.filterwarnings("ignore", "Missing reference")
        try:
            return (gdstk.read_oas if is_oasis else gdstk.read_gds)(os.fspath(copy), unit)
        except (OSError, RuntimeError) as error:
            raise ValueError(f"{path} is damaged or cut short: {error}") from None
