"""From a simulated log to a programmed chip. It writes log.csv, for `fastmesh calibrate` too."""

import numpy as np

import fastmesh as fm

N, VOLTS = 8, 5.0
rng, design = np.random.default_rng(0), fm.clements(N)
HEATERS = range(N, N * N)  # the screen has none

# What the laboratory does not know.
errors, offsets = rng.normal(0.02, 0.02, (design.n_mzi, 2)), rng.uniform(0, 2 * np.pi, N * N)
MADE = design.with_hardware(errors, phase_offset=offsets)
GAINS = (np.eye(N * N) + 0.02 * np.eye(N * N, k=1) + 0.02 * np.eye(N * N, k=-1))[:, HEATERS]
GAINS *= rng.uniform(0.95, 1.05, len(HEATERS)) * 7.5 / VOLTS**2
PASSED = rng.uniform(0.7, 1, N)


def chip(volts):
    return MADE.with_phases(GAINS @ (volts**2 - 0.001 * volts**4))


def measure(volts, port):
    laser = rng.uniform(0.8, 1.2)
    return laser * PASSED * abs(chip(volts).matrix()[:, port]) ** 2 + rng.normal(0, 1e-3, N)


def main():
    volts, ports = VOLTS * np.sqrt(rng.random((400, len(HEATERS)))), np.arange(400) % N
    powers = np.array([*map(measure, volts, ports)])
    names = [*(f"V{k}" for k in range(len(HEATERS))), "input", *(f"P{k}" for k in range(N))]
    log = np.column_stack([volts, ports, powers])
    np.savetxt("log.csv", log, "%.6g", ",", header=",".join(names), comments="")

    twin = fm.fit_twin(design, volts, ports, powers, heaters=HEATERS, limits=(0, VOLTS))
    print(f"{twin}\n{twin.advice}")
    target = np.fft.fft(np.eye(N), norm="ortho")
    matrix = chip(twin.program(target)).matrix()
    matrix = matrix / np.sign(matrix[:, :1])  # powers cannot show the phases at the ports
    fidelity = abs(np.vdot(target, matrix / np.sign(matrix[:1]))) / N
    print(f"the chip's fidelity to the Fourier transform: {fidelity:.5f}")
    return fidelity


if __name__ == "__main__":
    main()
