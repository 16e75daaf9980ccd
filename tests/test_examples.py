"""The examples show what the manual says that they show."""

import runpy

import numpy as np
import pytest
from support import ROOT, write_idx


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


@pytest.mark.slow
def test_in_situ_training_beats_copying():
    scores, _, pulses = example("in_situ_or_copy")["study"]([0.2], 1, 15)[:, 0, 0]
    copied, corrected, in_situ, programmed = scores
    assert copied < corrected < min(in_situ, programmed)
    assert in_situ > 0.85
    assert 0 < 100 * pulses[3] < pulses[2]


def test_a_log_leads_to_a_programmed_chip(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert example("lab_chip")["main"]() > 0.9999


@pytest.mark.slow
def test_bandwidth():
    script = example("bandwidth")
    curve = script["simulated_coupler"]()
    assert abs(np.interp(1.55, *curve)) < 2e-3
    assert (np.diff(curve[1]) > 0).all()  # modes spread at longer wavelengths
    small, large = (script["bandwidth"](script["errors"](n, curve)) for n in (4, 16))
    assert 0 < large < small / 1.5


@pytest.mark.slow
def test_gradient_quality(tmp_path, monkeypatch):
    script = example("gradient_quality")
    assert script["error"]("trim", photons=3e4) == pytest.approx(0.1, rel=0.25)
    assert script["error"]("trim", uneven_db=0.4) == pytest.approx(0.1, rel=0.25)
    monkeypatch.setattr("sys.argv", ["", str(tmp_path / "out.png")])
    script["main"]()
    assert (tmp_path / "out.png").exists()


@pytest.mark.slow
def test_the_designed_bend_transmits():
    pytest.importorskip("torch")
    script = example("inverse_design")
    sim, _ = script["design"]()
    assert abs(sim.s_matrix(script["PORTS"])[1, 0]) ** 2 >= 0.95
    assert len(set(sim.eps[script["REGION"]].round(9).ravel())) == 2


def test_architectures_differ_once_corrected():
    errors = example("architectures")["study"](64, [0.03], 10)
    before, after = np.sqrt(np.mean(errors**2, axis=(2, 3))).T
    assert before == pytest.approx(0.03 * np.sqrt(63 * np.array([2, 3, 2])), rel=0.05)
    clements, three_mzi, butterfly = after
    assert 1e-4 < three_mzi < butterfly < clements < before.min() / 5


def test_the_hybrid_model_trains_alike_in_torch():
    pytest.importorskip("torch")
    script = example("hybrid_torch")
    ours, plain = (script["train"](script[kind], 5) for kind in ("MeshModule", "PlainMesh"))
    assert ours[:2] == pytest.approx(plain[:2], rel=1e-6)
    assert ours[1] > 0.85


@pytest.mark.slow
def test_the_hybrid_model_trains_alike_in_jax():
    jax = pytest.importorskip("jax")
    script = example("hybrid_jax")
    with (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64(True):
        ours, plain = (script["train"](script[kind], 5) for kind in ("propagate", "plain"))
    assert ours[:2] == pytest.approx(plain[:2], rel=1e-6)
    assert ours[1] > 0.85


@pytest.mark.slow
def test_spare_columns_learn_far_better_from_the_spread_start():
    learn = example("spare_columns")["learn"]
    spread, haar = (learn(64, 128, start, 2000, True, 0) for start in ("spread", "haar"))
    assert spread < haar / 10


@pytest.mark.slow
def test_trim_wins_back_what_a_chip_of_tiles_costs(tmp_path):
    """On the small digits of scikit-learn, in place of Fashion-MNIST."""
    pytest.importorskip("torch").manual_seed(0)
    from sklearn.datasets import load_digits

    script = example("tiles_in_situ")
    digits = load_digits()
    pixels = np.pad(np.kron(15 * digits.images, np.ones((3, 3))), [(0, 0), (2, 2), (2, 2)])
    write_idx(tmp_path / "train-images-idx3-ubyte.gz", pixels)
    write_idx(tmp_path / "train-labels-idx1-ubyte.gz", digits.target)
    data, model = script["read"](tmp_path, "train"), script["network"]()
    script["train"](model, data, 150)
    scores = {
        name: [
            script["accuracy"](script["on_chip"](model, script["WAYS"][name], 0, data, 200), data)
        ]
        for name in ("copied", "corrected", "TRIM, 1,000,000 photons")
    }
    digital = script["accuracy"](model, data)
    (copied,), (corrected,), (trained,) = scores.values()
    assert copied + 10 < digital < min(corrected, trained) + 1
    assert script["pulses_per_image"](model) == 7 * (4 * 13**2 + 72 * 6**2 + 1152 + 16)
    script["draw"](scores, digital).savefig(tmp_path / "out.png")


@pytest.mark.slow
def test_a_language_model_on_tiles(tmp_path):
    """The weight errors hardly depend on the weights, so a small random model has the manual's."""
    torch = pytest.importorskip("torch")
    transformers = pytest.importorskip("transformers")
    script = example("tiles_language_model")
    torch.manual_seed(0)
    config = transformers.GPT2Config(vocab_size=50, n_embd=64, n_layer=2, n_head=2)
    model, tokens = transformers.GPT2LMHeadModel(config).eval(), torch.randint(50, (513,))
    found = {chip: script["on_chip"](model, tokens, 8, chip) for chip in script["CHIPS"]}
    digital = script["perplexity"](model, tokens)
    assert found["ideal"] == pytest.approx((0, 0, digital), abs=1e-4)
    assert found["8 bits"][:2] == pytest.approx((0.014, 0.025), rel=0.05)
    assert found["σ = 0.02"][:2] == pytest.approx((0.0095, 0.104), rel=0.05)
    each_mzi, each_tile = (
        found[f"σ = 0.02, {way}"][0] for way in ("after fm.correct", "correct=True")
    )
    assert 5 * each_tile < found["σ = 0.02"][0] < each_mzi
    script["draw"]({chip: [row] for chip, row in found.items()}, [8], digital).savefig(
        tmp_path / "out.png"
    )
