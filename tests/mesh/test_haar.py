"""Random starts against known statistics of the Haar measure."""

import functools
import itertools

import numpy as np
import pytest
from scipy import stats

import fastmesh as fm


@functools.cache
def mirrored(n):
    """Clements' columns, starting with the other kind."""
    return np.fromiter(fm.clements(n, n + 1).columns[1:], object)


MAKERS = {
    "clements": fm.clements,
    "reck": fm.reck,
    "deep": lambda n, seed: fm.clements(n, n + 3, seed),
    "mirrored": lambda n, seed: fm.from_columns(n, [c[:, ::-1] for c in mirrored(n)], seed=seed),
    "redundant": lambda n, seed: fm.from_columns(n, np.repeat(mirrored(n), 2), seed=seed),
    **{
        cell: functools.partial(fm.clements, cell=cell)
        for cell in ("mzi-input", "3-mzi", "symmetric")
    },
}
BUTTERFLY = functools.partial(fm.butterfly, universal=True)


@pytest.mark.parametrize(
    ("name", "n"),
    [
        *itertools.product(MAKERS, [2, 5]),
        *itertools.product(["butterfly", "clements", "symmetric"], [4, 8]),
    ],
)
@pytest.mark.slow
def test_entries_and_traces(name, n, rng):
    make = MAKERS.get(name, BUTTERFLY)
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


def test_a_butterfly_has_the_splitting_ratios_of_a_haar_matrix(rng):
    drawn = [BUTTERFLY(16, seed=rng) for _ in range(200)]
    solved = [
        fm.decompose(stats.unitary_group.rvs(16, random_state=rng), "butterfly") for _ in drawn
    ]
    ratios = [
        np.sort(np.cos([m.phases[16:136].reshape(15, 8) for m in ms]), axis=2)
        for ms in (drawn, solved)
    ]
    assert stats.ks_2samp(*ratios).pvalue.min() > 1e-5


@pytest.mark.parametrize("n", [6, 7])
def test_with_the_spread_start_every_n_columns_are_haar_random(n):
    """Under the Haar measure, each `|W|²` has the mean 1/n, even between opposite corners."""
    powers = np.zeros((n, n))
    for seed in range(600):
        table = fm.clements(n, 3 * n, seed, start="spread").settings()
        table = table[(table["column"] >= 2 * n) | (table["column"] < 0)]
        table["column"][table["column"] >= 0] -= 2 * n
        powers += abs(fm.from_settings(table).matrix()) ** 2 / 600
    assert abs(n * powers - 1).max() < 0.15


@pytest.mark.parametrize("depth", [0, 5, 8])
def test_the_start_matters_only_to_spare_columns(depth):
    assert np.array_equal(*(fm.clements(8, depth, 1, start=s).phases for s in ("haar", "spread")))
    with pytest.raises(ValueError, match="start must be one of"):
        fm.clements(8, depth, start="random")
