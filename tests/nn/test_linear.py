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


STARTS = {
    "zeros": np.zeros((4, 24)),
    "wide identity": np.eye(4, 24),
    "tall identity": np.eye(24, 4),
    "identity": np.eye(12),
    "rank two": np.diag([2.0, 1.0] + [0.0] * 10),
}


@pytest.mark.parametrize("name", STARTS)
def test_a_start_that_leaves_the_svd_a_choice_mixes_the_light(name):
    start = STARTS[name]
    layer = fm.Linear(start)
    assert abs(layer.matrix() - start).max() < 1e-13
    assert np.array_equal(layer.parameters, fm.Linear(start).parameters)
    for mesh in (layer.first, layer.second):
        theta = mesh.phases[mesh.n :][: mesh.n_mzi]
        assert np.mean(abs(np.sin(theta)) > 1e-3) > 0.5  # neither the bar nor the cross state


@pytest.mark.parametrize("name", STARTS)
@pytest.mark.slow
def test_such_a_start_trains_as_it_does_with_a_little_noise(name, rng):
    """Single runs scatter tenfold, so the medians of several targets are compared."""
    start, losses = STARTS[name], []
    for _ in range(7):
        target = rng.normal(size=start.shape) / start.shape[1] ** 0.5
        x, noisy = (
            rng.normal(size=(256, start.shape[1])),
            start + 1e-9 * rng.normal(size=start.shape),
        )
        options = {"epochs": 300, "batch_size": 64, "seed": 0}
        runs = (fm.fit(fm.Linear(matrix), x, x @ target.T, **options) for matrix in (start, noisy))
        losses.append([run.history["loss"][-1] for run in runs])
    exact, with_noise = np.median(losses, axis=0)
    assert exact < 3 * with_noise
