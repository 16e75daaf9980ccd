"""The `fastmesh` command."""

import argparse
import warnings
from collections.abc import Sequence

from _fastmesh import command
from .. import __version__
from ..data.files import DataWarning
from ..nn.light import LowLightWarning
from . import bench, calibrate, compile, demo, fullwave, predict, program, train
from .console import announce_compiling


def new_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="fastmesh",
        description="Train, calibrate and time photonic meshes.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"fastmesh {__version__}")
    return command.with_commands(
        parser, [demo, train, predict, calibrate, program, bench, compile, fullwave]
    )


def main(argv: Sequence[str] | None = None) -> int:
    with warnings.catch_warnings(), announce_compiling():
        for category in (DataWarning, LowLightWarning):
            warnings.simplefilter("always", category)
        return command.main(new_parser(), argv, "note")
