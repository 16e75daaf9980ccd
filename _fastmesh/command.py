"""The frame of a command: its subcommands, the types of its flags, its messages and exit codes."""

import argparse
import math
import os
import reprlib
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

from tqdm import tqdm


def note(program: str, message: object) -> None:
    """Standard output is kept for results."""
    tqdm.write(f"{program}: {message}", file=sys.stderr)


def flag_type(kind: type, allowed: Callable[[Any], bool], expected: str) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            if allowed(value := kind(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"expected {expected}, got {reprlib.repr(text)}")

    return convert


count = flag_type(int, lambda value: 1 <= value < 2**63, "a whole number from 1, below 2^63")
whole = flag_type(int, lambda value: value >= 0, "a whole number from 0")
positive = flag_type(float, lambda value: 0 < value < math.inf, "a positive number")
amount = flag_type(float, lambda value: 0 <= value < math.inf, "a number from 0")
fraction = flag_type(float, lambda value: 0 < value < 1, "a number between 0 and 1")


def add_output_folder(parser: argparse.ArgumentParser, what: str = "pictures") -> None:
    where = f"where the {what} go (default: %(default)s)"
    parser.add_argument("--out", type=Path, default="fastmesh-output", metavar="FOLDER", help=where)


def with_commands(
    parser: argparse.ArgumentParser, modules: list[ModuleType]
) -> argparse.ArgumentParser:
    """Each module is a subcommand, with `add_arguments` and `run`."""
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in modules:
        name = module.__name__.rpartition(".")[2]
        summary = module.__doc__
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def main(parser: argparse.ArgumentParser, argv: Sequence[str] | None, warning: str) -> int:
    """`warning` labels warnings."""
    for stream in (sys.stdout, sys.stderr):  # an ASCII locale or a legacy console lacks characters
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    arguments = parser.parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_, **__: note(parser.prog, f"{warning}: {text}")
            code = arguments.run(arguments)
            sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except MemoryError as error:  # Python's own has no message
        note(parser.prog, f"error: {str(error) or 'out of memory; use a smaller size or batch'}")
        return 1
    except (ValueError, OSError, ImportError, FloatingPointError) as error:
        note(parser.prog, f"error: {error}")
        return 1
    except KeyboardInterrupt:
        note(parser.prog, "interrupted")
        return 130
    return int(code or 0)
