"""A matrix to program, from a `.npy` file or from a table that may have titles and labels.

The matrix has a row for each output of the chip, and at most as many columns. That settles most
doubts about whether a row or a column of whole numbers only counts the ports.
"""

import re
from pathlib import Path

import numpy as np

from _fastmesh import Array
from . import spelling
from .files import DataError, check_file, warn
from .table import TableOptions
from .text import Row, Text


def _entry(cell: str, decimal: str) -> complex | None:
    """Real, or complex as NumPy, MATLAB and Excel write it."""
    if (value := spelling.number(cell, decimal)) is not None:
        return value
    try:
        found = complex(re.sub(r"\s", "", cell).replace(decimal, ".").replace("i", "j"))
    except ValueError:
        return None
    return found if np.isfinite(found) and re.fullmatch(r"[^_]*[ij]\)?", cell) else None


def _is_entry(cell: str) -> bool:
    return any(_entry(cell, decimal) is not None for decimal in ".,")


def _is_label(cell: str) -> bool:
    """Whether it is a name, and neither a number nor an attempt at one."""
    return bool(re.match(r"(?i)(?!nan|inf|n/?a$|null)[^\W\d]", cell)) and not _is_entry(cell)


def _counts(cells: list[str]) -> bool:
    """Whether these are 0, 1, 2, … or 1, 2, 3, …, written as whole numbers."""
    return any(cells == [str(first + k) for k in range(len(cells))] for first in (0, 1))


def _body(
    path: Path, rows: list[Row], outputs: int, header: bool | None
) -> tuple[list[Row], Row | None]:
    """The rows of the matrix, and the row right above them, if there is one."""
    body = [row for row in rows if any(map(_is_entry, row.cells))]
    # A title can hold a number too, as in "chip,3", but is narrower than the rows below it.
    while len(body) > outputs and body[0].width < body[1].width and _is_label(body[0].cells[0]):
        body = body[1:]
    if not body:
        raise DataError(f"{path}: no row has a number")
    top = body[0].cells[: body[0].width]
    is_spare = len(body) == outputs + 1
    if header is None:
        header = is_spare and _counts(top if _is_entry(top[0]) else top[1:])
    if header and (is_spare or body[0] is rows[0]) and len(body) > 1:
        body = body[1:]
    for row in sorted({row.number for row in rows} - {row.number for row in body}):
        warn(path, f"row {row} is skipped as a title or a header")
    return body, next((row for row in reversed(rows) if row.number < body[0].number), None)


def _has_labels(path: Path, cells: list[str], name: str | None, others: int, outputs: int) -> bool:
    """Whether the first column, with this `name` above it, only names or counts the rows."""
    if all(map(_is_label, cells)):
        return True
    if not others or not _counts(cells):
        return False
    if others == outputs or (name is not None and not re.search(r"\d", name)):
        return True
    warn(path, "column 1 may only count the rows, but is taken as the first input's")
    return False


def _columns(path: Path, body: list[Row], above: Row | None, outputs: int) -> list[int]:
    """The columns of the matrix. An empty one could be an input that was left out by mistake."""
    width = max(len(row.cells) for row in body)
    if above is not None and sum(map(bool, above.cells)) > 1:
        width = max(width, above.width)
    filled = [c for c in range(width) if any(any(row.cells[c : c + 1]) for row in body)]
    first = ["".join(row.cells[filled[0] : filled[0] + 1]) for row in body]
    name = above.cells[filled[0]] if above is not None and above.width > filled[-1] else None
    columns = filled
    if _has_labels(path, first, name, len(filled) - 1, outputs):
        warn(path, f"column {filled[0] + 1} is left out as the labels of the rows")
        columns = filled[1:]
    if len(columns) < outputs and (empty := sorted({*range(width)} - {*filled})):
        raise DataError(
            f"{path}: column {empty[0] + 1} is empty; fill it in, or remove it to program only the "
            f"first {len(columns)} of the {outputs} inputs"
        )
    return columns


def read_matrix(path: Path, options: TableOptions, outputs: int) -> Array:
    """For a chip with so many outputs. It is real if all its entries are written so."""
    check_file(path)
    if path.suffix.lower() == ".npy":
        try:
            return np.array(np.load(path, mmap_mode="r", allow_pickle=False))
        except (ValueError, EOFError) as error:
            raise DataError(f"{path}: {error}") from None
    body, above = _body(path, [*Text(path, options.encoding).rows()], outputs, options.header)
    columns = _columns(path, body, above, outputs)
    cells = [["".join(row.cells[c : c + 1]) for c in columns] for row in body]
    decimal = options.decimal or ("," if any("," in "".join(row) for row in cells) else ".")
    matrix = [[_entry(cell, decimal) for cell in row] for row in cells]
    for row, texts, entries in zip(body, cells, matrix, strict=True):
        if None in entries:
            text = texts[entries.index(None)]
            column = columns[entries.index(None)]
            problem = f"{text[:40]!r} is not a finite number" if text else "the cell is empty"
            if row is body[0] and len(body) > outputs and not options.header:
                problem += "; if this row is a header, pass --header"
            raise DataError(f"{path}: row {row.number}, column {column + 1}: {problem}")
    if len(body) != outputs:
        hint = "; if the first is a header, pass --header" * (
            len(body) > outputs and not options.header
        )
        raise DataError(
            f"{path}: rows {body[0].number} to {body[-1].number} hold {len(body)} rows of numbers, "
            f"but the chip has {outputs} outputs{hint}"
        )
    return np.array(matrix)
