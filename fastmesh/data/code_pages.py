"""The code page of a table that is not Unicode, where its words leave no doubt.

A few short labels rarely settle it: the bytes of `猫` in GBK are also good Korean. So a guess is
made only for words that are spelled like Western ones, or for text long enough to show one
language's letter frequencies. A code page can change names, but never a number.
"""

import re
from pathlib import Path

from .files import DataError, warn

_PAGES = [f"cp{page}" for page in (*range(1250, 1259), 874, 932, 949, 950, 850)] + ["gb18030"]
_MOST_WORDS = 500
"""The words that are looked at, which keeps the detection quick."""

_LEAST_COHERENCE = 0.3
"""How well the letters must fit a language, on charset-normalizer's scale from 0 to 1."""


_SIGNS = re.compile("[\xa0€°µ§±×÷²½–—‘’“”„«»…©®™·‰]|(?<=m)³|(?<![^\\W\\d])[£¥](?![^\\W\\d])")
_ALPHABETS = ["äöüßé", "àâçéèêëîïôœùûü", "áéíñóúü", "áâãàçéêíóôõú", "àèéìòù", "åäöæøé"]
# Where these letters stand, they are more likely the č, ę, ń, ř, ć, ă, ő, ű, ě, ň, ů, ą and ś of
# Central European text. No Western language spells so.
_UNWESTERN = re.compile(
    r"""è[aeiouyáí] | [aeoyáí]è | iè[^rmcgvtd] | iè$ | ^è.
    | [aeiou]ê | ê[^tmlcnvs] | ñ(?![aeiouáéíóú])
    | ø[aeiouáí] | [aeiouáí]ø | æ[aeiou] | [aeiouó]æ
    | (?<![çh])ã(?![eo]) | õ(?!e) | û(?![tlrn]) | yû | ì | [òù]. | à. | œ(?![ui])
    | [^a-z]{3} | ^[^a-z]{2}$ | ^[^a-zà]$
    """,
    re.VERBOSE,
)


def _is_western(word: bytes) -> bool:
    for part in _SIGNS.split(word.decode("cp1252", "replace").lower()):
        accented = {letter for letter in part if not letter.isascii()}
        spelled = any(accented <= {*letters} for letters in _ALPHABETS)
        if accented and (not spelled or _UNWESTERN.search(part)):
            return False
    return not re.search(rb"[\x80-\xff]{3}|^[\xa1-\xff]{2}$", word)


def code_page(path: Path, raw: bytes) -> str:
    """Raises DataError, with the possible readings, unless one of them is clearly right."""
    words = dict.fromkeys(match[0] for match in re.finditer(rb"[@-~\x80-\xff]+", raw))
    foreign = [word for word in words if not word.isascii()][:_MOST_WORDS]
    sample = b" ".join(foreign)
    page = "cp1252"
    if not all(map(_is_western, re.findall(rb"[A-Za-z\x80-\xff]+", sample))):
        from charset_normalizer import from_bytes

        readings = [*from_bytes(sample, cp_isolation=_PAGES)]
        likely = [reading for reading in readings if reading.coherence > 0]
        if len(likely) != 1 or likely[0].coherence < _LEAST_COHERENCE or likely[0].chaos:
            shown = "; ".join(f"{r.encoding} gives {str(r)[:20]!r}" for r in readings[:6])
            raise DataError(
                f"{path}: the text is not UTF-8, and its code page is ambiguous"
                f"{f' ({shown})' * bool(shown)}; name it with --encoding"
            )
        page = likely[0].encoding
    shown = sample.decode(page, "replace")[:40]
    warn(path, f"not UTF-8, so read as {page} ({shown!r}); if that is wrong, pass --encoding")
    return page
