"""A laboratory's tables: which columns of a log are what, and a matrix to program."""

import re
from collections import defaultdict
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from _fastmesh import Array
from . import spelling
from .files import DataError, check_file, warn
from .table import Table, TableOptions
from .text import Text

_UNIT = re.compile(r"[(\[][^\d)\]]*[)\]]")
_INPUT = re.compile(r"(lit)?(input|in|port|source|switch)(port|channel|number|no|index|idx)?")
_POWER_WORDS = {"p", "pd", "pow", "power", "pout", "out", "output", "det", "detector", "photodiode"}
_FLAGS = "name them with --drives, --input and --powers"


class LogColumns(NamedTuple):
    """What a user can say where a log is ambiguous. None means: work it out."""

    drives: str | None = None
    input: str | None = None
    powers: str | None = None
    first_input: int | None = None


class Log(NamedTuple):
    drives: Array
    ports: Array
    powers: Array
    names: tuple[str, ...]
    """Of the drives' columns. Empty without a header."""


def ranges(text: str) -> list[int] | None:
    """The numbers in a text such as `3-5,9`, or None if it is none."""
    parts = [re.fullmatch(r"(\d{1,7})(?:-(\d{1,7}))?", part.strip()) for part in text.split(",")]
    if not all(parts):
        return None
    return [k for part in parts if part for k in range(int(part[1]), int(part[2] or part[1]) + 1)]


def _words(name: str) -> tuple[str, ...]:
    return tuple(re.findall(r"[^\W\d_]+", _UNIT.sub("", name).casefold()))


def _numbers(name: str) -> list[int]:
    return [*map(int, re.findall(r"\d+", name))]


def _series(table: Table) -> dict[tuple[str, ...], list[int]]:
    """Columns whose names differ only in numbers, in the order of those."""
    groups = defaultdict(list)
    for column in sorted(table.columns, key=lambda column: _numbers(table.top[column])):
        if table.has_header and _numbers(table.top[column]) and _words(table.top[column]):
            groups[_words(table.top[column])].append(column)
    return {words: columns for words, columns in groups.items() if words != ("unnamed",)}


def _chosen(table: Table, flag: str, text: str) -> list[int]:
    """By numbers from 1, or by the names of series or of single columns."""
    if (numbers := ranges(text)) is not None:
        return [table.find(flag, str(number)) for number in numbers]
    series = _series(table)
    return [
        column
        for name in text.split(",")
        for column in (not _numbers(name) and series.get(_words(name))) or [table.find(flag, name)]
    ]


def _input_column(table: Table) -> int:
    """By its name, or as the only one that holds just a few small whole numbers."""
    names = {c: table.top[c] for c in table.columns if table.has_header}
    found = [
        c
        for c, name in names.items()
        if _INPUT.fullmatch("".join(_words(name))) and not _numbers(name)
    ]
    if not found:
        rows = [row.cells for row in islice(table.rows(), 200)]
        for column in table.columns:
            labels = {spelling.label("".join(row[column : column + 1])) for row in rows}
            whole = all(label.isdecimal() and int(label) < table.width for label in labels)
            found += [column] * (whole and 1 < len(labels) < len(rows))
    if len(found) != 1:
        raise DataError(
            f"{table.path}: it is unclear which column holds the lit input; pass --input"
        )
    return found[0]


def _roles(table: Table, given: LogColumns) -> tuple[list[int], int, list[int]]:
    port = _input_column(table) if given.input is None else table.find("--input", given.input)
    series = {words: columns for words, columns in _series(table).items() if port not in columns}
    drives = None if given.drives is None else _chosen(table, "--drives", given.drives)
    powers = None if given.powers is None else _chosen(table, "--powers", given.powers)
    if not series:  # the order is drives, input, powers
        rest = [c for c in table.columns if c not in [*(drives or ()), *(powers or ()), port]]
        rest = table.without_index([column for column in rest if not table.is_text(column)])
        if drives or powers:
            return drives or rest, port, powers or rest
        drives, powers = [c for c in rest if c < port], [c for c in rest if c > port]
    else:
        left = {k: v for k, v in series.items() if not {*v} & {*(drives or ()), *(powers or ())}}
        named = [columns for words, columns in left.items() if {*words} & _POWER_WORDS]
        named = [*left.values()] if drives and not named else named
        powers = powers or (named[0] if len(named) == 1 else None)
        others = [columns for columns in left.values() if columns != powers]
        drives = drives or (others[0] if len(others) == 1 else None)
    if not drives or not powers:
        known = ", ".join(f"{table.top[c[0]]!r} to {table.top[c[-1]]!r}" for c in series.values())
        raise DataError(
            f"{table.path}: it is unclear which columns hold the drives and which the powers"
            f"{f' (there are {known})' * bool(known)}; {_FLAGS}"
        )
    return drives, port, powers


def _ports(table: Table, labels: Array, column: int, powers: list[int], first: int | None) -> Array:
    """Counted from 0. The log may count from 1, and write `in3` for 3."""
    found, n = [re.fullmatch(r"[^\W\d]*[ _]?(\d{1,9})", label) for label in labels], len(powers)
    ports = np.array([int(match[1]) if match else -1 for match in found])
    if first is None:
        zeros, tops = np.sum(ports == 0), np.sum(ports == n)
        counted = _numbers(table.top[powers[0]])[:1] if table.has_header else []
        if not zeros and not tops and counted not in ([0], [1]):
            problem = "the inputs may count from 0 or from 1; pass --first-input"
            raise table.error(table.first.number, column, problem)
        first = int(tops > zeros) if zeros or tops else counted[0]
    if (bad := (ports < first) | (ports >= first + n)).any():
        row = next(islice(table.rows(), int(bad.argmax()), None))
        problem = f"{labels[bad.argmax()]!r} is not an input from {first} to {first + n - 1}"
        raise table.error(row.number, column, f"{problem}, as the {n} columns of powers imply")
    return np.asarray(ports - first)


def read_log(path: Path, options: TableOptions, given: LogColumns) -> Log:
    table = Table(path, options)
    detected = table.top_is_marked() or table.top_is_text(table.columns)
    table.has_header = detected if options.header is None else options.header
    drives, port, powers = _roles(table, given)
    if len({*drives, port, *powers}) != len(drives) + 1 + len(powers):
        raise DataError(f"{path}: a column has two roles; {_FLAGS}")
    if unused := sorted({*table.columns} - {*drives, port, *powers}):
        names = [repr(table.top[c]) if table.has_header else str(c + 1) for c in unused]
        warn(path, f"these columns are left out: {', '.join(names[:8])}{', …' * (len(names) > 8)}")
    data = table.read([*drives, *powers], port)
    settings, light = np.split(data.x, [len(drives)], axis=1)
    if table.has_header and all(
        re.search(r"(?i)(?<![a-z])dB[mW]?\b", table.top[c]) for c in powers
    ):
        warn(path, "the powers are taken to be in dB")
        light = 10 ** ((light - light.max()) / 10)
    ports = _ports(table, data.labels, port, powers, given.first_input)
    return Log(settings, ports, light, table.names(drives) or ())


def _entry(cell: str, decimal: str) -> complex | None:
    """Real, or complex as NumPy, MATLAB and Excel write it."""
    if (value := spelling.number(cell, decimal)) is not None:
        return value
    try:
        found = complex(re.sub(r"\s", "", cell).replace(decimal, ".").replace("i", "j"))
    except ValueError:
        return None
    return found if np.isfinite(found) and re.fullmatch(r"[^_]*[ij]\)?", cell) else None


def read_matrix(path: Path, options: TableOptions) -> Array:
    """From a `.npy` file, or a table of just numbers. It is real if they are all written so."""
    check_file(path)
    if path.suffix.lower() == ".npy":
        try:
            return np.array(np.load(path, mmap_mode="r", allow_pickle=False))
        except (ValueError, EOFError) as error:
            raise DataError(f"{path}: {error}") from None
    rows = [*Text(path, options.encoding).rows()][bool(options.header) :]
    commas = any("," in cell for row in rows for cell in row.cells)
    decimal, matrix = options.decimal or ("," if commas else "."), []
    for row in rows:
        matrix.append([_entry(cell, decimal) for cell in row.cells[: row.width]])
        if None in matrix[-1]:
            column, hint = matrix[-1].index(None), "; if this row is a header, pass --header"
            problem = f"{row.cells[column][:40]!r} is not a finite number{hint * (row is rows[0])}"
            raise DataError(f"{path}: row {row.number}, column {column + 1}: {problem}")
        if row.width != rows[0].width:
            problem = f"has {row.width} numbers, but the first has {rows[0].width}"
            raise DataError(f"{path}: row {row.number} {problem}")
    return np.array(matrix)
