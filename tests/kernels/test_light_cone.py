"""Matrices, and the gradients of large batches, when the sweep keeps to the light cone."""

import numpy as np
import oracle
import pytest
from support import assert_close, field, scrambled

import fastmesh as fm
from fastmesh.mesh import engine_of
from fastmesh.parallel import threads


@pytest.mark.parametrize(("dtype", "tolerance"), [(complex, 1e-11), (np.complex64, 1e-4)])
@pytest.mark.parametrize("count", ["1", "3"])
@pytest.mark.parametrize(
    "make",
    [
        lambda dtype: fm.clements(97, dtype=dtype),
        lambda dtype: fm.clements(150, cell="symmetric", dtype=dtype),
        lambda dtype: fm.clements(90, 200, cell="mzi-input", dtype=dtype),
        lambda dtype: fm.reck(70, dtype=dtype),
    ],
)
def test_against_the_dense_model(make, count, dtype, tolerance, rng, monkeypatch):
    monkeypatch.setenv("FASTMESH_NUM_THREADS", count)
    monkeypatch.setattr(threads, "SPINNING_WORK", 1)
    mesh = scrambled(make(dtype), rng, 0.05, 0.02)
    assert engine_of(mesh)._cone_sweep("vjp")
    matrix = oracle.matrix(mesh)
    x, delta = field(rng, 2, 5 * mesh.n, mesh.n)
    expected = oracle.gradient(mesh, np.eye(mesh.n, dtype=complex), x.T @ delta)
    y, pullback = mesh.vjp(x)
    gradient, gamma = pullback(delta)
    assert_close(mesh.with_phases(mesh.phases).matrix(), matrix, tolerance)
    assert_close(y, x @ matrix.T, tolerance)
    assert_close(gamma, delta @ matrix, tolerance)
    assert_close(gradient, expected, tolerance)
    assert_close(mesh.gradient(x, delta), expected, tolerance)


def test_a_shallow_mesh_leaves_exact_zeros_outside_the_cone(rng):
    mesh = scrambled(fm.clements(300, 20), rng)
    assert engine_of(mesh)._cone_sweep("forward")
    matrix = mesh.matrix()
    assert_close(matrix, oracle.matrix(mesh))
    assert not np.triu(matrix, 21).any()
    assert not np.tril(matrix, -21).any()
