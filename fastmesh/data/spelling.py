"""Reading one cell as a number or as a label."""

import math
import re
import unicodedata

_SPACES = " \u00a0\u202f\u2009'\u2019"  # also used between thousands


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands}{_SPACES}]\d{{3}})+"
    digits = rf"(?:(?:\d+|{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+)"
    return re.compile(rf"[-+\u2212]?{digits}(?:[eE][-+\u2212]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {
    decimal: str.maketrans({**dict.fromkeys(other + _SPACES), decimal: ".", "\u2212": "-"})
    for decimal, other in (".,", ",.")
}
_TRUTHS = {"True": 1.0, "TRUE": 1.0, "False": 0.0, "FALSE": 0.0}  # as pandas and R write them


def number(cell: str, decimal: str) -> float | None:
    """The value of a cell under one decimal mark, or None if it is no finite number."""
    if not _PATTERNS[decimal].fullmatch(cell):
        return _TRUTHS.get(cell)
    value = float(cell.translate(_PLAIN[decimal]))
    return value if math.isfinite(value) else None


def is_number(cell: str) -> bool:
    return cell in _TRUTHS or any(pattern.fullmatch(cell) for pattern in _PATTERNS.values())


def name(cell: str) -> str:
    """Text in one spelling: no stray spaces, and accents composed."""
    return unicodedata.normalize("NFC", " ".join(cell.replace("\u200b", "").split()))


def label(cell: str) -> str:
    """A class name. `3.0`, `3,00` and `3e+00` are the class `3`; `007` stays as it is."""
    text = name(cell)
    if re.fullmatch(r"-?\d+([.,]0{1,2}|[.,]0{4,}|([.,]\d+)?[eE][-+]\d+)|-?\d\.000", text):
        value = float(text.replace(",", "."))
        if value.is_integer() and abs(value) < 2**53:
            return str(int(value))
    return text


_MONTH = r"(jan|feb|mar(ch)?|apr(il)?|may|june?|july?|aug|sept?|oct|nov|dec)"
_ACTIVE = re.compile(
    rf"""[=+\-@＝＋－＠\t\r'].*                     # a formula, or our own escape
    | [($€£]?[\d.][\d\s.,:/\-]*(e[-+]?\d+|[%)]|[ap]m)?   # a number, a date or a time
    | {_MONTH}[\s\-/.]*\d+ | \d+[\s\-/.]*{_MONTH}([\s\-/.]*\d+)?
    """,
    re.IGNORECASE | re.VERBOSE | re.DOTALL,
)


def for_spreadsheet(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run or rewrite.

    A plain number comes back from a spreadsheet as it went in, so it is left alone.
    """
    if re.fullmatch(r"0|-?[1-9]\d{0,10}|-?(0|[1-9]\d{0,5})\.\d{0,4}[1-9]", text):
        return text
    # Where the list separator is a semicolon, what follows one starts a cell of its own.
    text = re.sub(r";(?=\s*[=+\-@])", ";'", text)
    return f"'{text}" if _ACTIVE.fullmatch(text) else text
