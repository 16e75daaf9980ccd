"""A laboratory's log: which of its columns are what, and which of its rows are records."""

import re
from collections import Counter, defaultdict
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from _fastmesh import Array
from . import spelling
from .files import DataError, warn
from .table import Table, TableOptions

_UNIT = re.compile(r"[(\[][^\d)\]]*[)\]]")
_INPUT = re.compile(r"(lit)?(input|in|port|source|switch)(port|channel|number|no|index|idx)?")
_POWER_WORDS = {"p", "pd", "pow", "power", "pout", "out", "output", "det", "detector", "photodiode"}
_FLAGS = "name them with --drives, --input and --powers"
_MOST_GAPS = 0.25  # of the records


class LogColumns(NamedTuple):
    """What a user can say where a log is ambiguous. None means: work it out."""

    drives: str | None = None
    input: str | None = None
    powers: str | None = None
    first_input: int | None = None
    only_input: int | None = None
    """The input that was lit in all records, for a log with no column of inputs."""


class Log(NamedTuple):
    drives: Array
    ports: Array
    powers: Array
    names: tuple[str, ...]
    """Of the drives' columns. Empty without a header."""


def ranges(text: str) -> list[int] | None:
    """The numbers in a text such as `3-5,9` or `9-4`, or None if it is none."""
    parts = [re.fullmatch(r"(\d{1,7})(?:-(\d{1,7}))?", part.strip()) for part in text.split(",")]
    if not all(parts):
        return None
    numbers: list[int] = []
    for part in filter(None, parts):
        first, last = int(part[1]), int(part[2] or part[1])
        numbers += range(first, last + 1) if first <= last else range(first, last - 1, -1)
    return numbers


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
            labels = {label for label in labels if not _is_missing(label)}
            whole = all(label.isdecimal() and int(label) < table.width for label in labels)
            found += [column] * (whole and 1 < len(labels) < len(rows))
    if len(found) != 1:
        raise DataError(
            f"{table.path}: it is unclear which column holds the lit input; pass --input, or "
            "--only-input if the same one was lit in all records"
        )
    return found[0]


def _roles(table: Table, given: LogColumns) -> tuple[list[int], int | None, list[int]]:
    """The columns of the drives, of the lit input if there is one, and of the powers."""
    port = None
    if given.only_input is None:
        port = _input_column(table) if given.input is None else table.find("--input", given.input)
    series = {words: columns for words, columns in _series(table).items() if port not in columns}
    drives = None if given.drives is None else _chosen(table, "--drives", given.drives)
    powers = None if given.powers is None else _chosen(table, "--powers", given.powers)
    if not series:  # the order is drives, input, powers
        rest = [c for c in table.columns if c not in [*(drives or ()), *(powers or ()), port]]
        rest = table.without_index([column for column in rest if not table.is_text(column)])
        if drives or powers:
            return drives or rest, port, powers or rest
        if port is not None:
            drives = [c for c in rest if c < port]
            powers = [c for c in rest if c > port]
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
    found = [re.fullmatch(r"[^\W\d]*[ _]?(\d{1,9})", label) for label in labels]
    n = len(powers)
    ports = np.array([int(match[1]) if match else -1 for match in found])
    if first is None:
        zeros = np.sum(ports == 0)
        tops = np.sum(ports == n)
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


def _is_missing(cell: str) -> bool:
    """Whether it stands for no value: empty, `NaN`, `OVLD`, `#DIV/0!`, `1.#QNAN` and the like."""
    return not spelling.is_number(cell) and ("#" in cell or not re.search(r"\d", cell))


def _listed(numbers: list[int]) -> str:
    shown = ", ".join(map(str, numbers[:8])) + ", …" * (len(numbers) > 8)
    return f"row {shown} is" if len(numbers) == 1 else f"{len(numbers)} rows ({shown}) are"


def _leave_out_text(table: Table) -> list[str]:
    """Leave out units, remarks and repeated headers. Give each column's name with its unit.

    Such a row has words, and at most one number: a unit can be written as 1.
    """
    names = [*table.top]
    has_data = False
    for row in table.rows():
        numbers = [*islice(filter(spelling.is_number, row.cells), 2)]
        if len(numbers) > 1 or numbers == [*filter(None, row.cells)]:
            has_data = True
            continue
        table.left_out.add(row.number)
        if not has_data:
            names = [" ".join(pair) for pair in zip(names, table.padded(row), strict=False)]
    if table.left_out:
        warn(table.path, f"{_listed(sorted(table.left_out))} left out as text, such as units")
    return names


def _leave_out_gaps(table: Table, columns: list[int]) -> None:
    """Leave out the records that lack a value in one of these columns, unless they are many.

    Many gaps are more likely to mean something, such as a drive that did not change.
    """
    gaps = {}
    total = 0
    for row in table.rows():
        cells = table.padded(row)
        total = total + 1
        if (column := next((c for c in columns if _is_missing(cells[c])), None)) is not None:
            gaps[row.number] = column
    if len(gaps) > max(_MOST_GAPS * total, 1):
        column = Counter(gaps.values()).most_common(1)[0][0]
        number = next(number for number in gaps if gaps[number] == column)
        problem = f"a value is missing here, and in {len(gaps)} of the {total} records in all"
        raise table.error(number, column, f"{problem}; fill them in, or remove those rows")
    if gaps:
        where = f"{'the first ' * (len(gaps) > 1)}in column {next(iter(gaps.values())) + 1}"
        warn(table.path, f"{_listed([*gaps])} left out for a missing value, {where}")
        table.left_out.update(gaps)


def _are_in_db(table: Table, powers: list[int], names: list[str]) -> bool:
    in_db = [bool(re.search(r"(?i)(?<![a-z])dB[mW]?\b", names[column])) for column in powers]
    if any(in_db) and not all(in_db):
        problem = "other powers are in dB, but this one does not say so; give all one unit"
        raise table.error(table.first.number, powers[in_db.index(False)], problem)
    return all(in_db)


def _only_port(given: LogColumns, n: int) -> int:
    first = given.first_input or 0
    if given.only_input is None or not first <= given.only_input < first + n:
        raise DataError(
            f"--only-input must be from {first} to {first + n - 1}, as the {n} columns of powers "
            f"imply, got {given.only_input}"
        )
    return given.only_input - first


def read_log(path: Path, options: TableOptions, given: LogColumns) -> Log:
    """The records of a log. `given` has the columns that the user has named, and the rest are
    detected.
    """
    table = Table(path, options)
    detected = table.top_is_marked() or table.top_is_text(table.columns)
    table.has_header = detected if options.header is None else options.header
    names_with_units = _leave_out_text(table)
    drives, port, powers = _roles(table, given)
    used = [*drives, *powers] if port is None else [*drives, port, *powers]
    if len({*used}) != len(used):
        raise DataError(f"{path}: a column has two roles; {_FLAGS}")
    if unused := sorted({*table.columns} - {*used}):
        names = [repr(table.top[c]) if table.has_header else str(c + 1) for c in unused]
        warn(path, f"these columns are left out: {', '.join(names[:8])}{', …' * (len(names) > 8)}")
    _leave_out_gaps(table, used)
    data = table.read([*drives, *powers], port)
    settings, light = np.split(data.x, [len(drives)], axis=1)
    if _are_in_db(table, powers, names_with_units):
        warn(path, "the powers are taken to be in dB")
        light = 10 ** ((light - light.max()) / 10)
    if port is None:
        ports = np.full(len(light), _only_port(given, len(powers)))
    else:
        ports = _ports(table, data.labels, port, powers, given.first_input)
    return Log(settings, ports, light, table.names(drives) or ())
