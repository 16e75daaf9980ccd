"""Find the drives that give a matrix, for a twin from `fastmesh calibrate`."""

import argparse
from pathlib import Path

from _fastmesh import command
from ..calibration.powers.driving import is_powers
from ..calibration.powers.twin import Twin
from ..data.spelling import for_spreadsheet
from ..data.targets import read_matrix
from ..storage import load
from . import console


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("twin", type=Path, metavar="TWIN")
    add("target", type=Path, metavar="TARGET", help="a table or a .npy file, with a row per output")
    add("--out", type=Path, metavar="CSV", help="write a file instead of printing")
    add("--seed", type=command.whole, default=0, help="(default: %(default)s)")
    console.add_table_flags(add)


def run(arguments: argparse.Namespace) -> None:
    if arguments.out:
        console.check_target("--out", arguments.out, arguments.twin, arguments.target)
    if not isinstance(twin := load(arguments.twin), Twin):
        raise ValueError(
            f"{arguments.twin}: it holds a {type(twin).__name__}, not a twin from calibrate"
        )
    target = read_matrix(arguments.target, console.table_options(arguments), twin.design.n)
    try:
        drives, error = twin.program(target, seed=arguments.seed, return_error=True)
    except (TypeError, ValueError) as problem:
        raise ValueError(f"{arguments.target}: {problem}") from None
    names = [*map(for_spreadsheet, twin.names)] or range(len(drives))
    console.write_table(
        arguments.out, [("channel", "drive"), *zip(names, drives.tolist(), strict=True)]
    )
    kind = "powers" if is_powers(target) else "amplitudes, up to the phases at the ports,"
    console.note(f"the twin's {kind} are {error:.3%} off the target")
