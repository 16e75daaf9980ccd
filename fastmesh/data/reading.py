"""Choosing the reader for a file."""

import math
from pathlib import Path

from . import idx
from .arrays import read_npz
from .files import Columns, DataError, Dataset
from .roles import read_matching_table, read_training_table
from .table import TableOptions


def _binary(path: Path, label: str | None, labelled: bool) -> tuple[Dataset, Dataset | None] | None:
    if path.is_dir():
        return idx.read_folder(path, labelled)
    if idx.is_idx_name(path):
        return idx.read_images(path, labelled), None
    if path.suffix.lower() == ".npz":
        return read_npz(path, label, labelled)
    return None


def read_training(path: Path, options: TableOptions) -> tuple[Dataset, Dataset | None]:
    """Labelled examples, and the test examples if the file has its own."""
    parts = _binary(path, options.label, labelled=True)
    if parts is None:
        return read_training_table(path, options), None
    if options.ignore:
        raise DataError(f"{path}: --ignore applies to tables only")
    train, test = parts
    return train, test and _shaped(path, test, train.x.shape[1:])


def read_like(
    path: Path,
    options: TableOptions,
    shape: tuple[int, ...],
    columns: Columns | None,
    labelled: bool,
) -> Dataset:
    """Examples with the features of a training set. Of a file with two parts, the test part."""
    parts = _binary(path, options.label, labelled)
    if parts is not None:
        return _shaped(path, parts[1] or parts[0], shape)
    size = math.prod(shape)
    columns = columns or Columns(None, tuple(range(size)), None, size, size + 1)
    return read_matching_table(path, options, columns, labelled)


def _shaped(path: Path, data: Dataset, shape: tuple[int, ...]) -> Dataset:
    if data.x.shape[1:] not in (shape, (math.prod(shape),)):
        raise DataError(
            f"{path}: an example has shape {data.x.shape[1:]}, but in training it had {shape}"
        )
    return data
