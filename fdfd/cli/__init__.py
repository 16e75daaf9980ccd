"""The `fdfd` command."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from . import demo, gds


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="fdfd", description="A 2D Maxwell solver.")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (demo, gds):
        name, summary = module.__name__.rpartition(".")[2], module.__doc__
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        module.add_arguments(command)
        where = "where the results go (default: %(default)s)"
        command.add_argument(
            "--out", type=Path, default="fastmesh-output", metavar="FOLDER", help=where
        )
        command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):  # an ASCII locale or a legacy console lacks characters
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    arguments = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_, **__: print(
                f"fdfd: warning: {text}", file=sys.stderr
            )
            arguments.run(arguments)
    except (ValueError, OSError, MemoryError, ImportError) as error:
        print(f"fdfd: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0
