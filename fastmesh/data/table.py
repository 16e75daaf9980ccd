"""From rows of cells to numbers and labels: titles, blank columns and the decimal mark."""

import functools
import math
import re
from array import array
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import dropwhile, islice
from pathlib import Path

import numpy as np

from . import spelling
from .files import DataError, Dataset, text_labels, warn
from .text import Row, Text, common_width

_INDEX_NAME = re.compile(r"|Unnamed: 0(\.\d+)?")


@dataclass(frozen=True)
class TableOptions:
    """What a user can say where a file is ambiguous. None means: work it out."""

    label: str | None = None
    ignore: tuple[str, ...] = ()
    header: bool | None = None
    decimal: str | None = None
    encoding: str | None = None


def _counting(names: list[str]) -> bool:
    """Whether these are the names that pandas gives to columns that have none."""
    return names == [str(i) for i in range(len(names))]


class Table:
    """A table whose first full row may or may not be a header. Columns count from 0."""

    def __init__(self, path: Path, options: TableOptions) -> None:
        self.path = path
        self.options = options
        self.text = Text(path, options.encoding)
        sample = self.text.sample
        self.width = common_width(sample)
        self.shifted = self._short_header()
        """A header that R or pandas wrote with no name for the column of row names."""
        if self.shifted:
            self.first = Row(self.shifted.number, ["", *self.shifted.cells])
        else:
            self.first = self._plain_header() or next(
                (row for row in sample if not self._is_title(row)), sample[0]
            )
        body = [row for row in sample if row.number >= self.first.number]
        if not any(spelling.is_number(cell) for cell in self.first.cells if cell):
            self.width = max(self.width, self.first.width)
        # Spreadsheets save the blank columns beside a table too.
        self.columns = [c for c in range(self.width) if any(any(r.cells[c : c + 1]) for r in body)]
        self.top = [spelling.name(cell) for cell in self.padded(self.first)]
        self.has_header = False
        self.left_out: set[int] = set()
        """The numbers of rows below the header that hold no data."""
        for row in sample[: len(sample) - len(body)]:
            warn(
                path, f"row {row.number} is skipped as a title ({next(filter(None, row.cells))!r})"
            )

    def _short_header(self) -> Row | None:
        """A row with one name too few, above rows that each start with a name of their own."""
        sample = self.text.sample
        start = next(i for i, row in enumerate(sample) if row.width == self.width)
        row = sample[max(start - 1, 0)]
        below = sample[start:]
        names = row.cells[: row.width]
        if row.width != self.width - 1 or row.width < 2 or row.number == self.text.comment:
            return None
        named = all(names) and (_counting(names[:-1]) or not any(map(spelling.is_number, names)))
        firsts = [other.cells[0] for other in below]
        plain = all(first.isdecimal() or not spelling.is_number(first) for first in firsts)
        numeric = any(map(spelling.is_number, below[0].cells[1:]))
        return row if named and plain and numeric and len({*firsts}) == len(firsts) else None

    def _plain_header(self) -> Row | None:
        """A row of distinct names right above the first row of numbers. Above it are titles."""
        sample = self.text.sample
        full = (i for i, row in enumerate(sample) if row.width == self.width)
        start = next((i for i in full if any(map(spelling.is_number, sample[i].cells))), 0)
        if start == 0 or sample[start - 1].width != self.width:
            return None
        row = sample[start - 1]
        names = [cell for cell in row.cells if cell]
        below = {cell for other in sample[start:] for cell in other.cells}
        return row if len(set(names) - below) == len(names) > 1 else None

    def _is_title(self, row: Row) -> bool:
        filled = [cell for cell in row.cells if cell]
        if row.number == self.text.comment:
            return row.width != self.width
        if row.width == self.width or spelling.is_number(filled[0]):
            return False
        if row.width < self.width:
            return sum(map(spelling.is_number, filled)) <= 1 or len(filled) <= self.width / 2
        # Wider than the data: a header above an empty last column, unless a header follows.
        following = next((r for r in self.text.sample if r.number > row.number), row)
        return following is not row and not any(map(spelling.is_number, following.cells))

    def padded(self, row: Row) -> list[str]:
        return row.cells + [""] * (self.width - len(row.cells))

    def rows(self) -> Iterator[Row]:
        """The rows of data."""
        rows = dropwhile(lambda row: row.number < self.first.number, self.text.rows())
        return (
            row for row in islice(rows, self.has_header, None) if row.number not in self.left_out
        )

    def error(self, row: int, column: int, problem: str) -> DataError:
        named = self.has_header and column < self.width and self.top[column]
        title = f" ({self.top[column]!r})" if named else ""
        return DataError(f"{self.path}: row {row}, column {column + 1}{title}: {problem}")

    def find(self, flag: str, wanted: str) -> int:
        """The column with a name, or else with a number counted from 1."""
        matches = [c for c in self.columns if self.top[c] == spelling.name(wanted)]
        if wanted.isdecimal() and not (matches and self.top_is_text(self.columns)):
            matches = [c for c in self.columns if c + 1 == int(wanted)]
        if len(matches) != 1:
            known = ", ".join(repr(self.top[c]) for c in self.columns[:12])
            raise DataError(
                f"{self.path}: {flag} {wanted!r} matches {len(matches)} columns; "
                f"row {self.first.number} has {known}{', …' * (len(self.columns) > 12)}"
            )
        return matches[0]

    def top_is_text(self, columns: list[int]) -> bool:
        filled = [self.top[c] for c in columns if self.top[c]]
        return bool(filled) and not any(map(spelling.is_number, filled))

    def top_is_marked(self) -> bool:
        """Whether the first row shows by its form alone that it is a header."""
        if self.shifted or self.first.number == self.text.comment:
            return True
        names = [self.top[c] for c in self.columns]
        if len(names) > 1 and not names[0] and _counting(names[1:-1] or names[1:]):
            return True
        if len(names) < 3 or not _counting(names[:-1]):
            return False
        # pandas writes every float with a point, so whole numbers above such floats are names.
        below = [self.padded(row) for row in self.text.sample if row.number > self.first.number]
        floats = any(
            not any(r[c].lstrip("-").isdecimal() for r in below) for c in self.columns[:-1]
        )
        return len(names) > 5 or (
            bool(below) and floats and names[-1] in ("0", str(len(names) - 1))
        )

    def top_counts(self, columns: list[int]) -> bool:
        return _counting([self.top[c] for c in columns])

    def without_index(self, columns: list[int]) -> list[int]:
        """These columns, less any leading ones that pandas or R wrote the row names to."""
        while self.has_header and len(columns) > 1 and _INDEX_NAME.fullmatch(self.top[columns[0]]):
            warn(self.path, f"column {columns[0] + 1} has no name, and is left out as a row index")
            columns = columns[1:]
        return columns

    def is_text(self, column: int) -> bool:
        """Whether a column has words and no numbers, below the first row."""
        below = [self.padded(row) for row in self.text.sample if row.number > self.first.number]
        filled = [row[column] for row in below if row[column]]
        return bool(filled) and not any(map(spelling.is_number, filled))

    def names(self, columns: list[int]) -> tuple[str, ...] | None:
        if not self.has_header:
            return None
        for text, count in Counter(self.top[c] for c in columns).items():
            if count > 1:
                second = [c for c in columns if self.top[c] == text][1]
                raise self.error(self.first.number, second, "an earlier column has this name too")
        return tuple(self.top[c] for c in columns)

    def _decimal(self, features: list[int]) -> str:
        """The decimal mark: the first number that only one mark can read settles it."""
        doubtful: tuple[int, int, str] | None = None
        for row in self.rows():
            joined = "".join(row.cells)
            if "." not in joined and "," not in joined:
                continue
            values = self.padded(row)
            for column in features:
                point, comma = (spelling.number(values[column], mark) for mark in ".,")
                if (point is None) != (comma is None):
                    return "." if comma is None else ","
                if point != comma and (self.text.delimiter in ";\t" or "," in values[column]):
                    doubtful = doubtful or (row.number, column, values[column])
        if doubtful:
            number, column, cell = doubtful
            advice = "pass --decimal point or --decimal comma"
            raise self.error(number, column, f"{cell!r} may have decimals or thousands; {advice}")
        return "."

    def _numbers(self, row: Row, features: list[int], decimal: str) -> list[float]:
        values = [row.cells[column] for column in features]
        joined = "".join(values)
        if "_" not in joined and (decimal == "." or "." not in joined):
            try:  # plain numbers, the usual case
                plain = values if decimal == "." else (v.replace(",", ".") for v in values)
                numbers = list(map(float, plain))
                if math.isfinite(sum(numbers)):
                    return numbers
            except ValueError:
                pass
        return [self._number(row, column, decimal) for column in features]

    def _number(self, row: Row, column: int, decimal: str) -> float:
        cell = row.cells[column]
        value = spelling.number(cell, decimal)
        if value is not None:
            return value
        if not cell:
            raise self.error(row.number, column, "the cell is empty")
        problem = f"{cell[:40]!r} is not a finite number"
        if spelling.number(cell, "," if decimal == "." else ".") is not None:
            problem = f"{cell!r} does not use {decimal!r} as its decimal mark, as the file does"
        elif row.number == self.first.number:
            problem += "; if this row is a header, pass --header"
        elif not any(spelling.is_number(self.padded(r)[column]) for r in self.text.sample):
            problem += "; name the class column with --label, and leave others out with --ignore"
        raise self.error(row.number, column, problem)

    def read(self, features: list[int], label: int | None) -> Dataset:
        decimal = self.options.decimal or self._decimal(features)
        blank = sorted(set(range(self.width)) - set(self.columns))
        values = array("d")
        labels = []
        spell = functools.cache(spelling.label)
        for raw in self.rows():
            row = Row(raw.number, self.padded(raw))
            for column in (*blank, *range(self.width, len(row.cells))):
                if row.cells[column]:
                    problem = f"{row.cells[column][:40]!r} lies outside the table's columns"
                    raise self.error(row.number, column, problem)
            values.extend(self._numbers(row, features, decimal))
            if label is not None:
                if "\n" in row.cells[label] or "\r" in row.cells[label]:
                    raise self.error(row.number, label, "the label spans lines; is a quote open?")
                labels.append(spell(row.cells[label]))
                if not labels[-1]:
                    raise self.error(row.number, label, "the label is empty")
        if not values:
            raise DataError(f"{self.path}: there are no rows of data below row {self.first.number}")
        x = np.frombuffer(values).reshape(-1, len(features))
        return Dataset(x, text_labels(labels))
