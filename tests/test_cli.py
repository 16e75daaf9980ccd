"""The commands, end to end."""

import json
import re
import runpy

import numpy as np
import pytest
from support import ROOT


@pytest.fixture
def blobs(rng):
    y = np.arange(90) % 3
    return rng.normal(size=(90, 4)) + 6 * np.eye(4)[y], y


def test_demo_meets_the_paper(cli, tmp_path):
    code, out, _ = cli("demo")
    assert code == 0
    outputs = re.search(r"best start +(\S+) (\S+) (\S+) (\S+)", out).groups()
    assert [float(value) for value in outputs] == pytest.approx([0, 1, 1, 0], abs=0.1)
    assert float(re.search(r"test accuracy, best start +([\d.]+)%", out)[1]) >= 91
    for name in ("xor.png", "ring.png"):
        assert (tmp_path / "fastmesh-output" / name).read_bytes().startswith(b"\x89PNG")


def test_digits(cli, monkeypatch):
    monkeypatch.setattr("sys.argv", ["export_digits.py", "digits.csv"])
    runpy.run_path(ROOT / "examples/export_digits.py", run_name="__main__")
    report = json.loads(cli("train", "digits.csv", "--json")[1])
    assert report["test_accuracy"] >= 0.93
    assert report["train_examples"] + report["test_examples"] == 1797


def test_npz_and_csv_agree(cli, blobs):
    x, y = blobs
    np.savez("a.npz", X=x, y=y)
    np.savetxt("a.csv", np.column_stack([y, x]), delimiter=",", header="kind,a,b,c,d")
    flags = "--json", "--epochs", 60
    first = json.loads(cli("train", "a.npz", *flags)[1])
    second = json.loads(cli("train", "a.csv", "--label", "kind", *flags)[1])
    assert first["train_loss"] == pytest.approx(second["train_loss"], rel=1e-6)
    assert first["test_accuracy"] == second["test_accuracy"] > 0.9


def test_random_labels_score_at_chance(cli, rng):
    """Held-out examples leak into nothing."""
    np.savez("noise.npz", x=rng.normal(size=(300, 60)), y=rng.integers(0, 2, 300))
    report = json.loads(cli("train", "noise.npz", "--json", "--epochs", 60)[1])
    assert report["train_accuracy"] > 0.95
    assert report["test_accuracy"] < 0.7


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.csv"], "missing.csv: no such file"),
        (["a.npz", "--ports", 2], "--ports must be at least the 3 classes"),
        (["a.npz", "--ports", 10**7], "would need"),
        (["values.npz"], "too many for classes"),
        (["flat.npz"], "every feature is constant"),
    ],
)
def test_errors_are_one_line(cli, blobs, arguments, message):
    x, y = blobs
    np.savez("a.npz", x=x, y=y)
    np.savez("values.npz", x=x, y=x[:, 0])
    np.savez("flat.npz", x=0 * x + 0.1, y=y)
    code, out, err = cli("train", *arguments)
    assert (code, out, err.count("\n")) == (1, "", 1)
    assert message in err
