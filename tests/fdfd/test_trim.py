"""Gradients from intensities, against the adjoint method and finite differences."""

import re

import numpy as np
import pytest
from support import assert_close

import fdfd
from fdfd import Port, devices
from fdfd.cli import main
from fdfd.devices.bragg import bragg_grating


@pytest.mark.parametrize("polarization", ["Ez", "Hz"])
def test_trim_maps_are_the_gradient(polarization, backend, rng):
    pair = devices.coupler((1.4, 2.6), length=1, gap=0.2, pitch=1.8, bend=4.5, width=0.4)
    leads = [devices.guide((x, y), (x + 1.4, y), 0.4) for x in (0, 11.4) for y in (1.7, 3.5)]
    eps = devices.rasterize([(s, 8.0) for s in (pair, *leads)], (12.8, 5.2), 0.04, 2.0)
    inputs = [fdfd.Port((0.8, y), 1.8, "+x") for y in (1.7, 3.5)]
    outputs = [fdfd.Port((12, y), 1.8, "-x") for y in (1.7, 3.5)]
    x, delta = np.array([1, 2j]), np.array([1e-7, 0.3e-7j])
    sim = fdfd.Simulation(eps, polarization=polarization, backend=backend)
    result = fdfd.trim(sim, inputs, outputs, x, delta)
    assert (sim.stats.analyses, sim.stats.factorizations, sim.stats.solves) == (1, 1, 3)
    # Radiated light is not sent back in, so the error goes as the root of the lost power.
    w = sim.s_matrix(inputs + outputs)[2:, :2]
    lost = 1 - np.linalg.svd(w)[1].min() ** 2
    quadrature = fdfd.trim(sim, inputs, outputs, x, 1e-7j * np.conj(w @ x))
    error = np.linalg.norm(quadrature.trim_gradient - quadrature.adjoint_gradient)
    assert error < np.sqrt(lost) * np.linalg.norm(quadrature.adjoint_gradient)
    assert lost < 0.02

    def loss(step):
        sim.update(eps + step * direction)
        return (delta @ sim.s_matrix(inputs + outputs)[2:, :2] @ x).real

    direction = np.pad(rng.normal(size=(260, 70)), 30)
    slope = (loss(1e-4) - loss(-1e-4)) / 2e-4
    assert np.sum(result.adjoint_gradient * direction) == pytest.approx(slope, rel=1e-6, abs=0)


@pytest.mark.slow
def test_the_demo_meets_the_paper(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path)]) == 0
    out = capsys.readouterr().out
    assert float(re.search(r"\n  loss +([\d.]+)%", out)[1]) < 10
    assert float(re.search(r"against adjoint +([\d.]+)", out)[1]) >= 0.99
    lossy = [float(value) for value in re.findall(r"% +([\d.]+)\n", out)]
    assert lossy == sorted(lossy, reverse=True)
    assert lossy[-1] < 0.9
    assert "reflects 40%" in out
    assert float(re.search(r"input alone +([\d.]+)%", out)[1]) > 40
    assert float(re.search(r"both ports +([\d.]+)%", out)[1]) < 3
    for name in ("trim", "backscatter"):
        assert (tmp_path / f"fdfd-{name}.png").stat().st_size > 10_000


def toothed():
    """A grating that starts abruptly, unlike the demo's."""
    teeth = [devices.guide((x, 2), (x + 0.157, 2), 0.38) for x in 1.4 + 0.314 * np.arange(16)]
    shapes = [(shape, 2.85**2) for shape in (devices.guide((0, 2), (9, 2), 0.3), *teeth)]
    eps = devices.rasterize(shapes, (8.4, 4), 0.04, 1.44**2)
    return fdfd.Simulation(eps), [Port((0.8, 2), 2.6, "+x"), Port((7.6, 2), 2.6, "-x")]


def rippled_for_hz():
    eps = devices.smooth([(devices.guide((0, 2), (9, 2), 0.41), 2.85**2)], (8.4, 4), 0.04, 1.44**2)
    x = 0.04 * np.arange(210)[:, None] - 4.2
    ripple = np.cos(2 * np.pi * x / 0.33) * np.cos(np.pi * (x / 6).clip(-0.5, 0.5)) ** 2
    sim = fdfd.Simulation(eps + 1.6 * ripple * (eps.eps > 8), polarization="Hz")
    return sim, [Port((0.8, 2), 2.6, "+x"), Port((7.6, 2), 2.6, "-x")]


@pytest.mark.parametrize("make", [bragg_grating, toothed, rippled_for_hz])
def test_a_reflecting_device(make):
    sim, ports = make()
    result = fdfd.trim(sim, ports[:1], ports[1:], [1], [0.6 + 0.8j])
    assert (sim.stats.analyses, sim.stats.factorizations, sim.stats.solves) == (1, 1, 3)
    s, pullback = sim.s_matrix_vjp(ports)
    assert abs(s[0, 0]) ** 2 > 0.3
    between = np.s_[22:-22, 15:-15]
    exact = pullback([[0, 0], [0.6 + 0.8j, 0]])[between]
    error = np.linalg.norm(result.trim_gradient[between] - exact) / np.linalg.norm(exact)
    assert error < 0.03
    assert result.error < 0.03


def test_the_whole_scattering_matrix():
    sim, ports = bragg_grating()
    x, delta = np.array([1, 0.5j]), np.array([-2, 1 + 1j])
    result = fdfd.trim(sim, ports, ports[::-1], x, delta[::-1])
    exact = sim.s_matrix_vjp(ports)[1](np.outer(delta, x))
    assert_close(result.trim_gradient[22:-22], exact[22:-22], 1e-3)


@pytest.mark.parametrize("polarization", ["Ez", "Hz"])
def test_diffraction_orders_are_sent_back_too(polarization):
    eps = devices.rasterize([(devices.box((1.6, 0.3), (2.2, 1.1)), 4)], (4, 2), 0.04)
    sim = fdfd.Simulation(eps, pml=(15, 0), polarization=polarization)
    left, right = (sim.all_modes(Port((x, 1), 2, d)) for x, d in ((0.7, "+x"), (3.3, "-x")))
    result = fdfd.trim(sim, left, right, [1, 0.3, 0], [0, 1j, 0])
    weights = np.zeros((6, 6), complex)
    weights[4, :2] = 1j, 0.3j
    exact = sim.s_matrix_vjp(left + right)[1](weights)
    assert_close(result.trim_gradient[20:-20], exact[20:-20], 1e-3)
    with pytest.warns(fdfd.AccuracyWarning, match=r"\d+% of the power of delta reaches no port"):
        assert fdfd.trim(sim, left[:1], right[:1], [1], [1]).error > 0.1
