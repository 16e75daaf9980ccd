"""Many chips at once, against the dense model of each."""

import pickle

import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import unitary_group
from support import architecture, assert_close, field, scrambled

import fastmesh as fm

MESH = fm.clements(4, seed=0)


def varied(mesh, rng, count, which=(True, True, True), loss_db=0.3):
    stacks = {
        "phases": rng.uniform(-7, 7, (count, mesh.phases.size)),
        "splitter_error": rng.normal(0, 0.1, (count, *mesh.splitter_error.shape)),
        "loss_db": rng.uniform(0, loss_db, (count, *mesh.loss_db.shape)),
    }
    given = {
        name: stack for (name, stack), wanted in zip(stacks.items(), which, strict=True) if wanted
    }
    chips = fm.Ensemble(mesh, **given)
    for name in stacks:
        assert np.array_equal(
            getattr(chips[-1], name), given[name][-1] if name in given else getattr(mesh, name)
        )
    return chips


def check(chips, x, delta, tolerance=1e-11):
    y, pullback = chips.vjp(x)
    gradient, gamma = pullback(delta)
    matrices, each = chips.matrix(), np.broadcast_to(x, delta.shape)
    assert y.dtype == gamma.dtype == matrices.dtype == chips.mesh.dtype
    assert_close(chips(x), y, tolerance)
    for k, mesh in enumerate(chips):
        assert_close(matrices[k], oracle.matrix(mesh), tolerance)
        assert_close(y[k], oracle.forward(mesh, each[k])[0], tolerance)
        assert_close(gamma[k], oracle.backward(mesh, delta[k])[0], tolerance)
        assert_close(gradient[k], oracle.gradient(mesh, each[k], delta[k]), tolerance)


@given(
    st.sampled_from(["clements", "reck", "butterfly", "random"]),
    st.sampled_from([*oracle.CELLS]),
    st.integers(1, 13),
    st.sampled_from([0, 1, 9, 140]),
    st.tuples(st.booleans(), st.booleans(), st.booleans()).filter(any),
    st.sampled_from([0.3, 30]),
)
def test_any_ensemble(layout, cell, n, batch, which, loss_db):
    rng, n = np.random.default_rng([n, batch]), 2 ** (n % 4) if layout == "butterfly" else n
    mesh = scrambled(architecture(layout, n, cell, rng), rng, 0.1 * (batch > 1), 0.2 * (batch > 1))
    chips, delta = varied(mesh, rng, 3, which, loss_db), field(rng, 3, batch, n)
    check(chips, field(rng, batch, n), delta)
    check(chips, field(rng, 3, batch, n), delta)


def test_one_field_one_chip_large_meshes_and_single_precision(rng):
    check(varied(MESH, rng, 1), field(rng, 4), field(rng, 1, 4))
    check(varied(fm.clements(260, 4), rng, 2), field(rng, 3, 260), field(rng, 2, 3, 260))
    check(varied(fm.clements(200, 4), rng, 2), field(rng, 3, 200), field(rng, 2, 3, 200))
    check(varied(fm.clements(5, dtype=np.complex64), rng, 2), *field(rng, 2, 2, 3, 5), 1e-6)


def test_threads_change_nothing(rng, monkeypatch):
    chips, results = varied(fm.clements(8), rng, 1001), []
    for threads in "13":
        monkeypatch.setenv("FASTMESH_NUM_THREADS", threads)
        results.append(
            [chips.matrix(), *chips.vjp(np.eye(8))[1](chips.matrix()), fm.correct(chips).phases]
        )
    np.testing.assert_equal(*results)


def test_one_number_per_chip_and_nothing_shared_with_the_caller(tmp_path):
    loss, x = np.array([0.0, 1.0]), np.ones((2, 4), complex)
    chips = fm.Ensemble(MESH, loss_db=loss, splitter_error=[0, 0.1])
    y, pullback = chips.vjp(x)
    expected = pullback(np.ones((2, 2, 4)))[0]
    loss[:], x[:], y[:] = 9, 0, 0
    assert np.array_equal(pullback(np.ones((2, 2, 4)))[0], expected)
    assert not chips.loss_db.flags.writeable
    fm.save(tmp_path / "chips", chips)
    for duplicate in (chips, fm.load(tmp_path / "chips"), pickle.loads(pickle.dumps(chips))):
        assert_close(duplicate.matrix(), [MESH.matrix(), MESH.with_hardware(0.1, 1).matrix()])


@pytest.mark.parametrize("cell", oracle.CELLS)
@pytest.mark.parametrize("layout", ["clements", "butterfly"])
def test_correct_and_decompose_take_stacks(layout, cell, rng):
    chips = varied(architecture(layout, 4, cell, rng), rng, 3)
    assert_close(fm.correct(chips).matrix(), [fm.correct(mesh).matrix() for mesh in chips])
    if (layout, cell) != ("butterfly", "symmetric"):
        unitaries = unitary_group.rvs(16, 300, rng)
        assert np.abs(fm.decompose(unitaries, layout, cell=cell).matrix() - unitaries).max() < 1e-12


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: fm.Ensemble(MESH), ValueError, "give phases"),
        (
            lambda: fm.Ensemble(MESH, phases=MESH.phases),
            ValueError,
            r"shape \(K, 16\), got \(16,\)",
        ),
        (lambda: fm.Ensemble(MESH, loss_db=1), ValueError, "leading axis of chips"),
        (lambda: fm.Ensemble(MESH, loss_db=[]), ValueError, "leading axis of chips"),
        (lambda: fm.Ensemble(MESH, splitter_error=np.zeros((6, 2))), ValueError, r"\(K, 6, 2\)"),
        (lambda: fm.Ensemble(MESH, loss_db=np.zeros((4, 4))), ValueError, r"\(K, 4, 4\)"),
        (lambda: fm.Ensemble(MESH, loss_db=[1], splitter_error=[0, 0]), ValueError, "same number"),
        (lambda: fm.Ensemble(MESH, loss_db=[1, -1]), ValueError, "must not be negative"),
        (lambda: fm.Ensemble(MESH, loss_db=[1, np.nan]), ValueError, r"loss_db\[1\] is nan"),
        (lambda: fm.Ensemble(MESH, loss_db=[1])(np.ones((2, 3, 4))), ValueError, r"\(1, B, n\)"),
        (lambda: fm.Ensemble(MESH, loss_db=[1]).vjp(np.eye(4))[1](np.eye(4)), ValueError, "delta"),
        (lambda: fm.Ensemble(MESH, loss_db=[1])[1], IndexError, "no chip 1"),
        (lambda: fm.Ensemble(MESH, phases=np.broadcast_to(0, (10**12, 16))), MemoryError, "need"),
        (lambda: fm.Network([fm.Ensemble(MESH, loss_db=[1])]), TypeError, "must be a mesh"),
        (lambda: fm.decompose([np.eye(2), np.ones((2, 2))]), ValueError, r"unitary\[1\] is not"),
    ],
)
def test_errors(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize("cell", oracle.CELLS)
@pytest.mark.parametrize("varied", ["phases", "splitter_error", "loss_db"])
def test_correcting_chips_that_share_all_else(varied, cell, rng):
    mesh = scrambled(fm.clements(5, cell=cell), rng, 0.05, 0.1)
    stack = np.asfortranarray(0.1 * rng.random((3, *getattr(mesh, varied).shape)))
    chips = fm.Ensemble(mesh, **{varied: stack})
    assert_close(fm.correct(chips).matrix(), [fm.correct(chip).matrix() for chip in chips])
