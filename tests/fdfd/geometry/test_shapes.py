"""Shapes, and the cells that they cover."""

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


def test_shapes_that_miss_the_grid():
    with pytest.warns(fdfd.AccuracyWarning, match=r"from \(-5, -1\) to \(-2, 1\), miss the grid"):
        devices.rasterize([(devices.box((-5, -1), (-2, 1)), 4)], (2, 2), 0.1)
