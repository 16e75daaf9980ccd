"""Over what band does a programmed mesh keep its matrix, with couplers from Maxwell's equations?

python examples/bandwidth.py picture.png
"""

import argparse

import numpy as np
from matplotlib.figure import Figure

import fastmesh as fm
import fdfd
from fdfd import devices

CENTER, LIMIT, TARGETS = 1.55, 0.1, 10
BAND = CENTER + np.linspace(-0.045, 0.045, 361)


def simulated_coupler() -> tuple[np.ndarray, np.ndarray]:
    """The wavelengths and the splitter errors of the coupler in `devices.mzi_mesh`."""
    length = devices.mzi_mesh(1).coupler_length
    end, guides = 8 + length, (1.44, 3.04)
    parts = [devices.coupler((1, 2.24), length=length, gap=0.22, pitch=1.6, bend=3.5, width=0.3)]
    parts += [devices.guide((x, y), (x + 1.5, y), 0.3) for x in (-0.5, end) for y in guides]
    eps = devices.rasterize([(part, 2.85**2) for part in parts], (end + 1, 4.48), 0.04, 1.44**2)
    ports = [fdfd.Port((0.8, guides[0]), 1.6, "+x")]
    ports += [fdfd.Port((end + 0.2, y), 1.6, "-x") for y in guides]
    powers = abs(fdfd.sweep(fdfd.Simulation(eps), BAND, ports, 1e-4)[:, 1:, 0]) ** 2
    return BAND, fm.coupler_error(*powers.T)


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
