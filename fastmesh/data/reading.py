"""Choosing the reader for a file."""

from pathlib import Path

from .arrays import read_npz
from .files import Dataset
from .table import TableOptions, read_training_table


def read_training(path: Path, options: TableOptions) -> tuple[Dataset, Dataset | None]:
    """Labelled examples, and the test examples if the file has its own."""
    if path.suffix.lower() == ".npz":
        return read_npz(path, options.label, labelled=True)
    return read_training_table(path, options), None
