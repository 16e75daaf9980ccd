"""The commands, end to end."""

import dataclasses
import json
import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, run_python, write_idx

import fastmesh as fm


@pytest.fixture
def blobs(rng):
    y = np.arange(90) % 3
    return rng.normal(size=(90, 4)) + 6 * np.eye(4)[y], y


@pytest.mark.slow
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
    runpy.run_path(str(ROOT / "examples/export_digits.py"), run_name="__main__")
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


NAMES = np.array(["$\\bad$ 猫", "=1+1", "a, b"])


def write_table(name, columns):
    rows = zip(*columns.values(), strict=True)
    lines = [columns, *rows]
    Path(name).write_text("".join(";".join(map(str, line)) + "\n" for line in lines), "utf-8")


def test_train_save_and_predict(cli, blobs):
    x, y = blobs
    features = dict(zip("abcd", x.T, strict=True))
    write_table("train.csv", {"kind": NAMES[y], **features, "note": ["-"] * 90})
    write_table("new.csv", {"id": range(90), **dict(reversed(features.items())), "kind": NAMES[y]})
    flags = "--label", "kind", "--ignore", "note", "--epochs", 60, "--save", "model", "--json"
    code, out, err = cli("train", "train.csv", "--test", "new.csv", *flags)
    assert (code, json.loads(out)["test_examples"], json.loads(out)["test_accuracy"]) == (0, 90, 1)
    assert "note:" not in err
    assert {p.name for p in Path("fastmesh-output").iterdir()} == {"loss.png", "confusion.png"}

    Path("bare.csv").write_text(Path("train.csv").read_text("utf-8").partition("\n")[2], "utf-8")
    np.savez("new.npz", x=x)
    header, _, rows = Path("new.csv").read_text("utf-8").partition("\n")
    Path("loud.csv").write_text(f"{header.upper()}\n{rows}", "utf-8")
    for name in ("new.csv", "loud.csv", "bare.csv", "new.npz"):
        assert json.loads(cli("predict", "model", name, "--json")[1])["predictions"] == list(
            NAMES[y]
        )
    assert list(fm.load("model").predict(x)) == list(NAMES[y])
    assert cli("predict", "model", "new.csv", "--out", "out.csv")[0] == 0
    text = Path("out.csv").read_text("utf-8-sig")
    assert text == cli("predict", "model", "new.csv")[1]
    assert [line.rpartition(",")[0] for line in text.splitlines()[2:4]] == ["'=1+1", '"a, b"']

    write_table("short.csv", {"a": [1], "d": [2], "z": [3]})
    np.savetxt("wide.csv", np.ones((2, 9)))
    fm.save("mesh", fm.clements(2))
    for arguments, message in [
        (["model", "short.csv"], "row 1 has no column 'b', 'c'"),
        (["model", "wide.csv"], "it has 9 columns"),
        (["model", "new.csv", "--out", "new.csv"], "would overwrite an input"),
        (["new.csv", "model"], "not an NPZ archive"),
        (["mesh", "new.csv"], "it holds a Mesh"),
    ]:
        code, _, err = cli("predict", *arguments)
        assert (code, message in err) == (1, True), err


@pytest.mark.slow
def test_images_train_well_with_no_flags(cli, tmp_path):
    from sklearn.datasets import load_digits

    digits = load_digits()
    for part, rows in (("train", np.arange(1797) % 5 > 0), ("t10k", np.arange(1797) % 5 == 0)):
        write_idx(tmp_path / f"{part}-images-idx3-ubyte.gz", digits.images[rows])
        write_idx(tmp_path / f"{part}-labels-idx1-ubyte", digits.target[rows])
    report = json.loads(cli("train", ".", "--json", "--save", "model")[1])
    assert report["test_accuracy"] >= 0.93
    predictions = json.loads(cli("predict", "model", ".", "--json")[1])["predictions"]
    assert np.mean(np.array(predictions, int) == digits.target[::5]) == report["test_accuracy"]
    assert report["detected_power"] == fm.load("model").detected_power(digits.images[::5]) > 0.01
    assert "no light reaches" in cli("train", ".", "--layers", 20, "--recipe", "williamson")[2]


def test_faint_images_on_a_bright_ground_keep_their_light(cli):
    from sklearn.datasets import load_digits

    digits = load_digits()
    np.savez("a.npz", x=2000 - digits.images[:400], y=digits.target[:400])
    report = json.loads(cli("train", "a.npz", "--json", "--epochs", 60)[1])
    assert report["test_accuracy"] > 0.9
    assert report["detected_power"] > 0.01


def test_the_light_is_reported(cli, rng):
    images, labels = rng.normal(size=(40, 4, 4)), np.arange(40) % 2
    np.savez("a.npz", x=images, y=labels)
    flags = "train", "a.npz", "--epochs", 3, "--save", "model"
    _, out, err = cli(*flags)
    assert re.search(r"Light +[\d.]+% of the input power", out)
    assert "no light" not in err + cli("predict", "model", "a.npz")[2]

    images[7] = 0
    np.savez("blank.npz", x=images)
    assert (
        "for 1 of 40 examples, the first being example 8" in cli("predict", "model", "blank.npz")[2]
    )

    code, out, err = cli(*flags, "--recipe", "williamson", "--json")
    assert (code, err.count("no light reaches")) == (0, 1)
    assert 0 < json.loads(out)["detected_power"] < 1e-20
    assert "no light reaches" in cli("predict", "model", "a.npz")[2]

    model = fm.load("model")
    single = fm.clements(model.network.layers[0].n, seed=0, dtype=np.complex64)
    dark = fm.Network([*[single, fm.ElectroOptic()] * 5, *model.network.layers[-2:]])
    fm.save("model", dataclasses.replace(model, network=dark))
    code, out, err = cli("predict", "model", "a.npz")
    assert (code, out, "no light reaches" in err) == (1, "", True)


@pytest.mark.slow
def test_labels_print_in_an_ascii_locale(blobs, tmp_path):
    write_table(
        tmp_path / "a.csv", {**dict(zip("äbcd", blobs[0].T, strict=True)), "种": NAMES[blobs[1]]}
    )
    code = """
        from fastmesh.cli import main
        assert main(["train", "a.csv", "--epochs", "2", "--save", "model"]) == 0
        assert main(["predict", "model", "a.csv"]) == 0
        assert main(["train", "a.csv", "--label", "absent"]) == 1
    """
    out = run_python(code, tmp_path, LC_ALL="C", PYTHONCOERCECLOCALE="0", PYTHONUTF8="0")
    assert out.isascii()
    assert "prediction,confidence" in out


@pytest.mark.slow
def test_each_hardware_flag_reaches_the_chip(cli, blobs):
    np.savez("a.npz", x=blobs[0], y=blobs[1])

    def loss(*flags):
        return json.loads(cli("train", "a.npz", "--json", "--epochs", 5, *flags)[1])["train_loss"]

    ideal = loss()
    assert loss("--gradient", "trim") == pytest.approx(ideal, rel=1e-6)
    flags = {"--splitter-error": 0.1, "--loss-db": 0.3, "--uneven-loss-db": 1, "--photons": 1e4}
    flags |= {"--detector-noise": 0.01, "--phase-bits": 4, "--crosstalk": 0.05}
    flags |= {"--gain-std": 0.05, "--phase-noise": 0.05}
    for flag, value in flags.items():
        assert loss(flag, value) != pytest.approx(ideal, rel=1e-4), flag
    loss("--splitter-error", 0.1, "--phase-bits", 2, "--save", "model")
    mesh = fm.load("model").network.layers[0]
    assert mesh.splitter_error.std() == pytest.approx(0.1, rel=0.3)
    assert len(set(mesh.phases)) == 4
    assert (
        "needs --gradient trim" in cli("train", "a.npz", "--photons", 9, "--gradient", "adjoint")[2]
    )


def test_ctrl_c_saves_the_model_and_a_bad_target_is_found_first(cli, blobs, monkeypatch):
    np.savez("a.npz", x=blobs[0], y=blobs[1])
    evaluate, calls = fm.PowerCrossEntropy.evaluate, []

    def interrupted(*arguments):
        calls.append(1)
        if len(calls) == 20:
            raise KeyboardInterrupt
        return evaluate(*arguments)

    monkeypatch.setattr(fm.PowerCrossEntropy, "evaluate", interrupted)
    assert cli("train", "a.npz", "--save", "absent/model")[0] == 1
    assert not calls
    assert cli("train", "a.npz", "--save", "model")[0] == 130
    assert fm.load("model").classes == ("0", "1", "2")


def test_bench(cli):
    flags = "bench", "--sizes", "4,9", 1, "--batch", 1, 16, "--seconds", 0.001
    report = json.loads(cli(*flags, "--json")[1])
    assert [(r["batch"], r["n"]) for r in report["results"]] == [
        (b, n) for b in (1, 16) for n in (1, 4, 9)
    ]
    assert min(row["vjp_seconds"] for row in report["results"]) > 0
    assert {"cpu", "threads", "versions"} <= report.keys()
    assert Path("fastmesh-output/scaling.png").exists()
    other = "bench", "--layout", "butterfly", "--cell", "3-mzi", "--seconds", 0.001, "--sizes"
    assert "butterfly layout, 3-mzi cells" in cli(*other, 8)[1]
    assert "power of two" in cli(*other, 6)[2]
    code, out, err = cli("bench", "--sizes", 4, 10**7, "--seconds", 0.001)
    assert (code, out.splitlines()[-1].split()[:2], "would need" in err) == (1, ["4", "64"], True)
