"""Any matrix as a layer."""

import pickle

import numpy as np
import pytest
from support import assert_close, differences, field

import fastmesh as fm

LAYOUTS = pytest.mark.parametrize("layout", ["clements", "reck"])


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
