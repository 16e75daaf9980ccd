import io
import pickle
import signal

import numpy as np
import pytest
from support import assert_close

import fastmesh as fm
from fastmesh import paper

X, TARGETS = paper.xor()
NETWORK = paper.xor_network(0)


def gradient_of(network):
    y, pullback = network.vjp(X)
    return pullback(fm.MeanSquaredError().value_and_adjoint(y, TARGETS)[1])[0]


class Spy(fm.Layer):
    """Passes light through, and keeps what it saw."""

    def __init__(self):
        self.seen = []

    def vjp(self, x):
        self.seen.append(np.array(x))
        return x, lambda gamma: (np.empty(0), gamma)


def test_a_step_of_steepest_descent():
    result = fm.fit(NETWORK, X, TARGETS, optimizer=fm.GradientDescent(0.1), epochs=1)
    assert_close(result.network.parameters, NETWORK.parameters - 0.1 * gradient_of(NETWORK))
    assert_close(result.history["loss"], [fm.MeanSquaredError()(NETWORK(X), TARGETS)], 1e-14)


def test_adam_follows_the_published_algorithm():
    p, m, v = NETWORK.parameters, 0, 0
    for t in range(1, 6):
        g = gradient_of(NETWORK.with_parameters(p))
        m, v = 0.9 * m + 0.1 * g, 0.999 * v + 0.001 * g * g
        p = p - 0.1 / t * (m / (1 - 0.9**t)) / (np.sqrt(v / (1 - 0.999**t)) + 1e-8)
    result = fm.fit(NETWORK, X, TARGETS, optimizer=fm.Adam(lambda s: 0.1 / (s + 1)), epochs=5)
    assert_close(result.network.parameters, p, 1e-8)


def test_each_epoch_sees_each_example_once():
    spy, x = Spy(), np.arange(10.0)[:, None]
    result = fm.fit(spy, x, np.zeros(10), epochs=2, batch_size=4, seed=0)
    batches = spy.seen[1:7]  # after the check of the shapes
    assert [len(batch) for batch in batches] == [4, 4, 2] * 2
    first, second = np.concatenate(batches).reshape(2, 10)
    assert sorted(first) == sorted(second) == list(range(10))
    assert list(first) != list(second)
    assert result.history["loss"] == pytest.approx([np.mean(x**2) / 2] * 2)


def test_dropout_acts_during_training_only():
    spy, x = Spy(), np.ones((2000, 5))
    network = fm.Network([fm.Network([fm.Dropout(0.3)]), spy])
    result = fm.fit(network, x, x, epochs=1, seed=0, validation=(x, x))
    assert set(np.unique(spy.seen[2])) == {0, 1}
    assert spy.seen[2].mean() == pytest.approx(0.7, abs=0.02)
    assert result.history["validation_loss"] == [0]


def test_a_shut_channel_passes_no_gradient():
    network = fm.Network([fm.clements(50, 0, seed=0), fm.Dropout(0.5), spy := Spy()])
    result = fm.fit(network, np.ones((1, 50)), np.ones((1, 50)), epochs=1, seed=0)
    assert np.array_equal(result.network.parameters == network.parameters, spy.seen[1][0] == 0)


def test_seeds_repeat_and_a_run_resumes_exactly():
    network = fm.Network([fm.Dropout(0.1), NETWORK])

    def train(start, epochs, seed):
        return fm.fit(start, X, TARGETS, epochs=epochs, batch_size=3, seed=seed)

    whole, resumed = train(network, 8, 1), train(train(network, 3, 1), 8, None)
    assert whole.history == resumed.history != train(network, 8, 2).history
    assert np.array_equal(whole.network.parameters, resumed.network.parameters)
    with pytest.raises(ValueError, match="optimizer must be of the kind"):
        fm.fit(whole, X, TARGETS, optimizer=fm.GradientDescent(0.1))


def test_validation_and_callbacks():
    x, labels = paper.ring(60)
    seen = []
    result = fm.fit(
        paper.ring_network(0),
        x[:40],
        labels[:40],
        loss=fm.SoftmaxCrossEntropy(),
        validation=(x[40:], labels[40:]),
        callbacks=[lambda so_far: so_far.epochs == 3, seen.append],
    )
    assert [so_far.epochs for so_far in seen] == [1, 2, 3]
    output = result.network(x[40:])
    expected = fm.SoftmaxCrossEntropy()(output, labels[40:])  # by other kernels than those of fit
    assert result.history["validation_loss"][2] == pytest.approx(expected, rel=1e-14)
    assert result.history["validation_accuracy"][2] == np.mean(output.argmax(1) == labels[40:])


@pytest.mark.parametrize("terminal", [True, False])
def test_the_bar_shows_on_a_terminal_only(terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", stream)
    fm.fit(NETWORK, X, TARGETS, epochs=7)
    assert "0/7" in stream.getvalue() if terminal else stream.getvalue() == ""


class Cliff(fm.Layer):
    """Outputs its parameter, or NaN once that is past 0.35."""

    def __init__(self, value):
        self.value = value

    @property
    def parameters(self):
        return np.array([self.value])

    def with_parameters(self, parameters):
        return Cliff(parameters[0])

    def vjp(self, x):
        y = np.full(np.shape(x), self.value if self.value < 0.35 else np.nan)
        return y, lambda gamma: (np.array([gamma.real.sum()]), 0 * gamma)


@pytest.mark.parametrize("epochs", [5, 50])  # the bad step is the very last, or is not
def test_divergence_keeps_the_last_good_network(epochs):
    with pytest.raises(fm.TrainingDiverged, match="loss is not finite") as caught:
        fm.fit(Cliff(0.0), [[0]], [1], optimizer=fm.GradientDescent(0.1), epochs=epochs)
    assert caught.value.result.epochs == 5
    assert caught.value.result.network.parameters == pytest.approx([1 - 0.9**4])


def test_overflow_is_one_error_and_no_warning():
    network = fm.Network([fm.clements(3, seed=0), *[fm.Square()] * 12])
    with pytest.raises(fm.TrainingDiverged) as caught:
        fm.fit(network, 9 * X, np.zeros((4, 3)))
    error = pickle.loads(pickle.dumps(caught.value))  # as from a worker process
    assert np.array_equal(error.result.network.parameters, network.parameters)


def test_ctrl_c_keeps_the_network_and_the_run():
    def press(so_far):
        if so_far.epochs == 4:
            signal.raise_signal(signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            fm.fit(NETWORK, X, TARGETS, callbacks=[press])
    finally:
        signal.signal(signal.SIGINT, previous)
    result = caught.value.result
    assert_close(result.network(X), fm.fit(NETWORK, X, TARGETS, epochs=4).network(X), 0)
    assert fm.fit(result, X, TARGETS).history == fm.fit(NETWORK, X, TARGETS).history


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"network": [fm.Abs()]}, TypeError, "network must be"),
        ({"x": X[:, :2]}, ValueError, r"x, of shape \(4, 2\), does not pass"),
        ({"x": X[0]}, ValueError, "x must have shape"),
        ({"x": X[:0]}, ValueError, "at least one example"),
        ({"x": X * np.nan}, ValueError, r"x\[0, 0\] is nan"),
        ({"targets": [0, 1]}, ValueError, "targets must have the shape"),
        ({"targets": [0, 1, np.inf, 0]}, ValueError, r"targets\[2\] is inf"),
        ({"loss": fm.MeanSquaredError}, TypeError, "loss must be an instance"),
        ({"optimizer": "adam"}, TypeError, "optimizer must be an instance"),
        ({"optimizer": fm.Adam(lambda step: -1)}, ValueError, r"rate\(0\)"),
        ({"epochs": -1}, ValueError, "epochs must be at least 0"),
        ({"batch_size": 0}, ValueError, "batch_size must be at least 1"),
        ({"gradient": "magic"}, ValueError, "gradient must be"),
        ({"validation": X}, TypeError, "validation must be a pair"),
        ({"validation": (X, [1])}, ValueError, r"validation\[1\] must have"),
        ({"callbacks": print}, TypeError, "callbacks must be a list"),
    ],
)
def test_errors(change, error, message):
    with pytest.raises(error, match=message):
        fm.fit(**{"network": NETWORK, "x": X, "targets": TARGETS, **change})
