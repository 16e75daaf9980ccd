"""Draw the fields and the spectrum of a device in a GDS file, and save that spectrum."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from _fastmesh import command
from _fastmesh.atomic import replacing
from ..doubts import held_back
from ..drawings.gds import read_gds
from ..drawings.leads import chosen_ends
from ..drawings.planar import CELLS_PER_WAVELENGTH, Planar, Stack
from ..spectra.touchstone import write_touchstone

_MOST_FIELDS = 4


def _layer(text: str) -> tuple[int, ...]:
    parts = text.replace(",", "/").split("/")
    if len(parts) > 2 or not all(part.strip().isdecimal() for part in parts):
        raise argparse.ArgumentTypeError(f"expected a layer such as 1 or 1/0, got {text!r}")
    return tuple(map(int, parts))


_count = command.flag_type(int, lambda n: 1 <= n <= 10**6, "a whole number from 1 to a million")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    def add(
        flag: str, default: Any, text: str, kind: Any = command.positive, **options: Any
    ) -> None:
        shown = "" if default is None else " (default: %(default)s)"
        parser.add_argument(flag, type=kind, default=default, help=text + shown, **options)

    parser.epilog = "Lengths are in micrometres."
    parser.add_argument("file", type=Path, help="a GDSII file")
    add("--layer", "1", "the cores' layer, such as 1 or 1/0", _layer)
    add("--cell", None, "the cell to simulate (default: the only top cell)", str)
    text = "a port at the guide's end nearest to this point; repeat it (default: every open end)"
    add("--port", None, text, float, nargs=2, action="append", metavar=("X", "Y"))
    add("--thickness", 0.22, "of the layer")
    add("--core-index", 3.476, "of the layer")
    add("--cladding-index", 1.444, "all around it")
    add("--polarization", "TE", "of the slab's mode", str.upper, choices=("TE", "TM"))
    add("--band", (1.5, 1.6), "the range of wavelengths", nargs=2, metavar=("FROM", "TO"))
    add("--points", 201, "wavelengths in the band", _count)
    add("--tolerance", 1e-4, "of the interpolated S-matrix")
    add("--margin", 1.2, "cladding between the device and the PML")
    add(
        "--dl",
        None,
        f"the side of a cell (default: {CELLS_PER_WAVELENGTH} to a wavelength in the core)",
    )
    command.add_output_folder(parser, "results")


def run(options: argparse.Namespace) -> None:
    from .. import plot

    low, high = sorted(options.band)
    wavelengths, middle = np.unique(np.linspace(low, high, options.points)), (low + high) / 2
    stack = Stack(*(getattr(options, name) for name in Stack._fields))
    finest, shape = stack.cell_size(low), read_gds(options.file, options.layer, cell=options.cell)
    ends, dl = chosen_ends(shape, options.port), options.dl or finest
    planar, solved = Planar(shape, ends, stack, options.margin, dl), []
    options.out.mkdir(parents=True, exist_ok=True)
    summary = [
        f"{options.file.name}, {options.polarization}: a 2D model with the slab's index, "
        f"{stack.index_at(middle):.4f} at {middle:g} um",
        "{} x {} cells of {:g} um".format(*planar.cells, dl),
        *(f"Port {number}: {end}" for number, end in enumerate(ends, 1)),
    ]
    print(*summary, sep="\n", flush=True)

    def note(wavelength: float) -> None:
        solved.append(wavelength)
        bar.update()

    sim, device = planar.simulation(middle), planar.device
    with tqdm(desc="solved", unit=" wavelengths", disable=None, leave=False) as bar:
        s = planar.spectrum(sim, wavelengths, options.tolerance, note)
    with held_back(), sim:
        sim.update(planar.eps(middle), middle)
        fields = sim.solve([sim.source(port) for port in device.ports[:_MOST_FIELDS]])

    stem = options.out / options.file.stem
    name = f"{stem}.s{len(ends)}p"
    touchstone = write_touchstone(name, wavelengths, s, comment="\n".join(summary))
    arrays = Path(f"{stem}-spectrum.npz")
    with replacing(arrays) as file:
        np.savez(file, wavelengths=wavelengths, s=s)
    pictures = Path(f"{stem}-fields.png"), Path(f"{stem}-spectrum.png")
    name = f"Re {sim.polarization} at {middle:g} µm"
    plot.device_fields(device, ends, fields, dl, name).savefig(pictures[0])
    plot.spectrum(wavelengths, s[:, :, :_MOST_FIELDS], np.isin(wavelengths, solved)).savefig(
        pictures[1]
    )
    at = len(wavelengths) // 2
    shares = ", ".join(f"{k}: {abs(z) ** 2:.2%}" for k, z in enumerate(s[at, :, 0], 1))
    print(f"Solved {len(solved)} of {len(wavelengths)} wavelengths")
    print(f"From port 1 at {wavelengths[at]:g} um to port {shares}")
    print("Written:", touchstone, arrays, *pictures)
