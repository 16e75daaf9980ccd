"""Reading NPZ archives from anywhere: sizes are checked first, and nothing is unpickled."""

import math
import zipfile
import zlib
from pathlib import Path
from tokenize import TokenError

import numpy as np
from numpy.lib import format as npy

from _fastmesh import Array, checks

_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, TokenError, SyntaxError, OSError)
_DEFLATE_RATIO = 1032  # the most that deflate can shrink anything


def _read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Array:
    with archive.open(member) as stream:
        old = npy.read_magic(stream) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
        if dtype.hasobject:
            raise ValueError("it holds Python objects, which are never unpickled")
        claimed = math.prod(shape) * dtype.itemsize
        held = member.file_size - stream.tell()
        if claimed != held or not dtype.itemsize:
            raise ValueError(f"its header claims {claimed:,} bytes, but it holds {held:,}")
        stream.seek(0)
        return np.asarray(npy.read_array(stream, allow_pickle=False))


def read_arrays(path: Path, limit: int) -> dict[str, Array]:
    """All arrays of an archive that unpacks to at most `limit` bytes. Raises ValueError."""
    size = path.stat().st_size
    if size > limit:
        raise ValueError(f"{path}: it has {size:,} bytes, past the limit of {limit / 2**30:g} GiB")
    with path.open("rb") as file:
        try:
            archive = zipfile.ZipFile(file)
        except (*_DAMAGE, ValueError):
            raise ValueError(f"{path}: not an NPZ archive, or one that was cut short") from None
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        total = sum(member.file_size for member in members)
        if total > limit:
            raise ValueError(
                f"{path}: it unpacks to {total:,} bytes, past the limit of {limit / 2**30:g} GiB"
            )
        arrays = {}
        for member in members:
            name = member.filename.removesuffix(".npy")
            try:
                ratios = {zipfile.ZIP_STORED: 1, zipfile.ZIP_DEFLATED: _DEFLATE_RATIO}
                if member.compress_type not in ratios:
                    raise ValueError("it is compressed by a method that NumPy does not write")
                if (
                    member.file_size
                    > min(member.compress_size, size) * ratios[member.compress_type]
                ):
                    raise ValueError(f"it claims {member.file_size:,} bytes, more than is there")
                checks.memory(member.file_size, f"{path}", "free some memory")
                arrays[name] = _read_member(archive, member)
            except (*_DAMAGE, ValueError) as error:
                raise ValueError(f"{path}: cannot read the array {name!r}: {error}") from None
    return arrays
