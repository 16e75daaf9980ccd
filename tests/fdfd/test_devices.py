"""Geometry, the MZI mesh, and TRIM on it."""

import re

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close

import fdfd
from fdfd import devices
from fdfd.cli import main


@given(st.integers(0, 10**6))
def test_each_cell_gets_its_exact_area(seed):
    rng = np.random.default_rng(seed)
    hull = shapely.MultiPoint(rng.uniform(-1, 4, (6, 2))).convex_hull
    ring = devices.arc(rng.uniform(0, 3, 2), 0.8, (0, 360), 0.3)
    eps = devices.rasterize([(hull, 3), (ring, 2 + 1j)], (3, 2.5), 0.5)
    i, j = np.indices(eps.shape) / 2
    cells = shapely.box(i, j, i + 0.5, j + 0.5)
    areas = [4 * shapely.area(shapely.intersection(cells, s)) for s in (hull - ring, ring)]
    assert_close(eps, 1 + 2 * areas[0] + (1 + 1j) * areas[1], 1e-8)


def test_touching_and_overlapping_shapes_leave_no_seam():
    parts = [
        devices.guide((a, 0.53), (b, 0.53), 0.3) for a, b in [(0, 0.33), (0.33, 0.8), (0.6, 1)]
    ]
    eps = devices.rasterize([(part, 2) for part in parts], (1, 1), 0.1, 0)
    assert_close(eps, np.tile([0, 0, 0, 0.4, 2, 2, 1.6, 0, 0, 0], (10, 1)), 1e-8)


def test_areas_of_the_shapes():
    assert devices.box((1, 3), (0, 1)).area == 2
    assert devices.guide((0, 0), (3, 4), 0.2).area == pytest.approx(1)
    assert devices.arc((0, 0), 2, (90, 0), 0.5).area == pytest.approx(np.pi / 2, rel=1e-5)
    bend = devices.s_bend((0, 0), (4, 1), 0.3)
    assert bend.bounds == pytest.approx((0, -0.15, 4, 1.15))
    arms = devices.coupler((0, 0), length=2, gap=0.2, pitch=2.5, bend=4, width=0.3).geoms
    assert [arm.area for arm in arms] == pytest.approx([2 * bend.area + 0.6] * 2)
    assert arms[0].distance(arms[1]) == pytest.approx(0.2)


def test_couplers_are_balanced():
    """Only 50:50 couplers make an MZI with equal arms cross completely."""
    device = devices.mzi_mesh(2)
    s = device.simulation().s_matrix([*device.inputs, *device.outputs])
    assert abs(s[2, 0]) ** 2 < 1e-4
    assert abs(s[3, 0]) ** 2 > 0.98


@pytest.mark.parametrize("n", [1, 2, 5])
def test_shifters_lie_on_straight_guides(n):
    device = devices.mzi_mesh(n)
    assert len(device.shifters) == n * n
    for region in device.shifters:
        assert_close(device.eps[region], device.eps[device.shifters[0]], 1e-8)
        assert device.eps[region].min() > device.eps.min()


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


def test_the_demo_meets_the_paper(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path)]) == 0
    out = capsys.readouterr().out
    assert float(re.search(r"\n  loss +([\d.]+)%", out)[1]) < 10
    assert float(re.search(r"against adjoint +([\d.]+)", out)[1]) >= 0.99
    lossy = [float(value) for value in re.findall(r"% +([\d.]+)\n", out)]
    assert lossy == sorted(lossy, reverse=True)
    assert lossy[-1] < 0.9
    assert (tmp_path / "fdfd-trim.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: devices.guide((0, 0), (0, 0), 1), ValueError, "end must differ"),
        (lambda: devices.s_bend((0, 0), (0.2, 3), 1), ValueError, "too large for a bend"),
        (lambda: devices.rasterize([devices.box((0, 0), (1, 1))], (1, 1), 0.1), TypeError, "pair"),
        (lambda: devices.rasterize([], (1, 1), 1e-7), MemoryError, "would need"),
        (lambda: devices.mzi_mesh(0), ValueError, "n must be at least 1"),
        (lambda: devices.mzi_mesh(3000), MemoryError, "would need"),
        (lambda: devices.mzi_mesh(2, gap=0.04), ValueError, "gap 0.04"),
    ],
)
def test_errors(call, error, message):
    with pytest.raises(error, match=message):
        call()
