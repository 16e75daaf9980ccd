"""`program` against the published laws, known optima, and targets that are exactly in reach."""

import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.stats import unitary_group
from support import architecture, assert_close, field, scrambled

import fastmesh as fm
from fastmesh.programming import Coordinates, search

FAR = pytest.mark.filterwarnings("ignore:program came no nearer")


def distance(w, target):
    """Up to the best positive factor."""
    scale = max(np.vdot(w, target).real, 0) / np.vdot(w, w).real
    return np.linalg.norm(scale * w - target) / np.linalg.norm(target)


def rms_error(n, cell, sigma, chips, **options):
    errors = []
    for rng in map(np.random.default_rng, range(chips)):
        mesh, target = fm.clements(n, cell=cell), unitary_group.rvs(n, random_state=rng)
        mesh = mesh.with_hardware(rng.normal(0, sigma, mesh.splitter_error.shape))
        errors.append(np.linalg.norm(fm.program(mesh, target, **options).matrix() - target))
    return np.sqrt(np.mean(np.square(errors)) / n)


@pytest.mark.slow
def test_64_ports():
    assert rms_error(64, "mzi", 0.02, 4) < 0.004


@pytest.mark.parametrize("cell", oracle.CELLS)
def test_it_beats_the_laws_of_nulling(cell):
    n, sigma = 32, 0.02
    law = 8 * np.sqrt(2 * (np.log(n) - 1.366) / n) if cell == "3-mzi" else 2 / 3 * n
    assert rms_error(n, cell, sigma, 6, steps=300) < law * sigma**2


@pytest.mark.parametrize("cell", oracle.CELLS)
@pytest.mark.parametrize("layout", ["clements", "reck", "fft"])
def test_a_matrix_of_the_same_hardware_is_found_again(layout, cell, rng):
    mesh = architecture(layout, 8, cell, rng)
    flaws = scrambled(mesh, rng, 0.02, 0.3, offsets=True)
    source = flaws.with_phases(mesh.phases - flaws.phase_offset)
    found, error = fm.program(flaws, 3 * source.matrix(), return_error=True)
    assert error == pytest.approx(distance(oracle.matrix(found), source.matrix()), abs=1e-12)
    assert error < 1e-3
    assert 0 <= found.phases.min() <= found.phases.max() < 2 * np.pi
    for name in ("splitter_error", "loss_db", "phase_offset"):
        assert np.array_equal(getattr(found, name), getattr(flaws, name))


@given(st.integers(1, 24), st.integers(0, 12), st.sampled_from(sorted(oracle.CELLS)))
def test_shallow_meshes_need_no_descent(n, depth, cell):
    start, source = (fm.clements(n, min(depth, n // 2), seed, cell=cell) for seed in (0, 1))
    assert_close(fm.program(start, source.matrix(), steps=0).matrix(), source.matrix(), 1e-9)


@pytest.mark.parametrize("make", [lambda: fm.butterfly(64), lambda: fm.clements(6, 9)])
def test_butterflies_and_deep_meshes_need_none_either(make):
    target = make().matrix()
    assert_close(fm.program(make(), target, steps=0).matrix(), target)


@FAR
@pytest.mark.parametrize("cell", ["mzi", "symmetric"])
def test_out_of_reach_it_matches_the_best_of_many_starts(cell, rng):
    mesh = scrambled(fm.clements(4, 2, cell=cell), rng, 0.1, 2)
    target = field(rng, 4, 4)

    def square(phases):
        return distance(mesh.with_phases(phases).matrix(), target) ** 2

    best = min(minimize(square, rng.uniform(0, 7, mesh.phases.size)).fun for _ in range(12))
    assert square(fm.program(mesh, target).phases) < best + 1e-6


@pytest.mark.parametrize("cell", oracle.CELLS)
@pytest.mark.parametrize("lit", [1, 3])
def test_a_target_for_the_first_inputs(lit, cell, rng):
    chip = scrambled(fm.clements(8, cell=cell), rng, 0.02, offsets=True)
    target = unitary_group.rvs(8, random_state=rng)[:, :lit]
    assert distance(oracle.matrix(fm.program(chip, target))[:, :lit], target) < 1e-6
    ideal = fm.program(fm.clements(8, cell=cell), 3 * target, steps=0)
    assert_close(oracle.matrix(ideal)[:, :lit], target)


@FAR
def test_the_error_is_that_of_the_first_inputs(rng):
    chip, target = scrambled(fm.clements(6, 3), rng, 0.05, 1), field(rng, 6, 2)
    tuned, error = fm.program(chip, target, steps=100, return_error=True)
    assert 0.1 < error == pytest.approx(distance(oracle.matrix(tuned)[:, :2], target))


def test_a_matrix_that_is_not_unitary_gets_its_polar_factor(rng):
    target = field(rng, 5, 5)
    left, _, right = np.linalg.svd(target)
    with pytest.warns(UserWarning, match=f"error of {distance(left @ right, target):.3g}"):
        assert_close(fm.program(fm.reck(5), target).matrix(), left @ right, 1e-7)


def test_even_loss_is_only_a_factor_and_the_dtype_is_kept(rng):
    target = unitary_group.rvs(6, random_state=rng)
    found = fm.program(fm.clements(6, dtype=np.complex64).with_hardware(0, 10), 1e-200 * target)
    assert found.dtype == np.complex64
    assert_close(found.matrix(), 1e-3 * target, 1e-5)


@FAR
def test_budgets(rng, capsys):
    mesh, target = scrambled(fm.clements(24), rng, 0.05), unitary_group.rvs(24, random_state=rng)

    def error(start=mesh, **options):
        return fm.program(start, target, return_error=True, **options)[1]

    assert error(steps=200) < error(steps=10) < error(steps=0)
    assert error(steps=10**9, seconds=1e-9) == pytest.approx(error(steps=0))
    assert error(steps=200) < error(tolerance=error(steps=10)) <= error(steps=10)
    assert error(fm.program(mesh, target, steps=50), steps=50) < error(steps=50)  # it goes on
    assert not capsys.readouterr().err
    assert f"error {error(steps=20, progress=True):.3g}" in capsys.readouterr().err


def test_ctrl_c_keeps_the_best_mesh(rng, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(search, "descend", interrupted)
    mesh, target = scrambled(fm.clements(16), rng, 0.05), unitary_group.rvs(16, random_state=rng)
    with pytest.raises(KeyboardInterrupt) as caught:
        fm.program(mesh, target)
    assert distance(caught.value.result.matrix(), target) < 0.1


@pytest.mark.parametrize("on_average", [False, True])
@pytest.mark.parametrize("cell", ["mzi", "mzi-input"])
def test_the_coordinates_lose_no_direction(cell, on_average):
    mesh = fm.clements(5, cell=cell).with_phases(np.full(25, np.pi / 2))  # every MZI at 50:50
    coordinates = Coordinates(mesh, on_average)
    matrix = np.array([coordinates.change(unit) for unit in np.eye(25)])
    assert np.linalg.cond(matrix) < 1e3
    assert_close(np.array([coordinates.slope(unit) for unit in np.eye(25)]), matrix.T)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"target": np.eye(3)}, ValueError, r"target must have the shape.*\(4, 4\)"),
        ({"target": np.ones((4, 5))}, ValueError, "or only its first columns"),
        ({"target": np.ones((4, 0))}, ValueError, "or only its first columns"),
        ({"target": np.zeros((4, 4))}, ValueError, "all zeros"),
        ({"target": np.full((4, 4), np.nan)}, ValueError, "target must be finite"),
        ({"steps": -1}, ValueError, "steps must be at least 0"),
        ({"mesh": fm.Ensemble(fm.clements(4), loss_db=[0])}, TypeError, "mesh must be"),
    ],
)
def test_errors(change, error, message):
    with pytest.raises(error, match=message):
        fm.program(**{"mesh": fm.clements(4), "target": np.eye(4), **change})
