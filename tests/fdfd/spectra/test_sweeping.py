"""Spectra: interpolation against solving everything, dispersion, and warnings."""

import multiprocessing
import threading
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close, field, small_device

import fdfd
from fdfd import Port, devices
from fdfd.ports import audit
from fdfd.ports.lines import lines_of
from fdfd.simulation import operator_of
from fdfd.spectra import rational

BAND = np.linspace(1.5, 1.6, 601)


def filled(function, size, tolerance=1e-4):
    """The largest error, and the number of samples."""
    asked = []

    def solve(points):
        asked.extend(points)
        return function(points)

    values = rational.fill(BAND, size, solve, tolerance)
    assert len(set(asked)) == len(asked)
    return abs(values - function(BAND)).max(), len(asked)


@given(st.integers(0, 10**6), st.sampled_from([1, 4, 36]), st.sampled_from([1e-3, 1e-4, 1e-7]))
def test_resonances_far_narrower_than_the_first_spacing(seed, size, tolerance):
    rng = np.random.default_rng(seed)
    widths = 10 ** rng.uniform(-4.5, -2.5, rng.integers(1, 8))
    poles = rng.uniform(1.5, 1.6, len(widths)) + 1j * widths
    residues, lengths = widths[:, None] * field(rng, len(widths), size), rng.uniform(5, 60, size)

    def function(z):
        return 1 / (z[:, None] - poles) @ residues + np.exp(2j * np.pi * lengths / z[:, None])

    error, samples = filled(function, size, tolerance)
    assert error < tolerance
    assert samples < 601 / 8


@pytest.mark.parametrize(
    "function",
    [
        lambda z: 0 * z,
        lambda z: 1 + 0 * z,
        lambda z: 5 * abs(z - 1.537),  # a kink, as in tabulated data
        lambda z: np.sqrt(z - 1.56 + 0j),  # a diffraction order's cut-off
        lambda z: z > 1.5432,
        lambda z: np.exp(7000j / z),  # too many turns for one fit
        lambda z: 1e-3 * np.sin(1e7 * z**2),  # noise
    ],
)
def test_functions_that_are_not_rational(function):
    assert filled(lambda z: function(z)[:, None] + 0j, 1)[0] < 1e-4


def test_a_ring_with_narrow_resonances():
    shapes = [devices.guide((0, 1.5), (9, 1.5), 0.3), devices.arc((2.9, 3.85), 1.7, (0, 360), 0.3)]
    eps = devices.rasterize([(shape, 2.85**2) for shape in shapes], (5.8, 6.7), 0.05, 1.44**2)
    sim = fdfd.Simulation(eps, dl=0.05, pml=10)
    ports, solved = [Port((0.6, 1.5), 1.9, "+x"), Port((5.2, 1.5), 1.9, "-x")], []
    s = fdfd.sweep(sim, BAND, ports, 1e-4, progress=solved.append)
    assert len(solved) < 601 / 12
    dips = np.flatnonzero(abs(s[:, 1, 0]) ** 2 < 0.9)
    assert 0 < len(dips) < 20  # the first samples are about 100 points apart
    checked = np.union1d(np.arange(5, 601, 25), dips[:, None] + [-1, 0, 1])
    assert abs(s[checked] - fdfd.sweep(sim, BAND[checked], ports)).max() < 1e-4


@pytest.mark.parametrize("tolerance", [None, 1e-6])
def test_a_dispersive_film_against_airy(tolerance):
    eps, wavelengths = np.ones((400, 1)), np.linspace(1.7, 1.3, 41)

    def index(wavelength):
        return 2 + 0.3 / wavelength**2

    def film(wavelength):
        eps[150:250] = index(wavelength) ** 2  # the same array every time
        return eps

    sim = fdfd.Simulation(eps, dl=0.005, pml=(30, 0))
    ports = [Port((0.5, 0), 0.005, "+x"), Port((1.5, 0), 0.005, "-x")]
    s = fdfd.sweep(sim, wavelengths, ports, tolerance, eps=film)
    n = index(wavelengths)
    airy = 1 / (1 + ((n - 1 / n) / 2 * np.sin(np.pi * n / wavelengths)) ** 2)
    assert_close(abs(s[:, 1, 0]) ** 2, airy, 1e-3)
    assert (sim.eps == 1).all()


def test_gain_between_the_solved_wavelengths_is_reported(monkeypatch):
    def s_matrix(sim, ports):
        s = np.eye(2) * (1.00101 - 100 * (sim.wavelength - 1.5437) ** 2)
        audit.check_passive(lines, s)
        return s

    sim, ports = small_device()
    lines = lines_of(operator_of(sim), ports)
    monkeypatch.setattr(fdfd.Simulation, "s_matrix", s_matrix)
    with pytest.warns(fdfd.AccuracyWarning, match="at wavelength 1.543.*gives 1.002 times"):
        fdfd.sweep(sim, BAND, ports, 1e-4)


def test_any_list_of_wavelengths():
    sim, ports = small_device()
    assert fdfd.sweep(sim, [], ports, 1e-3).shape == (0, 2, 2)
    s = fdfd.sweep(sim, [1.6, 1.5, 1.6], ports, 1e-3)
    assert np.array_equal(s, fdfd.sweep(sim, [1.5, 1.6], ports, threads=1)[[1, 0, 1]])


@pytest.mark.parametrize(("threads", "workers"), [(None, 2), (1, 1)])
def test_without_an_executor_the_cores_share_the_work(threads, workers, backend, monkeypatch):
    monkeypatch.setenv("FASTMESH_NUM_THREADS", "2")
    together, s_matrix = threading.Barrier(workers, timeout=60), fdfd.Simulation.s_matrix
    seen = set()

    def watched(sim, ports):
        seen.add(threading.get_ident())
        together.wait()
        return s_matrix(sim, ports)

    monkeypatch.setattr(fdfd.Simulation, "s_matrix", watched)
    sim, ports = small_device(backend=backend)
    fdfd.sweep(sim, [1.5, 1.52, 1.54, 1.56], ports, threads=threads)
    assert len(seen) == workers


def test_workers_give_the_same_numbers_and_one_warning_for_each_topic():
    sim, ports = small_device()
    short = sim.eps.copy()
    short[:9] = 2

    def sweep(executor):
        with pytest.warns(fdfd.AccuracyWarning) as caught:
            s = fdfd.sweep(sim, BAND[::6], ports, 1e-4, eps=lambda _: short, executor=executor)
        return s, [str(warning.message) for warning in caught]

    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        (here, said), (there, echoed) = sweep(None), sweep(pool)
    assert np.array_equal(here, there)
    assert said == echoed
    (behind,) = (message for message in said if "from behind" in message)
    assert behind.startswith("at wavelength 1.5 and ")


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"tolerance": 0}, ValueError, "tolerance must be from"),
        ({"eps": np.ones((36, 56))}, TypeError, "eps must be a function of the wavelength"),
        ({"eps": lambda _: 2.0}, ValueError, r"at wavelength 1.5: eps must have shape \(36, 56\)"),
        ({"threads": 0}, ValueError, "threads must be at least 1"),
    ],
)
def test_errors(options, error, message):
    sim, ports = small_device()
    with pytest.raises(error, match=message):
        fdfd.sweep(sim, [1.5], ports, **options)


def test_a_sweep_equals_single_simulations():
    sim, ports = small_device()
    spectrum = fdfd.sweep(sim, [1.5, 1.6], ports)
    assert sim.wavelength == 1.55
    sim.update(wavelength=1.6)
    np.testing.assert_allclose(spectrum[1], sim.s_matrix(ports), atol=1e-11)
    with pytest.raises(ValueError, match=r"at wavelength 9: ports\[0\]"):
        fdfd.sweep(sim, [1.5, 9], ports)
