"""Over what band does a programmed mesh keep its matrix, with standard silicon couplers?

python examples/bandwidth.py picture.png    (needs gdstk)
"""

import argparse
import tempfile
from pathlib import Path

import gdstk
import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

import fastmesh as fm
from fdfd import devices

CENTER, LIMIT, TARGETS = 1.55, 0.1, 10
BAND = CENTER + np.linspace(-0.045, 0.045, 361)


def coupler_errors(length: float, band: ArrayLike) -> np.ndarray:
    """Of two silicon guides of 500 × 220 nm that run 200 nm apart for this length."""
    shape = devices.coupler((0, 0), length=length, gap=0.2, pitch=1.7, bend=4, width=0.5)
    library = gdstk.Library()
    cores = (gdstk.Polygon(part.exterior.coords, layer=1) for part in shape.geoms)
    library.new_cell("coupler").add(*cores)
    with tempfile.TemporaryDirectory() as folder:
        library.write_gds(path := Path(folder, "coupler.gds"), max_points=0)
        s = devices.solve_gds(path, band, margin=0.8, dl=0.025).s
    return fm.coupler_error(abs(s[:, 2, 0]) ** 2, abs(s[:, 3, 0]) ** 2)


def simulated_coupler() -> tuple[np.ndarray, np.ndarray]:
    """The wavelengths and the splitter errors of a coupler that is balanced at the centre."""
    lengths, few = (12, 18), [BAND[0], CENTER, BAND[-1]]  # the 2D model is fitted to its band
    balanced = np.interp(0, [coupler_errors(length, few)[1] for length in lengths], lengths)
    return BAND, coupler_errors(balanced, BAND)


def errors(n: int, curve: object) -> np.ndarray:
    """The RMS error over Haar-random targets at each wavelength. A common phase does not count."""
    squares = []
    for seed in range(TARGETS):
        target = fm.clements(n, seed=seed).matrix()
        mesh = fm.program(fm.clements(n), target)
        w = fm.across_band(mesh, BAND, curve, center=CENTER).matrix()
        squares.append(2 - 2 * abs(np.sum(w * target.conj(), axis=(1, 2))) / n)
    return np.sqrt(np.mean(squares, axis=0).clip(0))


def bandwidth(error: np.ndarray) -> float:
    """In nanometres."""
    return float(1000 * np.ptp(BAND[error <= LIMIT]))


def main() -> None:
    parser = argparse.ArgumentParser(description="The bandwidth of programmed meshes.")
    parser.add_argument("picture")
    picture, curve = parser.parse_args().picture, simulated_coupler()
    figure = Figure(figsize=(10, 3.8), dpi=110, layout="constrained")
    coupler, meshes = figure.subplots(1, 2)
    coupler.plot(*curve)
    coupler.set(xlabel="wavelength (µm)", ylabel="splitter error (rad)", title="The coupler")
    for n, color in ((4, "C0"), (16, "C1"), (64, "C2")):
        error, heaters = errors(n, curve), errors(n, 0.0)
        meshes.plot(BAND, error, color, label=f"{n} ports: {bandwidth(error):.0f} nm")
        meshes.plot(BAND, heaters, color, linestyle=":")
        print(
            f"{n} ports: {bandwidth(error):.1f} nm; {bandwidth(heaters):.1f} nm with ideal couplers"
        )
    meshes.axhline(LIMIT, color="grey", linewidth=0.8)
    meshes.set(xlabel="wavelength (µm)", ylabel="relative matrix error", ylim=(0, 0.4))
    meshes.set_title("Clements meshes; dotted with ideal couplers")
    meshes.legend(loc="lower right", framealpha=1)
    figure.savefig(picture)


if __name__ == "__main__":
    main()
