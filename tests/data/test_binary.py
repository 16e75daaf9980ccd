"""IDX and NPZ files."""

import gzip
import struct
import tracemalloc

import numpy as np
import pytest
from support import write_idx

from fastmesh.data.files import DataError
from fastmesh.data.idx import read_idx
from fastmesh.data.reading import read_training
from fastmesh.data.table import TableOptions


@pytest.mark.parametrize("ending", ["-idx{}-ubyte", "-idx{}-ubyte.gz", ".idx{}-ubyte"])
def test_a_folder_of_idx_files(tmp_path, ending, rng):
    images, labels = rng.integers(0, 256, (7, 3, 4)), rng.integers(0, 10, 7)
    for part, rows in (("train", slice(5)), ("t10k", slice(5, None))):
        write_idx(tmp_path / f"{part}-images{ending.format(3)}", images[rows])
        write_idx(tmp_path / f"{part}-labels{ending.format(1)}", labels[rows])
    train, test = read_training(tmp_path, TableOptions())
    assert np.array_equal(np.concatenate([train.x, test.x]), images)
    assert [*train.labels, *test.labels] == list(map(str, labels))
    write_idx(tmp_path / f"t10k-labels{ending.format(1)}", labels)
    with pytest.raises(DataError, match="one label for each of the 2 examples"):
        read_training(tmp_path, TableOptions())


def test_sets_that_share_a_folder_are_never_mixed(tmp_path):
    images = tmp_path / "fashion-train-images-idx3-ubyte"
    write_idx(images, np.ones((4, 2, 2)))
    write_idx(tmp_path / "train-labels-idx1-ubyte", np.arange(4))
    for given in (images, tmp_path):
        with pytest.raises(DataError, match="no fashion-train-labels"):
            read_training(given, TableOptions())
    write_idx(tmp_path / "Fashion_train-labels-idx1-ubyte.gz", np.arange(4, 8))
    write_idx(tmp_path / "t10k-images-idx3-ubyte", np.ones((4, 2, 2)))
    assert list(read_training(images, TableOptions())[0].labels) == list("4567")
    with pytest.raises(DataError, match="more than one data set"):
        read_training(tmp_path, TableOptions())


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize(
    ("content", "message"),
    [
        (struct.pack(">4I", 2051, 10**6, 28, 28) + bytes(99), "claims 784,000,000 .* only 99"),
        (struct.pack(">4I", 2051, *[2**32 - 1] * 3), "past the limit"),
        (struct.pack(">2I", 2049, 2) + bytes(10**7), "claims 2 bytes, but it holds more"),
        (struct.pack(">2I", 2051, 2), "ends inside its header"),
        (b"1,2,3\n", "not an IDX file"),
    ],
    ids=range(5),
)
def test_a_lying_header_is_refused_without_allocating(tmp_path, pack, content, message):
    (tmp_path / "x").write_bytes(pack(content))
    tracemalloc.start()
    with pytest.raises(DataError, match=message):
        read_idx(tmp_path / "x")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e7


def test_a_cut_gzip_stream(tmp_path):
    write_idx(tmp_path / "x.gz", np.arange(200))
    (tmp_path / "x.gz").write_bytes((tmp_path / "x.gz").read_bytes()[:-20])
    with pytest.raises(DataError, match="cut short"):
        read_idx(tmp_path / "x.gz")


def test_npz_with_its_own_test_set(tmp_path):
    x, y = np.ones((2, 3, 3, 1)), np.array([b"a ", b"b"])
    np.savez(tmp_path / "a.npz", x_train=x, y_train=y, x_test=x[:1], y_test=[2.0])
    train, test = read_training(tmp_path / "a.npz", TableOptions())
    assert (train.x.shape, list(train.labels), list(test.labels)) == ((2, 3, 3), ["a", "b"], ["2"])


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"a": [1]}, r"expected arrays named x and y, found \['a'\]"),
        ({"x": [[1]]}, "no array 'y'"),
        ({"x": [[1], [np.nan]], "y": [0, 1]}, r"x\[1, 0\] is nan"),
        ({"x": [[1], [2]], "y": [0, np.nan]}, r"y\[1\] is empty or not finite"),
        ({"x": [[1j], [2]], "y": [0, 1]}, "x must hold real numbers"),
        ({"x": [[1], [2]], "y": np.eye(2)}, "y must hold one label"),
        ({"x": [[1], [2]], "y": np.array(["a", print], object)}, "never unpickled"),
    ],
)
def test_bad_npz(tmp_path, arrays, message):
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(DataError, match=message):
        read_training(tmp_path / "a.npz", TableOptions())
