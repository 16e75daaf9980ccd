"""Data sets in the IDX format of MNIST.

A file is two zero bytes, a type code, the number of axes, the length of each as a big-endian
32-bit integer, and then the values. It may be gzipped.
"""

import gzip
import io
import math
import re
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from _fastmesh import Array
from .arrays import dataset
from .files import DataError, Dataset, check_file, check_size

_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
_CHUNK = 2**22
"""The bytes that are read at a time."""

_NAME = re.compile(
    r"(?:.*[-_])?(train|t10k|test)[-_](images|labels)[-_.]idx\d[-_.]\w+(\.gz)?", re.I
)


def is_idx_name(path: Path) -> bool:
    return bool(_NAME.fullmatch(path.name))


def _shape(path: Path, stream: io.BufferedIOBase) -> tuple[list[int], str]:
    magic = stream.read(4)
    if len(magic) < 4 or magic[:2] != b"\0\0" or magic[2] not in _TYPES or not 1 <= magic[3] <= 4:
        raise DataError(f"{path}: not an IDX file; it starts with {magic!r}")
    sizes = stream.read(4 * magic[3])
    if len(sizes) < 4 * magic[3]:
        raise DataError(f"{path}: the file ends inside its header")
    return np.frombuffer(sizes, ">u4").tolist(), _TYPES[magic[2]]


def _length(stream: io.BufferedIOBase, most: int) -> int:
    """Bytes left in a stream, counted without keeping them, and not far past `most`."""
    start = stream.tell()
    if not isinstance(stream, gzip.GzipFile):
        stream.seek(0, io.SEEK_END)
    while stream.tell() - start <= most and stream.read(_CHUNK):
        pass
    length = stream.tell() - start
    stream.seek(start)
    return length


def read_idx(path: Path) -> Array:
    check_file(path)
    try:
        with path.open("rb") as file:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            shape, dtype = _shape(path, stream)
            claimed = math.prod(shape) * np.dtype(dtype).itemsize
            check_size(
                path, claimed, f"the content that its header claims, of shape {tuple(shape)},"
            )
            if (held := _length(stream, claimed)) != claimed:
                holds = f"only {held:,}" if held < claimed else "more"
                raise DataError(
                    f"{path}: its header claims {claimed:,} bytes, but it holds {holds}"
                )
            return np.frombuffer(stream.read(claimed), dtype).reshape(shape)
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise DataError(f"{path}: the gzip stream is damaged or cut short ({error})") from None


def _key(path: Path) -> tuple[str, str, str] | None:
    """The set that a file belongs to, by the prefix of its name; then its part and its kind."""
    match = _NAME.fullmatch(path.name)
    if not match:
        return None
    prefix = path.name[: match.start(1)].lower().replace("_", "-")
    return prefix, match[1].lower().replace("test", "t10k"), match[2].lower()


def _files(folder: Path) -> dict[Any, Path]:
    """By key. Of a file and its gzipped copy, the plain one comes last and stays."""
    paths = sorted(folder.iterdir(), key=lambda path: (-len(path.name), path.name))
    return {k: p for p in paths if (k := _key(p)) and p.is_file() and not p.name.startswith(".")}


def read_images(images: Path, labelled: bool) -> Dataset:
    """A file of images, with the labels of the same prefix from the file beside it."""
    key = _key(images)
    if not key or key[2] != "images":
        raise DataError(f"{images}: these are labels; give the file of images, or its folder")
    x = read_idx(images)
    if not labelled:
        return dataset(images, "the images", x, "", None)
    labels = _files(images.parent).get((*key[:2], "labels"))
    if labels is None:
        raise DataError(f"{images}: there is no {key[0]}{key[1]}-labels-idx1-ubyte beside it")
    return dataset(images.parent, images.name, x, labels.name, read_idx(labels))


def read_folder(folder: Path, labelled: bool) -> tuple[Dataset, Dataset | None]:
    """The training set and any test set. A test set alone comes first."""
    images = {key[:2]: path for key, path in _files(folder).items() if key[2] == "images"}
    if not images:
        raise DataError(f"{folder}: it holds no train-images-idx3-ubyte, gzipped or not")
    if len({prefix for prefix, _ in images}) > 1:
        names = ", ".join(sorted(path.name for path in images.values()))
        raise DataError(
            f"{folder}: it holds more than one data set ({names}); give one file of images, "
            "and its test images with --test"
        )
    parts = [read_images(images[key], labelled) for key in sorted(images, reverse=True)]
    return parts[0], parts[1] if parts[1:] else None
