"""From the bytes of a table to rows of cells: the encoding and the delimiter."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from .code_pages import code_page
from .files import DataError, check_file, warn
from .spelling import is_number

_SAMPLE_ROWS = 200
"""The rows from which a table's delimiter and header are detected."""

_SAMPLE_BYTES = 2**22
"""A limit on the text of those, for files with very long rows."""

_DELIMITERS = "\t;|, "  # where two fit equally well, the earlier one wins

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or a spreadsheet; save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "a spreadsheet; save the sheet as CSV",
    b"\x1f\x8b": "compressed; unpack it first",
    b"\x93NUMPY": "a single array; save x and y together with numpy.savez",
    **{
        bytes([0x80, protocol]): "a pickle, which is never loaded; save the data as CSV or NPZ"
        for protocol in range(2, 6)
    },
}


class Row(NamedTuple):
    number: int
    """As a spreadsheet counts them: from 1, with titles and blank rows."""
    cells: list[str]

    @property
    def width(self) -> int:
        """Cells up to the last one that is not empty."""
        width = len(self.cells)
        while width and not self.cells[width - 1]:
            width -= 1
        return width


def _encoding_of(path: Path, raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    for mark, what in _NOT_TEXT.items():
        if raw.startswith(mark):
            raise DataError(f"{path}: this is {what}")
    head = raw[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    if 0 in head:
        raise DataError(f"{path}: this is binary data, not a table")
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError:
        text = raw.decode("utf-8", "replace")
        wide = len(text) - len(text.encode("ascii", "ignore"))
        broken = text.count("\ufffd")
        if wide <= 2 * broken:  # otherwise it is UTF-8 with a stray byte, which has a row
            return code_page(path, raw)
    return "utf-8"


def _uncommented(path: Path, utf8: bytes) -> tuple[bytes, int]:
    """Blank the `# ` lines that `numpy.savetxt` writes above and below a table.

    The last one above may be the header, so it only loses its mark. Its number is returned too.
    """
    if not re.search(rb"(?:^|[\r\n])#[ \r\n]", utf8):
        return utf8, 0
    lines = utf8.splitlines(keepends=True)
    data = [i for i, line in enumerate(lines) if line.strip() and not re.match(rb"#(\s|$)", line)]
    if not data or lines[0].startswith(b"#\t"):
        return utf8, 0
    outside = (*range(data[0]), *range(data[-1] + 1, len(lines)))
    comments = [i for i in outside if lines[i].strip(b"# \r\n")]
    header = max((i for i in comments if i < data[0]), default=-1)
    for i in outside:
        if i in comments and i != header:
            warn(path, f"row {i + 1} is skipped as a comment")
        lines[i] = lines[i][2:] if i == header else b"\r\n"
    return b"".join(lines), header + 1


class Text:
    """A delimited text file, which can be walked row by row any number of times."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        check_file(path)
        self.path = path
        raw = path.read_bytes()
        encoding = encoding or _encoding_of(path, raw)
        try:
            text = raw.decode(encoding)
        except LookupError:
            raise DataError(f"--encoding {encoding} is not a known text encoding") from None
        except UnicodeDecodeError as error:
            row = raw[: error.start].decode(encoding, "replace").count("\n") + 1
            raise DataError(
                f"{path}: row {row} is not {encoding} text; name the right one with --encoding"
            ) from None
        self._utf8, self.comment = _uncommented(path, text.lstrip("\ufeff").rstrip("\x1a").encode())
        """`comment` is the number of a first row that was a comment, or 0."""
        self._declared = re.match(rb'"?sep=([\t;|, ])"?[\r\n]', self._utf8)  # Excel's hint
        if self._declared:
            self.delimiter = self._declared[1].decode()
        else:
            self.delimiter = max(_DELIMITERS, key=self._fitness)
        self.sample = list(islice(self.rows(), _SAMPLE_ROWS))
        if not self.sample:
            raise DataError(f"{path}: the file has no rows")

    def rows(self) -> Iterator[Row]:
        """The rows that are not blank, with their cells stripped."""
        return self._split(self._utf8, self.delimiter, strict=True)

    def _split(self, utf8: bytes, delimiter: str, strict: bool) -> Iterator[Row]:
        stream = io.TextIOWrapper(io.BytesIO(utf8), "utf-8", "replace", newline="")
        lines = (line.strip() for line in stream) if delimiter == " " else stream
        number = 0
        try:
            reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
            for number, cells in enumerate(reader, 1):
                cells = list(map(str.strip, cells))
                if any(cells) and not (number == 1 and self._declared):
                    yield Row(number, cells)
        except csv.Error as error:
            if strict:
                message = f"{self.path}: row {number + 1}: {error}; is a quote left open?"
                raise DataError(message) from None

    def _fitness(self, delimiter: str) -> float:
        """How much a delimiter makes the first rows look like a table of numbers."""
        rows = list(islice(self._split(self._utf8[:_SAMPLE_BYTES], delimiter, False), _SAMPLE_ROWS))
        width = common_width(rows)
        if width < 2:
            return 1e-3 if delimiter == "," else 0.0
        regular = [row.cells[: min(width, 50)] for row in rows if row.width == width]
        cells = [cell for row in regular for cell in row if cell]
        # A cell that holds a stronger delimiter is a sign of cutting at the wrong one.
        stronger = set(_DELIMITERS[: _DELIMITERS.index(delimiter)])
        merit = sum(1.0 if is_number(c) else 0.8 * stronger.isdisjoint(c) for c in cells)
        numeric = any(map(is_number, cells))
        return len(regular) / len(rows) * merit / len(cells) * (1.0 if numeric else 0.1)


def common_width(rows: list[Row]) -> int:
    """The width of most rows. Of two that are equally common, the larger."""
    counts = Counter(row.width for row in rows)
    return max(counts, key=lambda width: (counts[width], width), default=0)
