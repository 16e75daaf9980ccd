"""The `fastmesh` command."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence

from .. import __version__
from ..data.files import DataWarning
from ..nn.light import LowLightWarning
from ..nn.result import TrainingDiverged
from . import bench, demo, fullwave, predict, train
from .console import announce_compiling, note


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="fastmesh", description="Train photonic neural networks.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"fastmesh {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (demo, train, predict, bench, fullwave):
        name, summary = module.__name__.rpartition(".")[2], module.__doc__
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):  # an ASCII locale or a legacy console lacks characters
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    arguments = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings(), announce_compiling():
            warnings.showwarning = lambda message, *_, **__: note(f"note: {message}")
            for category in (DataWarning, LowLightWarning):
                warnings.simplefilter("always", category)
            code = arguments.run(arguments)
            sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, OSError, MemoryError, TrainingDiverged) as error:
        note(f"error: {error}")
        return 1
    except KeyboardInterrupt:
        note("interrupted")
        return 130
    return int(code or 0)
