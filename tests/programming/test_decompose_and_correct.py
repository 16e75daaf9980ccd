import warnings

import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag, dft, expm, hadamard, polar
from scipy.stats import unitary_group
from support import architecture, assert_close, field, scrambled

import fastmesh as fm
from fastmesh.programming import decomposition

LAYOUTS = pytest.mark.parametrize("layout", ["clements", "reck"])


def round_trip(u, layout, model=oracle.matrix, cell="mzi"):
    mesh = fm.decompose(u, layout, cell=cell)
    assert (mesh.layout, mesh.cell) == (layout, cell)
    assert 0 <= mesh.phases.min() <= mesh.phases.max() < 2 * np.pi
    assert np.abs(model(mesh) - u).max() < 1e-12


@LAYOUTS
@given(st.lists(st.integers(1, 7), min_size=1, max_size=5), st.integers(0, 99))
def test_shuffled_blocks_with_exact_zeros(layout, sizes, seed):
    rng = np.random.default_rng(seed)
    u = block_diag(*(np.linalg.qr(field(rng, size, size))[0] for size in sizes))
    round_trip(u, layout)
    round_trip(rng.permutation(rng.permutation(u), axis=1), layout)


@LAYOUTS
def test_special_matrices(layout):
    tiny = np.array([[1, 1e-170, 0], [-1e-170, 1, 1e-310], [0, -1e-310, 1]])
    for u in [[[1j]], np.eye(6, dtype=int), -np.eye(5), np.eye(7)[::-1], hadamard(16) / 4, tiny]:
        round_trip(u, layout)
    round_trip(dft(9, "sqrtn"), layout)


@LAYOUTS
def test_large_matrices(layout, rng):
    for u in (unitary_group.rvs(512, random_state=rng), np.eye(512), rng.permutation(np.eye(511))):
        round_trip(u, layout, fm.Mesh.matrix)


UNIVERSAL = pytest.mark.parametrize(
    ("layout", "cell"),
    [(layout, cell) for layout in ("clements", "reck", "butterfly") for cell in oracle.CELLS][:-1],
)


@UNIVERSAL
@given(st.integers(1, 17), st.integers(0, 99))
def test_every_universal_architecture(layout, cell, n, seed):
    n, rng = 2 ** (n % 5) if layout == "butterfly" else n, np.random.default_rng(seed)
    sizes = np.diff(np.unique([0, *rng.integers(0, n, seed % 4), n]))
    u = block_diag(*(np.linalg.qr(field(rng, size, size))[0] for size in sizes))
    round_trip(rng.permutation(u, axis=seed % 2), layout, cell=cell)


@UNIVERSAL
def test_every_architecture_on_hard_and_large_matrices(layout, cell, rng):
    near = expm(1e-8j * (hadamard(16) + rng.random(16) * np.eye(16)))  # clustered singular values
    large = unitary_group.rvs(256, random_state=rng), rng.permutation(np.eye(256))
    for u in (np.eye(8), np.eye(8)[::-1], hadamard(16) / 4, dft(32, "sqrtn"), near, *large):
        round_trip(u, layout, fm.Mesh.matrix, cell)


def test_architectures_that_are_not_universal_are_refused():
    with pytest.raises(ValueError, match="symmetric cell has too few shifters"):
        fm.decompose(np.eye(8), "butterfly", cell="symmetric")
    with pytest.raises(ValueError, match=r"power of two.*6"):
        fm.decompose(np.eye(6), "butterfly")


@pytest.mark.parametrize("n", [2, 6, 100])
def test_a_pasted_unitary_is_taken_as_the_nearest(n, rng):
    u = unitary_group.rvs(n, random_state=rng)
    with warnings.catch_warnings(action="error"):
        for pasted in (u.round(8), u.astype(np.complex64).tolist()):
            assert np.abs(fm.decompose(pasted).matrix() - polar(pasted)[0]).max() < 1e-12
    for pasted in (u.round(4), (np.eye(n + 1) - 2 / (n + 1)).round(4)):
        nearest = polar(pasted)[0]
        with pytest.warns(UserWarning, match=f"{np.linalg.norm(pasted - nearest, 2):.3g}"):
            assert np.abs(fm.decompose(pasted).matrix() - nearest).max() < 1e-12
    for wrong in (u.round(2), 0.99 * u, np.diag([0.999] + [1] * n), 1e200 * u):
        with pytest.raises(ValueError, match="not unitary"):
            fm.decompose(wrong)


@pytest.mark.parametrize("cell", oracle.CELLS)
@pytest.mark.parametrize("layout", ["clements", "reck", "butterfly", "fft", "random"])
def test_correction_on_every_architecture(layout, cell, rng):
    ideal = scrambled(architecture(layout, 16, cell, rng), rng)
    assert_close(fm.correct(ideal).matrix(), ideal.matrix(), 1e-10)
    chip = ideal.with_hardware(rng.normal(0, 0.003, ideal.splitter_error.shape))
    before, after = (np.linalg.norm(m.matrix() - ideal.matrix()) for m in (chip, fm.correct(chip)))
    short_of_shifters = cell == "symmetric" and layout not in ("clements", "reck")
    assert after < before * (0.7 if short_of_shifters else 0.3)


def test_the_error_law_of_three_splitters(rng):
    """The two ratios out of reach are near 50:50, where `k·2^(1−k)` of the density of rank k is.

    Each costs 4σ⁴ times that, and there are n − k MZIs of rank k.
    """
    n, sigma, squares = 32, 0.03, []
    for _ in range(400):
        ideal = fm.clements(n, cell="3-mzi", seed=rng)
        chip = fm.correct(ideal.with_hardware(rng.normal(0, sigma, (ideal.n_mzi, 3))))
        squares.append(np.linalg.norm(chip.matrix() - ideal.matrix()) ** 2 / n)
    law = sigma**2 * np.sqrt(32 * (1 - 3 / n))
    assert np.sqrt(np.mean(squares)) == pytest.approx(law, rel=0.15)


def test_what_is_not_unitary_is_refused():
    with pytest.raises(ValueError, match=r"distance from the nearest one is 0\.25 .*Linear"):
        fm.decompose(np.diag([1, 0.75]))
    with pytest.raises(ValueError, match=r"square.*Linear"):
        fm.decompose(np.ones((2, 3)))
    with pytest.raises(ValueError, match=r"unitary\[0, 0\] is nan"):
        fm.decompose([[np.nan]])
    with pytest.raises(ValueError, match="layout must be one of"):
        fm.decompose(np.eye(2), "diamond")
    single = fm.clements(20, seed=0, dtype=np.complex64).matrix()
    assert_close(fm.decompose(single).matrix(), single, 1e-5)


@pytest.mark.parametrize("make", [fm.clements, fm.reck, lambda n: fm.clements(n, 3)])
@pytest.mark.parametrize("n", [1, 2, 5, 8])
def test_correction_is_exact_where_the_splitting_ratio_is_in_reach(make, n, rng):
    mesh = scrambled(make(n), rng)
    turn = np.exp(1j * fm.correct(mesh).phases)
    assert_close(turn, np.exp(1j * mesh.phases), 1e-10)  # no errors, no change
    phases = mesh.phases.copy()
    phases[n : n + mesh.n_mzi] = rng.uniform(0.5, 2.6, mesh.n_mzi) * rng.choice([-1, 1], mesh.n_mzi)
    target = mesh.with_phases(phases)
    chip = target.with_hardware(rng.uniform(-0.1, 0.1, (mesh.n_mzi, 2)))
    assert np.array_equal(fm.correct(chip).splitter_error, chip.splitter_error)
    assert_close(oracle.matrix(fm.correct(chip)), oracle.matrix(target))


@pytest.mark.parametrize(("n", "sigma"), [(64, 0.01), (128, 0.005), (128, 0.01)])
def test_both_error_laws(n, sigma, rng):
    squares = []
    for _ in range(60):
        ideal = fm.clements(n, seed=rng)
        chip = ideal.with_hardware(rng.normal(0, sigma, (ideal.n_mzi, 2)))
        errors = [mesh.matrix() - ideal.matrix() for mesh in (chip, fm.correct(chip))]
        squares.append([np.linalg.norm(error) ** 2 / n for error in errors])
    before, after = np.sqrt(np.mean(squares, axis=0))
    assert before == pytest.approx(sigma * np.sqrt(2 * (n - 1)), rel=0.03)
    assert after == pytest.approx(np.sqrt(2 / 3) * n * sigma**2, rel=0.1)


@pytest.mark.parametrize("layout", ["clements", "reck"])
@pytest.mark.parametrize("n", [1, 2, 7, 32])
def test_small_matrices_get_the_phases_of_the_general_path(layout, n, rng, monkeypatch):
    stack = np.linalg.qr(rng.normal(size=(19, n, n)) + 1j * rng.normal(size=(19, n, n)))[0]
    stack[3] = stack[3].astype(np.complex64)
    stack[11] = np.eye(n)[::-1]
    found = fm.decompose(stack, layout)
    alone = [fm.decompose(matrix, layout).phases for matrix in stack]
    np.testing.assert_array_equal(found.phases, alone)
    monkeypatch.setattr(decomposition, "_MOST_SMALL_PORTS", 0)
    expected = fm.decompose(stack, layout)
    assert_close(found.matrix(), expected.matrix(), 1e-13)
    assert_close(np.exp(1j * found.phases), np.exp(1j * expected.phases), 1e-9)


def test_a_stack_names_the_matrix_that_is_wrong():
    stack = np.tile(np.eye(3), (20, 1, 1))
    stack[13, 0, 1] = 1e-4
    with pytest.warns(UserWarning, match=r"unitary\[13\] is taken as the nearest"):
        fm.decompose(stack)
    stack[17] = 0
    with pytest.raises(ValueError, match=r"unitary\[17\] is not unitary"):
        fm.decompose(stack)
    stack[5, 2, 2] = np.nan
    for cell in ("mzi", "symmetric"):
        with pytest.raises(ValueError, match="unitary must be finite"):
            fm.decompose(stack, cell=cell)


def test_angles_are_right_to_rounding_all_round_the_circle():
    angles = np.concatenate([np.linspace(0, 6.28, 4001), np.pi / 8 * np.arange(16)])
    found = fm.decompose(np.exp(1j * angles)[:, None, None]).phases[:, 0]
    assert abs(found - angles).max() < 2e-15
