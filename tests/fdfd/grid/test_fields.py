"""Fields against analytic results and a peer, and gradients against finite differences."""

import pickle

import ceviche
import numpy as np
import pytest
from scipy.special import hankel1
from support import assert_close, field

import fdfd

POLARIZATIONS = pytest.mark.parametrize("polarization", ["Ez", "Hz"])
ROUGH_PML = pytest.mark.filterwarnings("ignore:eps changes along")


def point_source(cells, dl, eps, polarization):
    """The field of a unit line current in the middle of a uniform medium, and the radii."""
    b = np.zeros((cells, cells))
    b[cells // 2, cells // 2] = 1 / dl**2
    sim = fdfd.Simulation(np.full(b.shape, eps), 1.0, dl, round(0.6 / dl), polarization)
    axis = (np.arange(cells) - cells // 2) * dl
    return sim, sim.solve(b), axis[:, None] + 1j * axis


@POLARIZATIONS
@pytest.mark.parametrize("eps", [2.0, 2.0 + 0.3j])
def test_a_point_source_converges_to_the_hankel_function_at_second_order(eps, polarization):
    errors = []
    for resolution in (20, 40, 80):
        _, e, position = point_source(4 * resolution + 1, 1 / resolution, eps, polarization)
        ring = (abs(position) > 0.4) & (abs(position) < 1.2)
        exact = 0.25j * hankel1(0, 2 * np.pi * np.sqrt(eps) * abs(position[ring]))
        exact *= eps if polarization == "Hz" else 1
        errors.append(np.linalg.norm(e[ring] - exact) / np.linalg.norm(exact))
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx([2, 2], abs=0.1)
    assert errors[-1] < 4e-3


@POLARIZATIONS
def test_components_and_power_flow_of_a_point_source(polarization):
    sim, e, position = point_source(241, 1 / 60, 2.0, polarization)
    ring = (abs(position) > 0.4) & (abs(position) < 1.2)
    radius, outward = abs(position[ring]), position[ring] / abs(position[ring])
    k = 2 * np.pi * np.sqrt(2)
    # The other field circles the source: H = ∇×E/(ik₀), or E = i∇×H/(k₀ε).
    circling = 0.25 * np.sqrt(2) * hankel1(1, k * radius) * (1 if polarization == "Ez" else -1)
    x, y = sim.components(e)
    assert_close(x[ring], -outward.imag * circling, 0.02)
    assert_close(y[ring], outward.real * circling, 0.02)
    power = (1 if polarization == "Ez" else 2) / (8 * 2 * np.pi)
    sx, sy = sim.poynting(e)
    assert_close((sx + 1j * sy)[ring], outward * power / (2 * np.pi * radius), 0.02)


@POLARIZATIONS
@pytest.mark.parametrize("angle", [0, 0.5])
def test_fresnel_reflection_with_bloch_boundaries(angle, polarization):
    dl, k0 = 0.005, 2 * np.pi
    eps, ky = np.ones((800, 3)), k0 * np.sin(angle)
    eps[400:] = 4
    wave = np.exp(1j * ky * dl * np.arange(3))
    b = np.zeros(eps.shape, complex)
    b[200] = wave
    options = 1.0, dl, (100, 0), polarization
    total = fdfd.Simulation(eps, *options, bloch=(0, ky)).solve(b)
    incident = fdfd.Simulation(np.ones(eps.shape), *options, bloch=(0, ky)).solve(b)
    near, far = np.cos(angle), np.sqrt(4 - np.sin(angle) ** 2) / (4 if polarization == "Hz" else 1)
    reflection = abs((total - incident)[300] / incident[300])
    assert reflection == pytest.approx([abs(near - far) / (near + far)] * 3, rel=3e-3)
    assert_close(total[450] / total[450, 0], wave, 1e-9)


def distance_from_ceviche(make, polarization, fine=1):
    eps = np.full((120 * fine, 110 * fine), 2.0 + 0j)
    eps[50 * fine : 80 * fine, 40 * fine : 55 * fine] = 6 + 0.2j
    b, source, pml = np.zeros(eps.shape), (35 * fine, 60 * fine), 20 * fine
    b[source] = 1
    ours = fdfd.Simulation(eps, 1.55, 0.04 / fine, pml, polarization).solve(b)
    peer = make(2 * np.pi * ceviche.constants.C_0 / 1.55e-6, 4e-8 / fine, eps.conj(), [pml, pml])
    theirs = peer.solve(b)[2].conj()  # it uses exp(+iωt)
    return abs(ours / ours[source] - theirs / theirs[source])[pml:-pml, pml:-pml].max()


def test_ez_against_ceviche():
    assert distance_from_ceviche(ceviche.fdfd_ez, "Ez") < 1e-4


@pytest.mark.slow
def test_hz_against_ceviche():
    """ceviche takes a face's ε from around the face before it, an error of first order."""

    class Aligned(ceviche.fdfd_hz):
        def _grid_average_2d(self, eps):
            grid = eps.reshape(self.shape)
            return [(grid + np.roll(grid, -1, axis)).ravel() / 2 for axis in (1, 0)]

    assert distance_from_ceviche(Aligned, "Hz") < 1e-4
    coarse, fine = (distance_from_ceviche(ceviche.fdfd_hz, "Hz", k) for k in (1, 2))
    assert fine < 0.55 * coarse


@POLARIZATIONS
@pytest.mark.parametrize(
    ("pml", "bloch"), [(5, (0, 0)), ((5, 0), (0, 0)), ((0, 5), (1.3, 0)), (0, (0.4, -2.0))]
)
@ROUGH_PML
def test_gradient(pml, bloch, polarization, backend, rng):
    eps = 2 + 4 * rng.random((22, 18)) + 0.1j * rng.random((22, 18))
    sim = fdfd.Simulation(eps, 1.55, 0.05, pml, polarization, bloch=bloch, backend=backend)
    b, c = field(rng, 2, 2, 22, 18)
    gradient = sim.gradient(sim.solve(b), sim.solve(c, transpose=True))
    assert (abs(sim.matrix() - sim.matrix().T).max() == 0) == (not any(bloch))

    def loss(nudged):
        sim.update(nudged)
        return np.sum(c * sim.solve(b)).real

    corners = [np.eye(eps.size)[k].reshape(eps.shape) for k in (0, 7, 200, -1)]
    for direction in [*corners, rng.normal(size=eps.shape)]:
        slope = (loss(eps + 1e-4 * direction) - loss(eps - 1e-4 * direction)) / 2e-4
        assert abs(np.sum(gradient * direction) - slope) < 1e-6 * abs(gradient).max()
    assert sim.stats.analyses == 1


@pytest.mark.parametrize("shape", [(1, 1), (1, 30), (2, 2), (30, 2)])
def test_the_smallest_periodic_grids(shape):
    sim = fdfd.Simulation(np.full(shape, 2.0), pml=0)
    assert_close(sim.solve(np.ones(shape)), np.full(shape, -1 / (2 * (2 * np.pi / 1.55) ** 2)))


@POLARIZATIONS
@ROUGH_PML
def test_an_update_equals_a_fresh_simulation(polarization, backend, rng):
    first, second = 1 + 5 * rng.random((2, 50, 40))
    b = field(rng, 3, 1, 50, 40)
    with fdfd.Simulation(first, polarization=polarization, backend=backend) as sim:
        sim.solve(b)
        sim.update(second, wavelength=1.3)
        fresh = fdfd.Simulation(second, 1.3, polarization=polarization).solve(b)
        second[...] = 0  # the simulation has its own copy
        assert_close(sim.solve(b), fresh, 1e-9)
        assert (sim.stats.analyses, sim.stats.factorizations, sim.backend) == (1, 2, backend)
        with pytest.raises(ValueError, match="wavelength"):
            sim.update(first, wavelength=1.55e-6)
        assert_close(pickle.loads(pickle.dumps(sim)).solve(b), fresh, 1e-9)


EPS = np.ones((40, 40))


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"eps": np.ones(40)}, ValueError, r"eps must have shape \(nx, ny\)"),
        ({"eps": np.where(np.eye(40, k=3), np.nan, 1)}, ValueError, r"eps\[0, 3\] is nan"),
        ({"eps": "silicon"}, TypeError, "eps must hold numbers"),
        ({"eps": 0 * EPS, "polarization": "Hz"}, ValueError, "Hz divides by eps"),
        ({"eps": np.broadcast_to(1.0, (10**6, 10**6))}, MemoryError, "would need .* GiB"),
        ({"pml": 20}, ValueError, "pml of 20 cells .* leaves no interior"),
        ({"pml": -1}, ValueError, "pml must be at least 0"),
        ({"pml": 0.6}, TypeError, "pml must be an integer"),
        ({"wavelength": 1.55e-6}, ValueError, "units"),
        ({"dl": 40}, ValueError, "units"),
        ({"dl": 0}, ValueError, "dl must be positive"),
        ({"polarization": "TE"}, ValueError, "polarization must be one of"),
        ({"bloch": (1, 0)}, ValueError, "bloch needs a periodic axis"),
    ],
)
def test_bad_set_ups(change, error, message):
    with pytest.raises(error, match=message):
        fdfd.Simulation(**{"eps": EPS, **change})


def test_bad_fields_and_poor_grids():
    sim = fdfd.Simulation(EPS)
    with pytest.raises(ValueError, match=r"b must have shape \(..., 40, 40\)"):
        sim.solve(np.ones(1600))
    with pytest.raises(ValueError, match="e_aj must have the shape of e_og"):
        sim.gradient(EPS, EPS[None])
    with pytest.warns(UserWarning, match="7.8 cells per wavelength"):
        sim.update(25 * EPS)
    with pytest.warns(UserWarning, match="units"):
        fdfd.Simulation(EPS, dl=4e-8)
