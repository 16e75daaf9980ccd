"""Random starts against known statistics of the Haar measure."""

import numpy as np
import pytest
from scipy import stats

import fastmesh as fm

MAKERS = {
    "clements": fm.clements,
    "reck": fm.reck,
    "deep": lambda n, seed: fm.clements(n, n + 3, seed),
}


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
@pytest.mark.parametrize("n", [2, 5, 6])
def test_entries_and_traces(make, n, rng):
    samples = np.array([make(n, seed=rng).matrix() for _ in range(3000)])
    for entry in samples.reshape(-1, n * n).T:
        assert stats.kstest(np.abs(entry) ** 2, stats.beta(1, n - 1).cdf).pvalue > 1e-5
        assert stats.kstest(np.angle(entry), stats.uniform(-np.pi, 2 * np.pi).cdf).pvalue > 1e-5
    for k in (1, 2):  # E|tr U^k|² = k for k ≤ n
        traces = np.trace(np.linalg.matrix_power(samples, k), axis1=1, axis2=2)
        assert np.mean(np.abs(traces) ** 2) == pytest.approx(k, rel=0.1)


@pytest.mark.parametrize("make", [fm.clements, fm.reck])
def test_a_large_mesh_is_unitary_and_mixes_all_ports(make):
    n = 400  # more MZIs than are drawn at a time
    w = make(n, seed=1).matrix()
    assert np.abs(w @ w.conj().T - np.eye(n)).max() < 1e-12
    for corner in (w[:40, -40:], w[-40:, :40], w[:40, :40], w[-40:, -40:]):
        assert n * np.mean(np.abs(corner) ** 2) == pytest.approx(1, abs=0.12)


def test_seeds():
    assert np.array_equal(fm.clements(6, seed=3).phases, fm.clements(6, seed=3).phases)
    assert not np.array_equal(fm.clements(6).phases, fm.clements(6).phases)
