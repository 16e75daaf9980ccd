import pickle

import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag, dft, hadamard
from scipy.stats import unitary_group
from support import assert_close, differences, field, scrambled

import fastmesh as fm
from fastmesh.plot import draw_mesh
from fastmesh.plot.mesh import _guide_powers

LAYOUTS = pytest.mark.parametrize("layout", ["clements", "reck"])


def round_trip(u, layout, model=oracle.matrix):
    mesh = fm.decompose(u, layout)
    assert mesh.layout == layout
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


@LAYOUTS
@pytest.mark.parametrize("shape", [(1, 1), (3, 5), (5, 2), (4, 4)])
def test_linear_is_its_matrix_and_has_its_gradient(shape, layout, rng):
    matrix, x = 5 * field(rng, *shape), field(rng, 6, shape[1])
    layer = pickle.loads(pickle.dumps(fm.Linear(matrix, layout)))
    rank, delta = min(shape), field(rng, 6, shape[0])
    parts = layer.second.matrix()[:, :rank] * layer.attenuators @ layer.first.matrix()[:rank]
    assert_close(layer.gain * parts, matrix)
    assert abs(layer.attenuators).max() == 1
    assert_close(layer.matrix(), matrix)
    gradient, gamma = layer.vjp(x)[1](delta)
    slopes = differences(
        lambda p: np.sum(delta * layer.with_parameters(p)(x)).real, layer.parameters
    )
    assert_close(gradient, slopes, 1e-7)
    assert_close(gamma, delta @ matrix)


@pytest.mark.parametrize("gradient", ["adjoint", "trim"])
def test_linear_learns_another_matrix(gradient, rng):
    target = field(rng, 2, 3)
    options = {"optimizer": fm.Adam(lambda s: 0.05 * (1 - s / 600)), "gradient": gradient}
    result = fm.fit(fm.Linear(np.eye(2, 3)), np.eye(3), target.T, epochs=600, **options)
    assert_close(result.network.matrix(), target, 1e-3)
    assert not fm.Linear(np.zeros((2, 3))).matrix().any()


@pytest.mark.parametrize(
    "mesh", [fm.clements(1), fm.reck(1), fm.reck(5), fm.clements(150)], ids=repr
)
def test_pictures_show_the_right_values(mesh, rng, tmp_path):
    x, delta = field(rng, 2, mesh.n)
    shown = {"phase": mesh.phases, "power": abs(mesh.amplitudes(x)) ** 2}
    for color, values in (shown | {"gradient": mesh.gradient(x, delta)}).items():
        figure = draw_mesh(mesh, color, x=x, delta=delta)
        assert_close(figure.axes[0].collections[-1].get_array().data, values)
        figure.savefig(tmp_path / "mesh.png")
    if mesh.depth:
        assert_close(_guide_powers(mesh, shown["power"])[2, -1], abs(mesh(x)) ** 2)
    with pytest.raises(ValueError, match="needs x and delta"):
        draw_mesh(mesh, "gradient", x=x)
