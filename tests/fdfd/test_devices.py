"""Geometry, the MZI mesh, and slabs."""

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close

import fdfd
from fdfd import devices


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


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: devices.guide((0, 0), (0, 0), 1), ValueError, "end must differ"),
        (lambda: devices.s_bend((0, 0), (0.2, 3), 1), ValueError, "too large for a bend"),
        (lambda: devices.rasterize([devices.box((0, 0), (1, 1))], (1, 1), 0.1), TypeError, "pair"),
        (lambda: devices.rasterize([], (1, 1), 1e-7), MemoryError, "would need"),
        (lambda: devices.slab_index(0.22, 3.5, 1.4, mode=2), ValueError, "past cut-off"),
        (lambda: devices.slab_index(220e-9, 3.5, 1.4), ValueError, "units"),
        (lambda: devices.slab_index(0.22, 1.4, 3.5), ValueError, "core_index must exceed"),
        (lambda: devices.slab_index(0.22, 3.5, 1.4, 1.55, "Hz"), ValueError, "'TE', 'TM'"),
        (lambda: devices.smooth([], (1, 1), 0.1, 0), ValueError, "eps of 0"),
        (lambda: devices.mzi_mesh(0), ValueError, "n must be at least 1"),
        (lambda: devices.mzi_mesh(3000), MemoryError, "would need"),
        (lambda: devices.mzi_mesh(2, gap=0.04), ValueError, "gap 0.04"),
    ],
)
def test_errors(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize(("name", "polarization"), [("TE", "Ez"), ("TM", "Hz")])
@pytest.mark.parametrize(("thickness", "cover", "mode"), [(0.22, 1.444, 0), (0.6, 1.0, 1)])
def test_a_slab_index_is_that_of_its_cross_section(thickness, cover, mode, name, polarization):
    """Seen from the side, TE has its electric field out of the picture."""
    layers = [
        (devices.box((0, 2), (1, 9)), cover**2),
        (devices.box((0, 2), (1, 2 + thickness)), 3.476**2),
    ]
    eps = devices.rasterize(layers, (0.004, 4.4), 0.002, 1.444**2)
    sim = fdfd.Simulation(eps, 1.55, 0.002, (0, 5), polarization)
    index = devices.slab_index(thickness, 3.476, 1.444, 1.55, name, cover_index=cover, mode=mode)
    assert index == pytest.approx(sim.mode(fdfd.Port((0.002, 2.2), 4, "+x", mode)).index, abs=3e-4)


def test_shapes_that_miss_the_grid():
    with pytest.warns(fdfd.AccuracyWarning, match=r"from \(-5, -1\) to \(-2, 1\), miss the grid"):
        devices.rasterize([(devices.box((-5, -1), (-2, 1)), 4)], (2, 2), 0.1)
