"""Shapes, immutability, and what bad input is told."""

import copy
import pickle

import numpy as np
import pytest
from support import assert_close, field, scrambled

import fastmesh as fm

MESH = fm.clements(4, seed=0)
X = np.ones((2, 4))


@pytest.mark.parametrize("n", [1, 2, 3, 8, 9])
def test_sizes(n):
    assert fm.clements(n).phases.shape == fm.reck(n).phases.shape == (n * n,)
    assert (fm.clements(n).depth, fm.reck(n).depth) == (n, max(2 * n - 3, 0))
    assert fm.reck(n).n_mzi == n * (n - 1) // 2


@pytest.mark.parametrize("batch", [(), (0,), (1,), (2, 3), (3, 0), (4, 5, 2)])
@pytest.mark.parametrize("loss_db", [0, 30])
def test_batch_axes(batch, loss_db, rng):
    mesh = scrambled(MESH, rng, 0, loss_db)
    x, delta = field(rng, *batch, 4), field(rng, *batch, 4)
    y, pullback = mesh.vjp(x)
    gradient, gamma = pullback(delta)
    assert_close(y, x @ mesh.matrix().T)
    assert_close(mesh(x), y)
    assert_close(gamma, delta @ mesh.matrix())
    assert_close(mesh.backward(delta), gamma)
    products = mesh.amplitudes(x) * mesh.adjoint_amplitudes(delta)
    assert products.shape == (*batch, 16)
    assert_close(gradient, -products.imag.reshape(-1, 16).sum(axis=0))


@pytest.mark.parametrize("batch", [2, 50, 200])
def test_any_array_like_works(batch, rng):
    mesh, x = fm.clements(20, seed=0), rng.integers(0, 9, (batch, 20))
    clean = x.astype(complex)
    strided = np.repeat(clean, 2, axis=1)[:, ::2]
    locked = np.frombuffer(clean.tobytes(), complex).reshape(x.shape)
    unaligned = np.frombuffer(b"0" + clean.tobytes(), complex, offset=1).reshape(x.shape)
    forms = [x, x.tolist(), x.astype(">f4"), np.asfortranarray(clean), strided, locked, unaligned]
    for form in forms:
        assert np.array_equal(mesh(form), mesh(clean))
        assert np.array_equal(mesh.gradient(form, form), mesh.gradient(clean, clean))


@pytest.mark.parametrize("batch", [2, 50, 200])
def test_nothing_is_shared_with_the_caller(batch, rng):
    phases, errors = rng.random(400), rng.normal(0, 0.1, (190, 2))
    mesh = fm.clements(20).with_phases(phases).with_hardware(errors)
    x, delta = field(rng, batch, 20), field(rng, batch, 20)
    inputs = copy.deepcopy((x, delta))
    expected, w = mesh.gradient(x, delta), mesh.matrix()
    y, pullback = mesh.vjp(x)
    assert np.array_equal((x, delta), inputs)
    for array in (phases, errors, x, y, mesh.matrix(), *pullback(delta)):
        array[...] = 0
    assert np.array_equal(pullback(delta)[0], expected)
    assert np.array_equal(mesh.matrix(), w)
    assert mesh.splitter_error.all()


@pytest.mark.parametrize("name", ["phases", "splitter_error", "loss_db"])
def test_a_mesh_is_read_only(name):
    with pytest.raises(ValueError, match="WRITEABLE"):
        getattr(MESH, name).setflags(write=True)
    with pytest.raises(AttributeError):
        setattr(MESH, name, 0)


def test_hardware_broadcasts_persists_and_resets():
    lossy = MESH.with_hardware([0.1, -0.1], loss_db=[1, 1, 1, 1]).with_phases(np.arange(16))
    assert lossy.splitter_error.shape == (6, 2)
    assert_close(np.linalg.svd(lossy.matrix())[1], np.full(4, 10 ** (-4 / 20)))
    assert_close(lossy.with_hardware().matrix(), MESH.with_phases(np.arange(16)).matrix())


def test_pickle(rng):
    mesh = scrambled(fm.reck(5, dtype=np.complex64), rng, 0.1, 1)
    duplicate = pickle.loads(pickle.dumps(mesh))
    assert repr(duplicate) == repr(mesh)
    assert np.array_equal(duplicate.matrix(), mesh.matrix())
    assert not duplicate.phases.flags.writeable


@pytest.mark.parametrize("batch", [3, 50, 200])
def test_nan_stays_in_its_own_sample(batch, rng):
    x = field(rng, batch, 20)
    x[1, 3] = np.nan
    y = fm.clements(20, seed=0)(x)
    assert np.isnan(y[1]).all()
    assert np.isfinite(np.delete(y, 1, axis=0)).all()


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: fm.clements(0), ValueError, "n must be at least 1, got 0"),
        (lambda: fm.reck(-3), ValueError, "n must be at least 1, got -3"),
        (lambda: fm.clements(2.5), TypeError, "n must be an integer"),
        (lambda: fm.clements(True), TypeError, "n must be an integer"),
        (lambda: fm.clements(3, -1), ValueError, "depth must be at least 0"),
        (lambda: fm.clements(3, seed=-1), ValueError, "seed must be"),
        (lambda: fm.clements(3, seed="a"), TypeError, "seed must be"),
        (lambda: fm.clements(3, dtype=float), ValueError, "dtype must be complex"),
        (lambda: fm.clements(3, dtype="nonsense"), TypeError, "dtype must be complex"),
        (lambda: fm.Mesh(3), TypeError, "fastmesh.clements"),
        (lambda: MESH(np.ones((4, 2))), ValueError, r"x must have shape \(..., 4\).*\(4, 2\)"),
        (lambda: MESH(1.0), ValueError, "x must have shape"),
        (lambda: MESH(["a"] * 4), TypeError, "x must hold numbers"),
        (lambda: MESH(None), TypeError, "x must hold numbers"),
        (lambda: MESH([[1, 2, 3, 4], [1]]), ValueError, "x must be a rectangular"),
        (lambda: MESH(np.ma.array(X, mask=X)), ValueError, "x has masked"),
        (lambda: MESH.backward([1]), ValueError, "delta must have shape"),
        (lambda: MESH.amplitudes([1]), ValueError, "x must have shape"),
        (lambda: MESH.gradient(X, X[0]), ValueError, "delta must have the shape of x"),
        (lambda: MESH.vjp(X)[1](X[:1]), ValueError, "delta must have the shape of x"),
        (lambda: MESH.with_phases([0]), ValueError, r"phases must have shape \(16,\)"),
        (lambda: MESH.with_phases([0] * 15 + [np.nan]), ValueError, r"phases\[15\] is nan"),
        (lambda: MESH.with_phases([-np.inf] * 16), ValueError, r"phases\[0\] is -inf"),
        (lambda: MESH.with_phases([1j] * 16), TypeError, "phases must be real"),
        (lambda: MESH.with_hardware([1, 2, 3]), ValueError, "splitter_error must broadcast"),
        (lambda: MESH.with_hardware(np.nan), ValueError, "splitter_error must be finite"),
        (lambda: MESH.with_hardware(loss_db=-1), ValueError, "loss_db must not be negative"),
        (lambda: MESH.with_hardware(loss_db=1j), TypeError, "loss_db must be real"),
        (lambda: fm.clements(10**7), MemoryError, "n=10000000.*would need .* GiB"),
        (lambda: fm.clements(4, 10**15), MemoryError, "would need .* GiB"),
        (lambda: MESH(np.broadcast_to(1.0, (10**13, 4))), MemoryError, "would need .* GiB"),
    ],
)
def test_errors(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_amplitudes_that_cannot_fit_are_refused_with_their_size():
    with pytest.raises(MemoryError, match=r"would need 1,048,576\.0 GiB"):
        fm.clements(256).amplitudes(np.broadcast_to(1.0, (2**30, 256)))


def test_a_bad_thread_count_is_named(monkeypatch):
    monkeypatch.setenv("FASTMESH_NUM_THREADS", "many")
    with pytest.raises(ValueError, match=r"FASTMESH_NUM_THREADS.*'many'"):
        fm.clements(128)(np.ones((64, 128)))
