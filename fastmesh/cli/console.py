"""What the commands share: messages on standard error, and types of arguments."""

import argparse
import math
import sys
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from numba.core import event
from tqdm import tqdm

from .._files.atomic import check_writable
from ..data.table import TableOptions


def note(message: str) -> None:
    """Standard output is kept for results."""
    tqdm.write(f"fastmesh: {message}", file=sys.stderr)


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


def _argument(kind: type, allowed: Callable[[Any], bool], expected: str) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            if allowed(value := kind(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"expected {expected}, got {text!r}")

    return convert


count = _argument(int, lambda value: value >= 1, "a whole number from 1")
whole = _argument(int, lambda value: value >= 0, "a whole number from 0")
positive = _argument(float, lambda value: 0 < value < math.inf, "a positive number")
amount = _argument(float, lambda value: 0 <= value < math.inf, "a number from 0")
fraction = _argument(float, lambda value: 0 < value < 1, "a number between 0 and 1")


def add_output_folder(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("fastmesh-output"),
        metavar="FOLDER",
        help="where the pictures go (default: %(default)s)",
    )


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
