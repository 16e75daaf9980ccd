"""Every path through the engine, against the dense model."""

import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close, check, differences, field, scrambled

import fastmesh as fm
from fastmesh.engine import costs
from fastmesh.engine.products import products
from fastmesh.mesh import engine_of

# The sizes reach the small, column, shear and product paths, with whole and ragged vectors.
SIZES = [
    (1, 2),
    (2, 1),
    (3, 40),
    (3, 4500),
    (8, 27),
    (5, 9),
    (33, 1),
    (40, 7),
    (41, 45),
    (37, 50),
    (70, 99),
    (21, 170),
]


@pytest.mark.parametrize("make", [fm.clements, fm.reck])
@pytest.mark.parametrize(("n", "batch"), SIZES)
@pytest.mark.parametrize(("errors", "loss_db"), [(0, 0), (0.1, 0), (0.05, 0.2), (0.1, 12)])
def test_complex128(make, n, batch, errors, loss_db, rng):
    check(scrambled(make(n), rng, errors, loss_db), field(rng, batch, n), field(rng, batch, n))


@pytest.mark.parametrize(("n", "batch"), SIZES)
@pytest.mark.parametrize("loss_db", [0, 4])
def test_complex64(n, batch, loss_db, rng):
    mesh = scrambled(fm.clements(n, dtype=np.complex64), rng, 0.05, loss_db)
    check(mesh, field(rng, batch, n), field(rng, batch, n), 2e-5)


@given(st.integers(1, 24), st.integers(0, 80), st.integers(1, 75), st.sampled_from([0, 1, 15]))
@pytest.mark.usefixtures("method")
def test_any_size_and_depth(n, depth, batch, loss_db):
    rng = np.random.default_rng([n, depth, batch])
    mesh = scrambled(fm.clements(n, depth), rng, 0.1, loss_db)
    check(mesh, field(rng, batch, n), field(rng, batch, n))


@pytest.mark.parametrize("theta", [0, np.pi, np.pi / 2, -np.pi / 2, 1e-9])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.complex128, 1e-11), (np.complex64, 1e-4)])
@pytest.mark.usefixtures("method")
@pytest.mark.slow
def test_cross_bar_and_balanced_states(theta, dtype, tolerance, rng):
    """Exact zeros and ties in the pivot, and the fastest drift of the folded scales."""
    mesh = fm.clements(12, 300, dtype=dtype)
    mesh = mesh.with_phases(np.full(mesh.phases.size, theta))
    check(mesh, field(rng, 20, 12), field(rng, 20, 12), tolerance)


@pytest.mark.parametrize("batch", [2, 30])
@pytest.mark.usefixtures("method")
def test_blocked_waveguides(batch, rng):
    loss = np.where(rng.random((24, 24)) < 0.05, 1e4, 0.0)  # the transmission underflows to 0
    mesh = scrambled(fm.clements(24), rng).with_hardware(loss_db=loss)
    check(mesh, field(rng, batch, 24), field(rng, batch, 24))


@pytest.mark.parametrize("batch", [2, 30])
@pytest.mark.usefixtures("method")
def test_heavy_uniform_loss(batch, rng):
    mesh = scrambled(fm.clements(24), rng).with_hardware(loss_db=60.0)
    check(mesh, field(rng, batch, 24), field(rng, batch, 24))


@pytest.mark.parametrize("batch", [3, 20])
@pytest.mark.usefixtures("method")
def test_checkpoints_on_several_levels(batch, rng, monkeypatch):
    monkeypatch.setattr(costs, "CHECKPOINT_BYTES", 1)
    mesh = scrambled(fm.clements(10, 150), rng, 0.1, 25)
    check(mesh, field(rng, batch, 10), field(rng, batch, 10))


@pytest.mark.parametrize("scale", [1e3, 9e4, 1e9, 1e300])
@pytest.mark.usefixtures("method")
def test_large_phases(scale, rng):
    phases = rng.uniform(-scale, scale, 400)
    mesh = fm.clements(20).with_phases(phases)
    assert np.array_equal(mesh.phases, phases)
    check(mesh, field(rng, 30, 20), field(rng, 30, 20), 1e-13)


@pytest.mark.parametrize("threads", [1, 2, 3, 7])
@pytest.mark.parametrize("batch", [5, 61])
@pytest.mark.usefixtures("method")
def test_any_thread_count_is_right_and_repeats(threads, batch, rng, monkeypatch):
    monkeypatch.setenv("FASTMESH_NUM_THREADS", str(threads))
    monkeypatch.setattr("fastmesh.parallel.threads.THREAD_WORK", 1)
    mesh = scrambled(fm.clements(44, 100), rng, 0.1, 1)
    x, delta = field(rng, batch, 44), field(rng, batch, 44)
    check(mesh, x, delta)
    for _ in range(5):
        fresh = mesh.with_phases(mesh.phases)
        assert np.array_equal(fresh(x), mesh(x))
        assert np.array_equal(fresh.gradient(x, delta), mesh.gradient(x, delta))


@pytest.mark.parametrize("n", [1, 2, 7, 40])
def test_matrix(n, rng):
    mesh = scrambled(fm.reck(n), rng, 0.1, 1)
    assert_close(mesh.matrix(), oracle.matrix(mesh))


def test_one_mzi_has_the_documented_matrix():
    gamma, theta, phi = np.array([0.3, 0.5]), 0.7, 1.1
    t, f = np.exp(1j * theta), np.exp(1j * phi)
    block = 0.5 * np.array([[f * (t - 1), 1j * f * (t + 1)], [1j * (t + 1), 1 - t]])
    mesh = fm.clements(2).with_phases([*gamma, theta, phi])
    assert_close(mesh.matrix(), block * np.exp(1j * gamma), 1e-15)


def test_gradient_is_the_derivative(rng):
    mesh = scrambled(fm.clements(5), rng, 0.1, 2)
    x, delta = field(rng, 3, 5), field(rng, 3, 5)
    expected = differences(lambda p: np.sum(delta * mesh.with_phases(p)(x)).real, mesh.phases)
    assert_close(mesh.gradient(x, delta), expected, 1e-8)


@pytest.mark.parametrize("batch", [1, 5])
def test_a_mesh_that_keeps_its_sines_gives_the_same_bits(batch, rng):
    mesh, (x, delta) = scrambled(fm.clements(21), rng, 0.1, 1, True), field(rng, 2, batch, 21)

    def results(mesh):
        return mesh(x), mesh.backward(delta), *mesh.vjp(x)[1](delta), mesh.amplitudes(x)

    first = results(mesh.with_phases(mesh.phases))
    for _ in range(3):
        np.testing.assert_equal(results(mesh), first)
    assert engine_of(mesh).circuit.phasors.size
    check(mesh, *field(rng, 2, 90, 21))  # the shears read them too


@pytest.mark.parametrize("dtype", [np.complex128, np.complex64])
@pytest.mark.parametrize(
    ("n", "batch"),
    [
        (1, 7),
        (5, 1),
        (14, 265),
        (16, 9),
        (32, 1),
        (47, 133),
        (67, 530),
        (131, 270),
        (141, 5),
        (160, 131),
    ],
)
def test_products_against_numpy(n, batch, dtype, rng):
    (x, partners), matrix = field(rng, 2, batch, n).astype(dtype), field(rng, n, n).astype(dtype)
    out, sums = products(x, matrix, partners)
    tolerance = 1e-13 if dtype == np.complex128 else 1e-5
    assert_close(out, x @ matrix, tolerance)
    assert_close(sums, partners.T @ x, tolerance)
