"""Layers and losses against their formulas and against finite differences."""

import pickle

import numpy as np
import pytest
from scipy.special import log_softmax
from support import assert_close, differences, field

import fastmesh as fm


def electro_optic(z):
    u = (0.7 * abs(z) ** 2 + 1.2) / 2
    return 1j * np.sqrt(0.8) * np.exp(-1j * u) * np.cos(u) * z


def relu_parts(z):
    return np.maximum(z.real, 0) + 1j * np.maximum(z.imag, 0)


LAYERS = [
    (fm.Square(), lambda z: z**2),
    (fm.Abs(), abs),
    (fm.AbsSquared(), lambda z: abs(z) ** 2),
    (fm.ModReLU(0.9), lambda z: np.maximum(abs(z) - 0.9, 0) * z / abs(z)),
    (fm.ModReLU(-0.3), lambda z: (abs(z) + 0.3) * z / abs(z)),
    (fm.Kerr(0.4), lambda z: z * np.exp(0.4j * abs(z) ** 2)),
    (fm.ElectroOptic(tap=0.2, gain=0.7, bias=1.2), electro_optic),
    (fm.Select([2, 0]), lambda z: z[..., [2, 0]]),
    (fm.Dropout(0.5), lambda z: z),
    (fm.Activation(np.sin, np.cos), np.sin),
    (fm.Activation(relu_parts, partials=lambda z: (z.real > 0, 1j * (z.imag > 0))), relu_parts),
]


def adjoint_by_differences(function, z):
    parts = differences(lambda p: function(p.view(complex).reshape(z.shape)), z.ravel().view(float))
    return parts.view(complex).reshape(z.shape).conj()


@pytest.mark.parametrize(("layer", "formula"), LAYERS)
def test_value_and_adjoint(layer, formula, rng):
    z = field(rng, 2, 3, 4)
    y, pullback = layer.vjp(z)
    assert_close(y, formula(z), 1e-14)
    gamma = field(rng, *y.shape)
    expected = adjoint_by_differences(lambda z: np.sum(gamma * formula(z)).real, z)
    z[...], y[...] = 0, 0  # the pullback holds neither
    assert_close(pullback(gamma)[1], expected, 1e-8)


@pytest.mark.parametrize(("layer", "formula"), LAYERS)
def test_other_inputs(layer, formula, rng):
    assert_close(layer([[1, -2, 3]]), formula(np.array([[1, -2, 3]], complex)), 1e-14)
    z = np.asfortranarray(field(rng, 5, 3))
    assert_close(layer(z), formula(z), 1e-14)
    assert layer(z.astype(np.complex64)).dtype in (np.complex64, np.float32)
    y, pullback = layer.vjp(np.zeros(3, complex))
    assert np.isfinite(pullback(np.ones_like(y))[1]).all()


def test_abs_at_zero_and_at_the_ends_of_the_range():
    y, pullback = fm.Abs().vjp([0, 3e-200 + 4e-200j, 3e200 + 4e200j])
    np.testing.assert_allclose(y, [0, 5e-200, 5e200], rtol=1e-15)
    np.testing.assert_allclose(pullback(np.ones(3))[1], [0, 0.6 - 0.8j, 0.6 - 0.8j], rtol=1e-15)


def test_losses_have_their_formulas(rng):
    z, targets, labels = field(rng, 5, 3), field(rng, 5, 3), np.array([0, 2, 1, 1, 0])
    p, rows = abs(z) ** 2, np.arange(5)
    assert fm.MeanSquaredError()(z, targets) == pytest.approx(np.sum(abs(z - targets) ** 2) / 10)
    assert fm.MeanSquaredError()([[1], [3]], [0, 0]) == 2.5
    softmax = -log_softmax(1e3 * p, axis=1)[rows, labels].mean()
    assert fm.SoftmaxCrossEntropy()(1e3 * p, labels) == pytest.approx(softmax)
    shares = -np.log(p[rows, labels] / p.sum(axis=1)).mean()
    assert fm.PowerCrossEntropy()(1e-80 * p, labels) == pytest.approx(shares)


def test_power_cross_entropy_in_the_dark():
    value, gamma = fm.PowerCrossEntropy().value_and_adjoint([[0, 0], [1, 0]], [0, 1])
    assert value == pytest.approx((np.log(2) - np.log(1e-12)) / 2)
    assert np.isfinite(gamma).all()
    assert not gamma[0].any()


@pytest.mark.parametrize(
    "loss", [fm.MeanSquaredError, fm.SoftmaxCrossEntropy, fm.PowerCrossEntropy]
)
def test_network_gradient(loss, rng):
    inner = fm.Network([fm.reck(4, seed=1), fm.ElectroOptic(gain=0.8, trainable=True)])
    layers = [fm.clements(4, seed=0).with_hardware(0.1, 0.5), fm.Kerr(0.2), inner, fm.Abs()]
    layers += [fm.Select([3, 1, 0]), fm.clements(3, seed=2), fm.AbsSquared()]
    network, x = fm.Network(layers), field(rng, 20, 4)
    targets = rng.random((20, 3)) if loss is fm.MeanSquaredError else rng.integers(0, 3, 20)
    y, pullback = network.vjp(x)
    gradient, gamma = pullback(loss().value_and_adjoint(y, targets)[1])

    def by_parameters(parameters):
        return loss()(network.with_parameters(parameters)(x), targets)

    assert gradient.shape == (16 + 16 + 1 + 9,)
    assert_close(gradient, differences(by_parameters, network.parameters), 1e-7)
    assert_close(gamma, adjoint_by_differences(lambda z: loss()(network(z), targets), x), 1e-7)
    assert np.array_equal(pickle.loads(pickle.dumps(network))(x), y)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: fm.Network([]), ValueError, "layers must hold"),
        (lambda: fm.Network(fm.Abs()), TypeError, "layers must be a list"),
        (lambda: fm.Network([fm.Abs]), TypeError, r"layers\[0\] is a class; write Abs\(\)"),
        (lambda: fm.Network([np.tanh]), TypeError, "fastmesh.Activation"),
        (lambda: fm.Network([fm.reck(2), fm.reck(3)])([1, 0]), ValueError, "layer 1, <Mesh"),
        (lambda: fm.Network([fm.reck(2)]).with_parameters([1]), ValueError, "parameters must"),
        (lambda: fm.Select([]), ValueError, "ports must"),
        (lambda: fm.Select([1, 1]), ValueError, "none twice"),
        (lambda: fm.Select([-1]), ValueError, "ports must be at least 0"),
        (lambda: fm.Select(2), TypeError, "ports must be a list"),
        (lambda: fm.Select([4])([1, 2]), ValueError, "ports includes 4"),
        (lambda: fm.Dropout(1), ValueError, "probability must"),
        (lambda: fm.ElectroOptic(tap=2), ValueError, "tap must"),
        (lambda: fm.Kerr(np.nan), ValueError, "strength must be finite"),
        (lambda: fm.Activation(np.sin), TypeError, "derivative .* or partials"),
        (lambda: fm.Activation(np.sum, np.cos)([1, 2]), ValueError, "keep the shape"),
        (lambda: fm.MeanSquaredError()(np.ones((2, 2)), [0, 1]), ValueError, "targets must have"),
        (lambda: fm.SoftmaxCrossEntropy()([[1j, 0]], [0]), TypeError, "AbsSquared"),
        (lambda: fm.SoftmaxCrossEntropy()([[1, 0]], [2]), ValueError, r"targets\[0\] is 2"),
        (lambda: fm.SoftmaxCrossEntropy()([[1, 0]], [-1]), ValueError, r"targets\[0\] is -1"),
        (lambda: fm.SoftmaxCrossEntropy()([[1, 0]], [0.5]), ValueError, "integer labels"),
        (lambda: fm.SoftmaxCrossEntropy()([[1, 0]], [[0, 1]]), ValueError, "label per example"),
        (lambda: fm.PowerCrossEntropy()([[1, -1]], [0]), ValueError, "needs powers"),
    ],
)
def test_errors(call, error, message):
    with pytest.raises(error, match=message):
        call()
