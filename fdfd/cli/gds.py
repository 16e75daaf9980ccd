"""Draw the fields and the spectrum of a device in a GDS file, and save that spectrum."""

import argparse
import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev
from tqdm import tqdm

from _fastmesh import Array, checks, command
from _fastmesh.atomic import replacing
from ..devices import rasterize, read_gds, slab_index, smooth
from ..devices.leads import PML, End, Mounted, flat_ends, guide_ends, is_open, with_leads
from ..devices.shapes import Shape
from ..doubts import held_back
from ..modes import step_of
from ..operator import bytes_needed
from ..simulation import Simulation
from ..sweeps import sweep
from ..touchstone import write_touchstone

_CELLS_PER_WAVELENGTH = 20
_WIDEST_GUIDE, _SHORTEST_GUIDE = 2.0, 0.5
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
        f"the side of a cell (default: {_CELLS_PER_WAVELENGTH} to a wavelength in the core)",
    )
    command.add_output_folder(parser, "results")


def _ends(shape: Shape, places: list[list[float]] | None) -> list[End]:
    if places is None:
        if ends := guide_ends(shape, _WIDEST_GUIDE, _SHORTEST_GUIDE):
            return ends
        raise ValueError(
            f"no guide of up to {_WIDEST_GUIDE:g} um ends square to x or y with open space ahead; "
            "name the ends with --port X Y"
        )
    flat, ends = flat_ends(shape), []
    for x, y in places:
        point = complex(*checks.point("--port", (x, y)))
        end = min(flat, key=lambda end: abs(end.middle - point), default=None)
        if end is None or abs(end.middle - point) > end.width / 2:
            nearest = f"; the nearest is at {end}" if end else ""
            raise ValueError(f"no guide ends square to x or y at ({x:g}, {y:g}){nearest}")
        if end in ends or not is_open(shape, end):
            problem = "is named twice" if end in ends else "faces another part of the device"
            raise ValueError(f"the end at {end} {problem}")
        ends.append(end)
    return ends


def _lead_phases(sim: Simulation, device: Mounted, eps: Any, wavelengths: Array) -> Array:
    """The phase of each lead, from its port to the guide's end: (wavelengths, ports)."""
    low, high = wavelengths[[0, -1]]
    nodes = np.unique((low + high) / 2 + (high - low) / 2 * np.cos(np.linspace(0, np.pi, 5)))
    steps = []
    with held_back():  # the sweep has said it all
        for wavelength in nodes:
            sim.update(eps(wavelength), wavelength)
            steps.append([step_of(sim.mode(port)).real for port in device.ports])
    curves = [
        Chebyshev.fit(nodes, row, len(nodes) - 1, (low / 2, high)) for row in np.transpose(steps)
    ]
    return np.asarray(
        np.transpose([curve(wavelengths) for curve in curves]) * device.leads / sim.dl
    )


def _spectrum(
    sim: Simulation, device: Mounted, eps: Any, wavelengths: Array, tolerance: float
) -> tuple[Array, list[float]]:
    """The S-matrices, and the wavelengths that were solved."""
    solved = []

    def note(wavelength: float) -> None:
        solved.append(wavelength)
        bar.update()

    with tqdm(desc="solved", unit=" wavelengths", disable=None, leave=False) as bar:
        try:
            return sweep(sim, wavelengths, device.ports, tolerance, eps=eps, progress=note), solved
        except ValueError as error:
            if "ports[" not in str(error):
                raise
            raise ValueError(
                f"{error}. Here ports[0] is port 1, and a port reaches --margin beyond its guide, "
                "or most of the way to the next one"
            ) from None


def run(options: argparse.Namespace) -> None:
    from .. import plot

    low, high = sorted(options.band)
    wavelengths, middle = np.unique(np.linspace(low, high, options.points)), (low + high) / 2
    layer = options.thickness, options.core_index, options.cladding_index
    is_te = options.polarization == "TE"

    def index(wavelength: float) -> float:
        return slab_index(*layer, wavelength, options.polarization)

    finest = low / index(low) / _CELLS_PER_WAVELENGTH
    dl = options.dl or math.floor(finest * 1000) / 1000 or finest
    shape = read_gds(options.file, options.layer, cell=options.cell)
    ends = _ends(shape, options.port)
    if dl > (narrowest := min(end.width for end in ends)) / 2:
        raise ValueError(
            f"cells of {dl:g} cannot resolve a guide of width {narrowest:g}; "
            "--band and --dl are in micrometres"
        )
    device = with_leads(shape, ends, options.margin, dl)
    nx, ny = (round(side / dl) for side in device.size)
    checks.memory(bytes_needed((nx, ny), True), f"a grid of {nx:,} × {ny:,} cells")
    options.out.mkdir(parents=True, exist_ok=True)

    def eps(wavelength: float) -> Any:
        core = [(device.shape, index(wavelength) ** 2)]
        return (smooth if is_te else rasterize)(core, device.size, dl, options.cladding_index**2)

    summary = [
        f"{options.file.name}, {options.polarization}: a 2D model with the slab's index, "
        f"{index(middle):.4f} at {middle:g} um",
        f"{nx} x {ny} cells of {dl:g} um",
        *(f"Port {number}: {end}" for number, end in enumerate(ends, 1)),
    ]
    print(*summary, sep="\n", flush=True)
    with held_back():
        sim = Simulation(eps(middle), middle, dl, PML, "Hz" if is_te else "Ez")
    s, solved = _spectrum(sim, device, eps, wavelengths, options.tolerance)
    with held_back(), sim:
        fields = sim.solve([sim.source(port) for port in device.ports[:_MOST_FIELDS]])
    back = np.exp(-1j * _lead_phases(sim, device, eps, wavelengths))
    s *= back[:, :, None] * back[:, None, :]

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
