"""The memory of the largest meshes."""

import sys

import pytest
from support import run_python


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("loss_db", ["0", "np.arange(4096) % 2 * 12"])
@pytest.mark.slow
def test_a_gradient_at_4096_ports_stays_under_2_gib(loss_db):
    code = f"""
        import re, numpy as np, fastmesh as fm
        rng = np.random.default_rng(0)
        loss = np.zeros((4096, 4096)) + {loss_db}
        loss[200:] = 0  # a hundred checkpoints, and still some light at the outputs
        mesh = fm.clements(4096, seed=0).with_hardware(loss_db=loss)
        del loss
        x, delta = np.exp(7j * rng.random((2, 64, 4096)))
        gradient = mesh.gradient(x, delta)
        peak = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
        expected = -(x * mesh.backward(delta)).imag.sum(axis=0)
        assert np.abs(gradient[:4096] - expected).max() < 1e-11 * np.abs(expected).max()
        print(peak)
    """
    assert int(run_python(code)) * 1024 < 2 * 2**30
