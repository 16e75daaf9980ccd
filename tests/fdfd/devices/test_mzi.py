"""The drawn mesh of MZIs, and what bad geometry is told."""

import pytest
from support import assert_close

from fdfd import devices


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
