import numpy as np
import pytest
from scipy.optimize import brentq
from support import assert_close, field

import fdfd
from fdfd import Port, devices

CORE, CLADDING = 2.85**2, 1.44**2
POLARIZATIONS = pytest.mark.parametrize("polarization", ["Ez", "Hz"])


def straight(width=0.32, dl=0.04, core=CORE, length=4.0):
    return devices.rasterize(
        [(devices.guide((0, 2), (9, 2), width), core)], (length, 4), dl, CLADDING
    )


def ends(mode=0, width=2.4):
    return [Port((1, 2), width, "+x", mode), Port((3, 2), width, "-x", mode)]


def slab_index(width, mode, polarization):
    k0, ratio = 2 * np.pi / 1.55, CORE / CLADDING if polarization == "Hz" else 1

    def mismatch(index):
        inside, outside = np.sqrt(CORE - index**2), np.sqrt(index**2 - CLADDING)
        return k0 * inside * width - mode * np.pi - 2 * np.arctan(ratio * outside / inside)

    return brentq(mismatch, 1.44 + 1e-9, 2.85 - 1e-9)


@POLARIZATIONS
@pytest.mark.parametrize("mode", [0, 1, 2])
def test_slab_modes_converge_to_the_analytic_index(mode, polarization):
    errors = []
    for dl in (0.02, 0.01):
        sim = fdfd.Simulation(straight(0.96, dl, length=0.4), 1.55, dl, 4, polarization)
        index = sim.mode(Port((0.2, 2), 3.6, "+x", mode)).index
        errors.append(index - slab_index(0.96, mode, polarization))
    assert abs(4 * errors[1] - errors[0]) / 3 < 1e-5  # extrapolated to dl = 0
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.1)


@POLARIZATIONS
@pytest.mark.parametrize("wavelength", [1.3, 1.55])
@pytest.mark.parametrize("turned", [False, True])
def test_a_straight_guide(turned, wavelength, polarization, backend):
    eps, ports = straight(), ends()
    if turned:
        eps, ports = eps.T, [Port((2, 1), 2.4, "+y"), Port((2, 3), 2.4, "-y")]
    sim = fdfd.Simulation(eps, wavelength, polarization=polarization, backend=backend)
    s = sim.s_matrix(ports)
    assert abs(s[1, 0]) ** 2 == pytest.approx(1, abs=1e-4)
    assert abs(s[0, 0]) < 1e-3
    per_cell = 2 * np.arcsin(np.pi / wavelength * sim.mode(ports[0]).index * 0.04)
    assert s[1, 0] == pytest.approx(np.exp(50j * per_cell), abs=1e-3)  # a positive phase
    for port, other in (ports, ports[::-1]):
        assert sim.flux(sim.solve(sim.source(port)), other) == pytest.approx(-1, abs=1e-4)


@POLARIZATIONS
def test_higher_modes_do_not_mix(polarization):
    sim = fdfd.Simulation(straight(0.96), polarization=polarization)
    s = sim.s_matrix([port for mode in range(3) for port in ends(mode, 2.8)])
    assert abs(abs(s) - np.kron(np.eye(3), [[0, 1], [1, 0]])).max() < 1e-3


@POLARIZATIONS
def test_a_lossy_guide_decays_at_its_modal_rate(polarization):
    sim = fdfd.Simulation(straight(core=CORE + 0.2j), polarization=polarization)
    s, index = sim.s_matrix(ends()), sim.mode(ends()[0]).index
    assert index.imag > 0
    assert abs(s[1, 0]) == pytest.approx(np.exp(-2 * np.pi / 1.55 * index.imag * 2), rel=0.01)
    assert abs(s[0, 0]) < 1e-3


def crossing(rng):
    arms = [devices.guide((0, 2), (4, 2), 0.32), devices.guide((2, 0), (2, 4), 0.4)]
    eps = devices.rasterize([(arm, CORE) for arm in arms], (4, 4), 0.04, CLADDING)
    eps[40:60, 40:60] += rng.random((20, 20))
    return eps, [*ends(), Port((2, 0.7), 2.0, "+y"), Port((2, 3.3), 2.0, "-y")]


@POLARIZATIONS
def test_s_is_symmetric_and_passive(polarization, rng):
    eps, ports = crossing(rng)
    s = fdfd.Simulation(eps, polarization=polarization).s_matrix(ports)
    assert_close(s, s.T, 1e-10)
    assert 0.5 < np.linalg.norm(s, 2) <= 1


@POLARIZATIONS
@pytest.mark.parametrize("bloch", [0, 0.9])
@pytest.mark.filterwarnings("ignore:.*y is periodic", "ignore:the S-matrix gives")
def test_gradient_of_an_objective_of_s(bloch, polarization, rng):
    eps, ports = crossing(rng)
    options = {"pml": (15, 0), "bloch": (0, bloch)} if bloch else {}
    sim = fdfd.Simulation(eps, polarization=polarization, **options)
    target, direction = field(rng, 4, 4), np.pad(rng.normal(size=(20, 20)), 40)
    s, pullback = sim.s_matrix_vjp(ports)

    def loss(step):
        sim.update(eps + step * direction)
        return np.sum(abs(sim.s_matrix(ports) - target) ** 2) / 2

    slope = (loss(1e-4) - loss(-1e-4)) / 2e-4
    before = sim.stats
    assert np.sum(pullback(np.conj(s - target)) * direction) == pytest.approx(slope, rel=1e-6)
    assert sim.stats == before


@pytest.mark.parametrize(
    ("port", "message"),
    [
        (Port((0.3, 2), 2, "+x"), "in the PML"),
        (Port((1, 2), 3.2, "+x"), "in the PML, at y"),
        (Port((5, 2), 2, "-x"), "off the grid"),
        (Port((1e-6, 2e-6), 2e-6, "+x"), "off the grid"),
        (Port((2, 2), 0.05, "+x"), "too narrow"),
        (Port((2, 2), 0.2, "+x"), "narrower than its guide's mode"),
        (Port((2, 2), 0.7, "+x"), "narrower than mode 0"),
        (Port((2, 2.8), 2.0 - 0.8, "+x"), "misses the guide"),
        (Port((2, 2), 2.4, "+x", 3), "mode 3 is past cut-off"),
        (Port((1, 2), 2.4, "+x"), "overlaps"),
        (Port((1, 2), 2.4, "-x"), "overlaps"),
    ],
)
def test_a_bad_port_is_named(port, message):
    with pytest.raises(ValueError, match=message) as caught:
        fdfd.Simulation(straight()).s_matrix([ends()[0], port])
    assert f"ports[1], {port}" in str(caught.value)


def test_bad_port_arguments():
    with pytest.raises(ValueError, match="direction must be one of"):
        Port((1, 1), 1, "x")
    with pytest.raises(ValueError, match="width must be positive"):
        Port((1, 1), -1, "+x")
    with pytest.raises(TypeError, match="center must be a pair"):
        Port(1, 1, "+x")
    with pytest.raises(TypeError, match="ports must be a list"):
        fdfd.Simulation(straight()).s_matrix(ends()[0])


def test_a_port_on_a_step_warns():
    eps = straight()
    eps[:25] = straight(0.4)[:25]
    with pytest.warns(UserWarning, match="not straight"):
        fdfd.Simulation(eps).mode(ends()[0])


def test_all_modes_of_a_guide():
    sim = fdfd.Simulation(straight(0.96))
    assert sim.all_modes(ends(1, 2.8)[0])[:3] == [ends(mode, 2.8)[0] for mode in range(3)]


@POLARIZATIONS
@pytest.mark.parametrize("loss", [0, 0.05j])
@pytest.mark.parametrize("gap", [0.2, 0.5, 4])
@pytest.mark.slow
def test_a_mode_keeps_its_sign_across_a_band(gap, loss, polarization):
    """With the widest gap, the first lobe of mode 1 is far below rounding."""
    cores = [devices.box((0, 1.4), (1, 1.88)), devices.box((0, 1.88 + gap), (1, 2.2 + gap))]
    eps = devices.rasterize([(c, CORE + loss) for c in cores], (0.4, 3.6 + gap), 0.04, CLADDING)
    sim = fdfd.Simulation(eps, pml=4, polarization=polarization)
    profiles = []
    for wavelength in np.linspace(1.2, 1.7, 12):
        sim.update(wavelength=wavelength)
        ports = [Port((0.2, 1.88 + gap / 2), 3 + gap, "+x", mode) for mode in (0, 1)]
        profiles.append([sim.mode(port).profile for port in ports])
    profiles = np.array(profiles) / np.linalg.norm(profiles, axis=-1, keepdims=True)
    assert np.sum(profiles[1:] * profiles[:-1].conj(), axis=-1).real.min() > 0.9
    assert profiles[:, 0].real.sum(axis=-1).min() > 0
    assert profiles[:, 1].real.sum(axis=-1).max() < 0  # its main lobe is its second
