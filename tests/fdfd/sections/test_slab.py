"""A slab's effective index."""

import pytest

import fdfd
from fdfd import devices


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
