"""What all readers share: the size limit, the error type and the result."""

import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from _fastmesh import Array

SIZE_LIMIT = 2**30
"""Bytes in one file, and in its content once unpacked. MNIST as a CSV file is a tenth of it."""


class DataError(ValueError):
    """A file that cannot be read, or not without guessing."""


class DataWarning(UserWarning):
    """Something that a reader assumed or left out."""


def warn(path: Path, message: str) -> None:
    warnings.warn(f"{path}: {message}", DataWarning, stacklevel=2)


def check_size(path: Path, size: int, what: str) -> None:
    if size > SIZE_LIMIT:
        raise DataError(
            f"{path}: {what} is {size:,} bytes, past the limit of {SIZE_LIMIT / 2**30:g} GiB"
        )


def check_file(path: Path) -> None:
    if not path.exists():
        raise DataError(f"{path}: no such file")
    if not path.is_file():
        raise DataError(f"{path}: not a regular file")
    if path.stat().st_size == 0:
        raise DataError(f"{path}: the file is empty")
    check_size(path, path.stat().st_size, "the file")


class Columns(NamedTuple):
    """The layout of a training table. Places count its columns that are not blank."""

    names: tuple[str, ...] | None
    places: tuple[int, ...]
    label_name: str | None
    label_place: int
    width: int


@dataclass(frozen=True, eq=False)
class Dataset:
    x: Array
    """(examples, features), or (examples, height, width) for images."""
    labels: Array
    """The class of each example, as text in an object array. Empty if the file has none."""
    columns: Columns | None = None
    """Where the examples came from a table, how it was laid out."""

    def take(self, rows: Array) -> "Dataset":
        return replace(self, x=self.x[rows], labels=self.labels[rows])


def text_labels(labels: list[str]) -> Array:
    return np.array(labels, dtype=object)
