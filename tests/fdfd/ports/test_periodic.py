"""Plane waves, gratings, and the PML that must absorb them."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import hankel1
from support import assert_close, field

import fdfd
from fdfd import Port, devices

K0 = 2 * np.pi / 1.55
POLARIZATIONS = pytest.mark.parametrize("polarization", ["Ez", "Hz"])


def interface(degrees, polarization="Ez", pml=15, glass=2.25, rows=4):
    eps = np.ones((200 + 2 * pml, rows), type(glass))
    eps[100 + pml :] = glass
    bloch = 0, K0 * np.sin(np.radians(degrees))
    sim = fdfd.Simulation(eps, 1.55, 0.02, (pml, 0), polarization, bloch=bloch)
    return sim, [Port((0.02 * (pml + i), 0), 0.02 * rows, d) for i, d in ((20, "+x"), (180, "-x"))]


def fresnel(degrees, polarization="Ez", glass=2.25):
    near, far = np.cos(np.radians(degrees)), np.sqrt(glass - np.sin(np.radians(degrees)) ** 2)
    far /= glass if polarization == "Hz" else 1
    return abs((near - far) / (near + far)) ** 2


@POLARIZATIONS
@pytest.mark.parametrize("degrees", [0, 30, -60, 80, 85])
def test_fresnel(degrees, polarization):
    sim, ports = interface(degrees, polarization)
    powers, reflected = abs(sim.s_matrix(ports)) ** 2, fresnel(degrees, polarization)
    assert powers[0, 0] == pytest.approx(reflected, abs=1e-3)
    assert powers[1, 0] == pytest.approx(1 - reflected, rel=2e-3)
    assert sim.flux(sim.solve(sim.source(ports[0])), ports[1]) == pytest.approx(-powers[1, 0], 1e-3)


@POLARIZATIONS
def test_an_absorbing_substrate_on_a_single_row(polarization):
    sim, ports = interface(40, polarization, glass=2.25 + 0.5j, rows=1)
    reflected = fresnel(40, polarization, 2.25 + 0.5j)
    assert abs(sim.s_matrix(ports)[0, 0]) ** 2 == pytest.approx(reflected, abs=1e-3)


@pytest.mark.parametrize("degrees", [88, 89.5])
def test_the_message_at_grazing_leads_to_the_right_answer(degrees):
    sim, ports = interface(degrees)
    with pytest.warns(fdfd.AccuracyWarning, match="order 0 meets the PML") as caught:
        sim.solve(sim.source(ports[0]))
    sim, ports = interface(degrees, pml=int(re.search(r"pml of (\d+)", str(caught[0].message))[1]))
    assert abs(sim.s_matrix(ports)[1, 0]) ** 2 == pytest.approx(1 - fresnel(degrees), rel=0.01)


def grating(period=2.0, pml=15, make=devices.rasterize, turned=False, **options):
    """A slanted bar on glass, and a port on each side."""
    at = 0.04 * pml
    bar = devices.guide((at + 0.9, 0.4), (at + 1.4, 0.9), 0.4)
    shapes = [(devices.box((at + 1.5, -1), (99, 99)), 2.1), (bar, 4.0)]
    eps = make(shapes, (2.4 + 2 * at, period), 0.04)
    places = (at + 0.2, "+"), (at + 2.2, "-")
    if turned:
        ports = [Port((0, x), period, sign + "y") for x, sign in places]
        return fdfd.Simulation(eps.T, pml=(0, pml), **options), ports
    ports = [Port((x, 0), period, sign + "x") for x, sign in places]
    return fdfd.Simulation(eps, pml=(pml, 0), **options), ports


def every_order(sim, ports):
    return [order for port in ports for order in sim.all_modes(port)]


@given(
    st.integers(30, 90),
    st.floats(-3, 3),
    st.sampled_from(["Ez", "Hz"]),
    st.sampled_from([devices.rasterize, devices.smooth]),
)
@pytest.mark.filterwarnings("ignore:diffraction order")
@pytest.mark.slow
def test_a_gratings_s_matrix_is_unitary(rows, bloch, polarization, make):
    sim, ports = grating(0.04 * rows, 40, make, polarization=polarization, bloch=(0, bloch))
    s = sim.s_matrix(every_order(sim, ports))
    assert_close(s.conj().T @ s, np.eye(len(s)), 1e-3)


def test_orders_leave_at_the_angles_of_the_grating_equation():
    sim, ports = grating(bloch=(0, 1.2))
    modes = [sim.mode(port) for port in sim.all_modes(ports[1])]
    assert [mode.order for mode in modes] == [0, -1, 1, -2]
    exact = [np.sqrt(2.1 - ((1.2 + np.pi * mode.order) / K0) ** 2) for mode in modes]
    assert [mode.index for mode in modes] == pytest.approx(exact, abs=0.005)
    with pytest.raises(ValueError, match=r"mode 4 is past cut-off.*\[0, -1, 1, -2\]"):
        sim.mode(Port(ports[1].center, 2, "-x", 4))


def test_total_reflection_leaves_no_order_on_the_far_side():
    sim, ports = interface(60, glass=0.5)
    assert every_order(sim, ports) == ports[:1]
    assert abs(sim.s_matrix(ports[:1])[0, 0]) == pytest.approx(1, abs=1e-4)


def test_either_axis_and_reciprocity():
    sim, ports = grating(bloch=(0, 0.5))
    s = sim.s_matrix(listed := every_order(sim, ports))
    turned, others = grating(turned=True, bloch=(0.5, 0))
    assert_close(turned.s_matrix(every_order(turned, others)), s, 1e-9)
    mirrored, _ = grating(bloch=(0, -0.5))
    assert [mirrored.mode(p).order for p in listed] == [-sim.mode(p).order for p in listed]
    assert_close(mirrored.s_matrix(listed), s.T, 1e-9)


@POLARIZATIONS
@pytest.mark.parametrize("bloch", [0, 0.5])
def test_gradients_of_orders(bloch, polarization, rng):
    sim, ports = grating(polarization=polarization, bloch=(0, bloch))
    ports, eps = every_order(sim, ports)[1:], sim.eps
    delta = field(rng, len(ports), len(ports))
    direction = np.pad(rng.normal(size=(30, 50)), [(30, 30), (0, 0)])
    gradient = sim.s_matrix_vjp(ports)[1](delta)

    def loss(step):
        sim.update(eps + step * direction)
        return np.sum(delta * sim.s_matrix(ports)).real

    assert np.sum(gradient * direction) == pytest.approx((loss(1e-5) - loss(-1e-5)) / 2e-5, 1e-6)


def test_orders_in_torch(rng):
    torch = pytest.importorskip("torch")
    from fdfd.interop.torch import s_matrix

    sim, ports = grating()
    ports, eps = every_order(sim, ports)[:2], torch.tensor(sim.eps, requires_grad=True)
    s_matrix(sim, eps, ports)[1, 0].real.backward()
    assert_close(eps.grad.numpy(), sim.s_matrix_vjp(ports)[1]([[0, 0], [1, 0]]), 1e-9)


@pytest.mark.filterwarnings("ignore::fdfd.AccuracyWarning")
@pytest.mark.parametrize("wavelength", [1.9965, 1.9985, 2.0035, 2.0055])
def test_a_thicker_pml_is_better_on_either_side_of_a_cut_off(wavelength):
    def reflection(pml):
        sim, ports = grating(pml=pml, wavelength=wavelength)
        return sim.s_matrix(ports)[0, 0]

    errors = abs(np.array([reflection(pml) for pml in (8, 15, 25, 40)]) - reflection(150))
    assert (errors[1:] < errors[:-1] / 2).all()
    assert errors[-1] < 1e-5


def test_an_order_at_its_cut_off_matters_only_if_it_is_lit():
    cut_off = np.pi * 0.04 / np.sin(np.pi * 0.04 / 2)
    sim, ports = grating(wavelength=cut_off)
    with pytest.warns(fdfd.AccuracyWarning, match="order -?1 .* at the cut-off itself"):
        sim.solve(sim.source(ports[0]))
    sim.update(np.ones(sim.eps.shape))
    assert abs(sim.s_matrix(ports)[1, 0]) == pytest.approx(1, abs=1e-4)


def test_a_thicker_pml_is_better_along_a_narrow_open_grid():
    def error(pml):
        shape = 600 + 2 * pml, 21 + 2 * pml
        b = np.zeros(shape)
        b[pml + 5, pml + 10] = 1
        e = fdfd.Simulation(np.ones(shape), 1.0, 0.05, pml).solve(b)[pml + 500, pml + 10]
        return abs(abs(e) / abs(0.05**2 / 4 * hankel1(0, 2 * np.pi * 0.05 * 495)) - 1)

    assert error(30) < 0.01 < 0.05 < error(15)


def test_a_port_that_is_neither_guide_nor_plane_wave():
    sim, _ = grating()
    with pytest.raises(ValueError, match="plane waves spans the period, 2, in one material"):
        sim.mode(Port((0.8, 1), 1.6, "+x"))
