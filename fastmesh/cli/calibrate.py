"""Fit a twin of a chip to a log of its drives, its lit input and its output powers."""

import argparse
import dataclasses
from pathlib import Path

from _fastmesh import command
from ..calibration.powers.assessment import LOST
from ..calibration.powers.fitting import fit_twin
from ..data.logs import Log, LogColumns, ranges, read_log
from ..mesh import Mesh, butterfly, clements, hardware_of, reck
from ..mesh.cells import CELLS
from ..storage import load, save
from . import console

_LAYOUTS = {"clements": clements, "reck": reck, "butterfly": butterfly}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("log", type=Path, metavar="LOG", help="a table with a row for each record")
    add("--save", type=Path, metavar="TWIN", help="(default: twin.npz, beside the picture)")
    command.add_output_folder(parser, "results")
    add("--seed", type=command.whole, default=0, help="(default: %(default)s)")
    add = parser.add_argument_group("the chip").add_argument
    add("--layout", choices=_LAYOUTS, help="(default: clements)")
    add("--cell", choices=CELLS, help="(default: mzi)")
    add("--design", type=Path, metavar="MESH", help="a saved mesh, in place of those two")
    add("--heaters", metavar="4-15,2", help="the place among the phases that each channel drives")
    add("--limits", type=float, nargs=2, metavar=("LOW", "HIGH"), help="(default: the log's range)")
    log = parser.add_argument_group("the log (default: detected)")
    add = log.add_argument
    add(
        "--drives",
        metavar="COLUMNS",
        help="numbers from 1 such as 2-17, or names such as theta,phi",
    )
    either = log.add_mutually_exclusive_group().add_argument
    either("--input", metavar="COLUMN", help="a number from 1, or a name")
    text = "the input that was lit in all records, counted from 0 or from --first-input"
    either("--only-input", type=command.whole, metavar="PORT", help=text)
    add("--powers", metavar="COLUMNS", help="as for --drives")
    add("--first-input", type=int, choices=[0, 1], help="the number of the first input")
    console.add_table_flags(add)


def _design(arguments: argparse.Namespace, n: int) -> Mesh:
    if arguments.design is None:
        make = _LAYOUTS[arguments.layout or "clements"]
        return make(n, seed=0, cell=arguments.cell or "mzi")  # type: ignore[operator]
    if arguments.layout or arguments.cell:
        raise ValueError("--design has its own layout and cell; leave out --layout and --cell")
    if not isinstance(design := load(arguments.design), Mesh):
        raise ValueError(f"{arguments.design}: it holds a {type(design).__name__}, not a mesh")
    if design.n != n:
        raise ValueError(
            f"{arguments.log}: it has {n} columns of powers, but the design {design.n} outputs"
        )
    return design


def _heaters(arguments: argparse.Namespace, design: Mesh, log: Log) -> list[int]:
    """The shifter that each column of drives belongs to, from `--heaters` or else from their
    number.
    """
    architecture = hardware_of(design).architecture
    count = log.drives.shape[1]
    columns = f"{count} columns of drives" + (
        f", {log.names[0]!r} to {log.names[-1]!r}" if log.names else ""
    )
    if arguments.heaters is not None:
        if (places := ranges(arguments.heaters)) is None or len(places) != count:
            raise ValueError(
                f"--heaters must give a number for each of the {columns}, as in 4-15,2"
            )
        return places
    size = design.phases.size
    screens = 1 + (architecture.cell.screen == "both")
    if count == size - screens * design.n:
        console.note("note: the shifters at the ports are taken to have no heaters")
        return [*range(design.n, design.n + count)]
    if count != size:
        raise ValueError(
            f"{arguments.log}: it has {columns}, but the design has {size} shifters, or "
            f"{size - screens * design.n} without those at its {design.n} ports. Pass --heaters, "
            "or another --layout or --cell"
        )
    return [*range(size)]


def run(arguments: argparse.Namespace) -> int:
    from ..plot.twin import draw_twin

    given = LogColumns(*(getattr(arguments, name) for name in LogColumns._fields))
    log = read_log(arguments.log, console.table_options(arguments), given)
    design = _design(arguments, log.powers.shape[1])
    heaters = _heaters(arguments, design, log)
    target = arguments.save or arguments.out / "twin.npz"
    if arguments.save is None:
        arguments.out.mkdir(parents=True, exist_ok=True)
    console.check_target("--save", target, arguments.log, arguments.design)
    twin = fit_twin(design, *log[:3], heaters=heaters, limits=arguments.limits, seed=arguments.seed)
    save(target, twin := dataclasses.replace(twin, names=log.names))
    print(f"{len(log.ports):,} records of {design.n} ports and {len(heaters)} heaters")
    print(f"error {twin.error:.2%}, on records that were kept back\n{twin.advice}")
    errors = twin.design.splitter_error
    print(f"splitter errors {errors.mean():+.3f} ± {errors.std():.3f} rad")
    if twin.dark_levels.any():
        print("dark levels", *(f"{level:.3g}" for level in twin.dark_levels))
    for channel, oddity in twin.suspects.items():
        print(f"suspect heater {log.names[channel] if log.names else channel}: {oddity}")
    console.note(f"wrote {target}")
    console.write_pictures(arguments.out, {"calibration.png": draw_twin(twin)})
    return int(twin.error >= LOST)
