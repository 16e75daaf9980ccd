"""Fields of any strength give exact results, and too little light is reported."""

import math
import warnings

import mpmath
import numpy as np
import pytest
from support import assert_close, differences, field

import fastmesh as fm


@pytest.fixture(autouse=True)
def many_digits():
    with mpmath.workdps(450):
        yield


def exactly(formula, z, gamma):
    """The value and the input adjoint, from the formula alone."""
    z = mpmath.mpc(z)
    step = abs(z) * mpmath.mpf(10) ** -150
    by_a, by_b = (gamma * (formula(z + d) - formula(z - d)) / (2 * step) for d in (step, 1j * step))
    return complex(formula(z)), complex(by_a.real, -by_b.real)


def electro_optic(gain, bias):
    def formula(z):
        u = (gain * abs(z) ** 2 + bias()) / 2
        return 1j * mpmath.sqrt(1 - mpmath.mpf(0.1)) * mpmath.expj(-u) * mpmath.cos(u) * z

    return formula


@pytest.mark.parametrize(
    ("layer", "formula"),
    [
        (fm.ElectroOptic(), electro_optic(0.05 * math.pi, lambda: +mpmath.pi)),
        (fm.ElectroOptic(gain=30, bias=-3 * math.pi), electro_optic(30, lambda: -3 * mpmath.pi)),
        (fm.ElectroOptic(gain=-2, bias=3.14159), electro_optic(-2, lambda: mpmath.mpf(3.14159))),
        (fm.ElectroOptic(gain=1, bias=0), electro_optic(1, lambda: 0)),
        (fm.Kerr(0.7), lambda z: z * mpmath.expj(0.7 * abs(z) ** 2)),
        (fm.ModReLU(-0.5), lambda z: (abs(z) + 0.5) * z / abs(z)),
    ],
)
def test_activations_at_any_strength(layer, formula, rng):
    z = field(rng, 90) * np.append(10.0 ** np.linspace(-90, 30, 41), np.logspace(-3, 4, 49))
    z[-1] = math.sqrt(40)  # where the default gate closes again
    gamma = field(rng, 90)
    values, adjoints = np.array([exactly(formula, *pair) for pair in zip(z, gamma, strict=True)]).T
    y, pullback = layer.vjp(z)
    np.testing.assert_allclose(y, values, rtol=1e-12)
    np.testing.assert_allclose(pullback(gamma)[1], adjoints, rtol=1e-12)


def test_a_weak_field_in_single_precision():
    y = fm.ElectroOptic()(np.array([1e-9], np.complex64))
    assert y[0] == pytest.approx(-7.4509412e-29, rel=1e-6, abs=0)


def test_losses_of_a_confident_answer():
    value, gamma = fm.SoftmaxCrossEntropy().value_and_adjoint([[50.0, 0]], [0])
    np.testing.assert_allclose([value, *gamma[0]], np.exp(-50) * np.array([1, -1, 1]), rtol=1e-14)
    value, gamma = fm.PowerCrossEntropy().value_and_adjoint([[1.0, 1e-20]], [0])
    np.testing.assert_allclose([value, *gamma[0]], [1e-20 - 1e-12, -1e-20, 1], rtol=1e-11)


@pytest.mark.parametrize("exponent", [1, 2.5, 8])
def test_the_exponent_and_the_reward_for_light(exponent, rng):
    powers, labels = 1e-3 * rng.random((6, 4)), np.arange(6) % 4
    loss = fm.PowerCrossEntropy(exponent=exponent, light_weight=0.3)

    def formula(flat):
        p = flat.reshape(6, 4)
        shares = p[range(6), labels] ** exponent / (p**exponent).sum(axis=1)
        return -np.mean(np.log(shares) + 0.3 * np.log(p.sum(axis=1)))

    value, gamma = loss.value_and_adjoint(powers, labels)
    assert value == pytest.approx(formula(powers), rel=1e-9)
    assert_close(gamma.ravel(), differences(formula, powers.ravel(), 1e-10), 1e-6)


def stack(depth, dtype=np.complex128):
    meshes = [fm.clements(6, seed=seed, dtype=dtype) for seed in range(depth)]
    layers = [layer for mesh in meshes for layer in (mesh, fm.ElectroOptic())]
    return fm.Network([*layers, fm.AbsSquared(), fm.Select(range(3))])


@pytest.fixture
def data(rng):
    x = field(rng, 30, 6)
    return x / np.linalg.norm(x, axis=1, keepdims=True), np.arange(30) % 3


def test_the_gradient_of_a_deep_dim_network(data):
    network, loss = stack(4), fm.PowerCrossEntropy()
    y, pullback = network.vjp(data[0])
    expected = differences(
        lambda p: loss(network.with_parameters(p)(data[0]), data[1]), network.parameters
    )
    assert_close(pullback(loss.value_and_adjoint(y, data[1])[1])[0], expected, 1e-5)


@pytest.mark.parametrize(("depth", "dtype"), [(5, np.complex64), (7, np.complex128)])
def test_fit_refuses_a_dark_network(depth, dtype, data):
    with pytest.raises(fm.TrainingDiverged, match="no light reaches the detectors") as caught:
        fm.fit(stack(depth, dtype), *data, loss=fm.PowerCrossEntropy())
    assert "rate" not in str(caught.value)
    with pytest.warns(RuntimeWarning, match="start 0 diverged: no light"):
        fm.fit_many([stack(depth, dtype)], *data, loss=fm.PowerCrossEntropy())


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize(
    "loss", [fm.PowerCrossEntropy, fm.SoftmaxCrossEntropy, fm.MeanSquaredError]
)
def test_fit_warns_of_a_dim_network(loss, dtype, data):
    x, labels = data
    targets = np.eye(3)[labels] if loss is fm.MeanSquaredError else labels
    with pytest.warns(RuntimeWarning, match=r"no light reaches.* \de-1\d of the input power"):
        fm.fit(stack(2, dtype), x, targets, loss=loss(), epochs=3)
    with warnings.catch_warnings(action="error"):
        fm.fit(stack(1, dtype), x, targets, loss=loss(), epochs=3)


def test_darkness_that_was_asked_for_is_no_fault():
    network = fm.Network([fm.clements(2, seed=0), fm.Select([0])])
    with warnings.catch_warnings(action="error"):
        result = fm.fit(network, [[1, 0]], [0], optimizer=fm.GradientDescent(1), epochs=300)
    assert result.history["loss"][-1] < 1e-20


@pytest.mark.parametrize("dtype", ["complex64", "complex128"])
def test_the_warning_names_single_precision(dtype):
    mesh = fm.clements(2, dtype=dtype).with_hardware(loss_db=60)
    network = fm.Network([mesh, fm.AbsSquared()])
    with pytest.warns(RuntimeWarning, match="no light reaches") as caught:
        fm.fit(network, np.eye(2), [0, 1], loss=fm.PowerCrossEntropy(), epochs=1)
    assert ("dtype=complex128" in str(caught[0].message)) == (dtype == "complex64")
