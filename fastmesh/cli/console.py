"""What the commands share: messages on standard error, tables, and the files that they write."""

import argparse
import csv
import functools
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from numba.core import event

from _fastmesh import command
from _fastmesh.atomic import check_writable, replacing
from ..data.table import TableOptions

note = functools.partial(command.note, "fastmesh")


class _Announcer(event.Listener):
    announced = False

    def on_start(self, event: Any) -> None:
        if not self.announced:
            self.announced = True
            note("compiling kernels for this CPU; they are cached for later runs")

    def on_end(self, event: Any) -> None:
        """Nothing to say."""


def announce_compiling() -> AbstractContextManager[None]:
    """Say so once if Numba compiles anything. Loading from its cache does not count."""
    listener: AbstractContextManager[None] = event.install_listener("numba:compile", _Announcer())
    return listener


def add_table_flags(add: Callable[..., Any]) -> None:
    add("--header", action=argparse.BooleanOptionalAction, help="(default: detected)")
    add("--decimal", choices=["point", "comma"], help="(default: detected)")
    add("--encoding", help="of the text, such as cp1251 (default: detected)")


def table_options(arguments: argparse.Namespace) -> TableOptions:
    decimal = {"point": ".", "comma": ",", None: None}[arguments.decimal]
    return TableOptions(header=arguments.header, decimal=decimal, encoding=arguments.encoding)


def check_target(flag: str, target: Path, *sources: Path | None) -> None:
    """Find out before the work, not after it, that its result has nowhere to go."""
    if target.exists() and any(s and s.exists() and target.samefile(s) for s in sources):
        raise ValueError(f"{flag} {target} would overwrite an input")
    check_writable(target)


def write_table(target: Path | None, rows: list[tuple[Any, ...]]) -> None:
    """As CSV, to a file or to standard output."""
    # `csv` quotes a cell only for the line breaks in its own terminator, so that must have both.
    lines: list[str] = []
    csv.writer(SimpleNamespace(write=lines.append), lineterminator="\r\n").writerows(rows)
    text = "".join(f"{line[:-2]}\n" for line in lines)
    if target:
        with replacing(target) as file:
            file.write(text.encode("utf-8-sig"))  # the mark tells Excel it is UTF-8
    else:
        print(text, end="")


def write_pictures(folder: Path, figures: dict[str, Any]) -> None:
    """A folder that cannot be written is only noted: the results have been printed already."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with warnings.catch_warnings():  # class names may be in a script that the font lacks
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
            for name, figure in figures.items():
                figure.savefig(folder / name)
    except OSError as error:
        note(f"note: the pictures were not written: {error}")
    else:
        note(f"wrote {' and '.join(str(folder / name) for name in figures)}")
