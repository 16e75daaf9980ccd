"""Edges that cut through cells: metals, and the anisotropic average of `smooth`."""

import pickle

import numpy as np
import pytest
import shapely
from scipy.optimize import newton
from scipy.special import h1vp, hankel1, jv, jvp
from support import assert_close, field

import fdfd
from fdfd import Port, devices

GOLD, GLASS, K0 = -11.7 + 1.3j, 2.1, 2 * np.pi / 0.633
SLOT_PORTS = [Port((0.1, 0.3), 0.44, "+x"), Port((0.2, 0.3), 0.44, "-x")]


def slot(width, shift=0.0, make=devices.rasterize):
    guide = devices.guide((-1, 0.3 + shift), (1, 0.3 + shift), width)
    return make([(guide, GLASS)], (0.3, 0.6), 0.005, GOLD)


def on_slot(eps, polarization="Hz"):
    return fdfd.Simulation(eps, 0.633, 0.005, 15, polarization)


@pytest.mark.parametrize("make", [devices.rasterize, devices.smooth])
@pytest.mark.parametrize(("width", "shift"), [(0.058, 0), (0.0585, 0), (0.052, 0), (0.057, 0.002)])
def test_a_slot_in_gold_carries_the_gap_plasmon(width, shift, make):
    def mismatch(n):
        inside = np.sqrt(n * n - GLASS)
        return np.tanh(K0 * inside * width / 2) * inside / GLASS + np.sqrt(n * n - GOLD) / GOLD

    index, sim = newton(mismatch, 2 + 0.01j), on_slot(slot(width, shift, make))
    assert sim.mode(SLOT_PORTS[0]).index == pytest.approx(index, rel=0.02)
    transmission = abs(sim.s_matrix(SLOT_PORTS)[1, 0]) ** 2
    assert transmission == pytest.approx(np.exp(-0.2 * K0 * index.imag), rel=0.01)


def test_shared_cells_are_known_in_copies_and_plain_to_ez():
    eps = slot(0.058)
    assert eps.mean() == pytest.approx(GOLD + (GLASS - GOLD) * 0.058 / 0.6)
    assert isinstance(eps.real.max(), float)
    assert np.array_equal(on_slot(eps, "Ez").eps, eps)
    whole = on_slot(eps).eps
    assert_close(np.unique(whole.round(6)), [GOLD, GLASS], 1e-6)
    edited = eps.copy()
    edited[30, 54] = 3
    assert np.array_equal(np.argwhere(on_slot(edited).eps != whole), [[30, 54]])
    assert np.array_equal(on_slot(eps.T[:, 2:]).eps, whole.T[:, 2:])
    assert np.array_equal(on_slot(pickle.loads(pickle.dumps(eps))).eps, whole)
    sim = on_slot(slot(0.04))
    sim.update(eps)
    assert np.array_equal(sim.eps, whole)
    assert_close(
        fdfd.sweep(sim, [0.633], SLOT_PORTS, eps=lambda _: eps)[0], sim.s_matrix(SLOT_PORTS)
    )


def test_a_plain_array_is_taken_as_it_is_with_a_warning():
    plain = np.array(slot(0.058))
    with pytest.warns(fdfd.AccuracyWarning, match=r"eps\[0, 54\] .* mean of a metal"):
        assert np.array_equal(on_slot(plain).eps, plain)
    with pytest.warns(fdfd.AccuracyWarning, match="under half a cell thick"):
        on_slot(slot(0.002, 0.0025))


def error_of_a_cylinder(make, cells, index):
    """A line source beside a cylinder, against the series for the scattered field."""
    k, radius, centre, dl = 2 * np.pi, 0.3, 1.013 + 1.007j, 2 / cells
    disc = shapely.Point(centre.real, centre.imag).buffer(radius, 400)
    axis = (np.arange(cells) + 0.5) * dl
    z, b = axis[:, None] + 1j * axis - centre, np.zeros((cells, cells))
    b[cells // 5, cells // 2] = 1 / dl**2
    total, incident = (
        fdfd.Simulation(eps, 1.0, dl, 3 * cells // 20, "Hz").solve(b)
        for eps in (make([(disc, index**2)], (2, 2), dl), np.ones(b.shape))
    )
    ring, source, m = abs(abs(z) - 0.5) < 0.1, z[b > 0], np.arange(-16, 17)[:, None]
    x, inner, slope = k * radius, jv(m, index * k * radius), jvp(m, index * k * radius) / index
    mie = (jv(m, x) * slope - jvp(m, x) * inner) / (h1vp(m, x) * inner - hankel1(m, x) * slope)
    waves = hankel1(m, k * abs(z[ring])) * np.exp(1j * m * np.angle(z[ring] / source))
    exact = np.sum(0.25j * mie * hankel1(m, k * abs(source)) * waves, axis=0)
    return np.linalg.norm((total - incident)[ring] - exact) / np.linalg.norm(exact)


@pytest.mark.parametrize(("index", "order"), [(1.5, 1.95), (3.5, 1.8)])
@pytest.mark.slow
def test_hz_is_second_order_on_a_cylinder(index, order):
    coarse, fine = (error_of_a_cylinder(devices.smooth, cells, index) for cells in (80, 240))
    assert np.log(coarse / fine) / np.log(3) > order
    assert fine < error_of_a_cylinder(devices.rasterize, 240, index) / 1.8


def test_hz_modes_are_second_order_wherever_the_edges_fall():
    exact = devices.slab_index(0.313, 2.85, 1.44, 1.55, "TM")
    for dl in (0.04, 0.02, 0.01):
        for y in (2, 2.007):
            eps = devices.smooth(
                [(devices.guide((0, y), (9, y), 0.313), 2.85**2)], (0.48, 4), dl, 1.44**2
            )
            index = fdfd.Simulation(eps, 1.55, dl, 4, "Hz").mode(Port((0.24, 2), 3.6, "+x")).index
            assert abs(index - exact) < 6 * dl**2


def blob(size=(1.6, 1.2)):
    """It crosses the edges of the grid, so that a periodic one has corners on its seams."""
    return devices.smooth([(devices.guide((-1, -0.75), (3, 2.25), 0.4), 6.0)], size, 0.04, 2.0)


@pytest.mark.parametrize("bloch", [(0, 0), (0.7, -1.1)])
def test_power_and_gradients_with_outlines(bloch, backend, rng):
    eps, (b, c) = blob(), field(rng, 2, 40, 30)
    sim = fdfd.Simulation(eps, pml=0, polarization="Hz", bloch=bloch, backend=backend)
    matrix = sim.matrix()
    assert abs(matrix - matrix.conj().T).max() < 1e-12 * abs(matrix).max()
    assert matrix.nnz > 5 * 40 * 30
    gradient, direction = sim.gradient(sim.solve(b), sim.solve(c, transpose=True)), b.real

    def loss(step):
        sim.update(step * direction + eps)
        return np.sum(c * sim.solve(b)).real

    assert np.sum(gradient * direction) == pytest.approx((loss(1e-4) - loss(-1e-4)) / 2e-4, 1e-6)
    assert sim.stats.analyses == 1


def test_the_flux_through_a_slanted_edge_is_conserved():
    eps = devices.smooth([(devices.guide((1.4, 0.3), (2.6, 0.9), 0.4), 6.0)], (4, 1.2), 0.04)
    sim = fdfd.Simulation(eps, pml=(15, 0), polarization="Hz")
    h = sim.solve(sim.source(Port((0.8, 0.6), 1.2, "+x")))
    fluxes = [sim.flux(h, Port((x, 0.6), 1.2, "+x")) for x in np.arange(1, 3.2, 0.2)]
    assert np.ptp(fluxes) < 1e-9 * min(fluxes)


def test_outlines_travel_with_a_simulation_and_leave_with_a_plain_array(rng):
    eps, b = blob(), field(rng, 40, 30)
    smooth, plain = (fdfd.Simulation(e, pml=0, polarization="Hz") for e in (eps, eps.eps))
    assert_close(pickle.loads(pickle.dumps(smooth)).solve(b), smooth.solve(b))
    assert abs(smooth.solve(b) - plain.solve(b)).max() > 1e-3 * abs(plain.solve(b)).max()
    smooth.update(eps.eps)
    assert_close(smooth.solve(b), plain.solve(b), 1e-9)
    assert_close(*(fdfd.Simulation(e, pml=0).solve(b) for e in (eps - 1, eps.eps - 1)))
    with pytest.raises(TypeError, match="its `eps` is the plain cell means"):
        np.asarray(eps)


def test_torch_does_not_drop_outlines_silently():
    torch = pytest.importorskip("torch")
    from fdfd.interop.torch import s_matrix

    sim = fdfd.Simulation(blob(), pml=0, polarization="Hz")
    with pytest.raises(ValueError, match="outlines"):
        s_matrix(sim, torch.tensor(sim.eps), [Port((0.8, 0.6), 1, "+x")])
