"""Compiling kernels, and the cache of compiled code."""

import shutil

import numba
import numpy as np
import pytest
from support import ROOT, run_python

from fastmesh.kernels.entries.from_python import copy_within
from fastmesh.simd import cache


def test_without_numbas_compiler():
    code = """
        import pytest, fastmesh as fm
        with pytest.raises(ValueError, match="NUMBA_DISABLE_JIT is set"):
            fm.clements(2)([1, 0])
    """
    run_python(code, NUMBA_DISABLE_JIT="1")


@pytest.mark.parametrize(
    ("name", "counts"),
    [
        *(
            (name, True)
            for name in ("LLVM_REFPRUNE_PASS", "LLVM_REFPRUNE_FLAGS", "OPT", "NRT_STATS")
        ),
        *((name, True) for name in ("BOUNDSCHECK", "CPU_NAME", "JIT_COVERAGE", "NOT_YET_INVENTED")),
        *((name, False) for name in ("CACHE_DIR", "NUMBA_NUM_THREADS", "THREADING_LAYER")),
    ],
)
def test_the_settings_in_the_key(name, counts, monkeypatch):
    before = cache._compiler()
    monkeypatch.setattr(numba.config, name, "another", raising=False)
    assert (cache._compiler() != before) == counts


@pytest.mark.slow
def test_bounds_checks_pass(tmp_path):
    code = """
        import numpy as np, fastmesh as fm
        from numba.core import event
        layers = [fm.clements(3, seed=0), fm.Dropout(0.1), fm.Kerr(0.1), fm.AbsSquared()]
        with event.install_recorder("numba:compile") as compiles:
            options = {"loss": fm.PowerCrossEntropy(), "gradient": "trim", "seed": 0, "epochs": 3}
            result = fm.fit(fm.Network(layers), np.eye(3), [0, 1, 2], batch_size=2, **options)
        print(bool(compiles.buffer), round(result.history["loss"][-1], 9))
    """
    checked = run_python(code, NUMBA_CACHE_DIR=str(tmp_path), NUMBA_BOUNDSCHECK="1")
    assert checked.split() == ["True", run_python(code).split()[1]]


@pytest.mark.slow
def test_the_cache_is_used_and_follows_the_kernels_helpers(tmp_path):
    shutil.copytree(
        ROOT / "fastmesh", tmp_path / "fastmesh", ignore=shutil.ignore_patterns("__pycache__")
    )
    code = """
        import fastmesh as fm
        from numba.core import event
        with event.install_recorder("numba:compile") as compiles:
            fm.clements(2).with_phases([0, 1, 2, 3])
        print(bool(compiles.buffer))
    """
    assert [run_python(code, tmp_path).strip() for _ in range(2)] == ["True", "False"]
    for name in ("simd/trig.py", "kernels/cell.py", "parallel/tokens.py"):
        with (tmp_path / "fastmesh" / name).open("a") as helper:
            helper.write("# changed\n")
        assert run_python(code, tmp_path).strip() == "True"


@pytest.mark.slow
def test_it_runs_where_no_cache_can_be_written(tmp_path):
    # Files in the place of the cache folders stop even root from writing there.
    shutil.copytree(
        ROOT / "fastmesh", tmp_path / "fastmesh", ignore=shutil.ignore_patterns("__pycache__")
    )
    (blocked := tmp_path / "fastmesh/__pycache__").touch()
    code = """
        import fastmesh as fm
        from fastmesh.cli import main
        print(abs(fm.clements(1)([2])[0]).round(12), main(["compile"]))
    """
    folders = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked))
    assert run_python(code, tmp_path, **folders).split() == ["2.0", "1"]


_KERNEL = """
    import numpy as np
    from numba.core import event
    from fastmesh.kernels.entries.from_python import copy_within
    def run(dtype):
        out = np.empty(1, dtype)
        with event.install_recorder("numba:compile") as compiles:
            copy_within(np.full(1, 6, dtype), 1.0, out)
        assert out[0] == 6
        print(bool(compiles.buffer))
"""


@pytest.mark.slow
def test_a_damaged_cache_costs_one_compilation(tmp_path):
    def compiles():
        return run_python(_KERNEL + "    run(float)", NUMBA_CACHE_DIR=str(tmp_path)) == "True\n"

    assert compiles()
    for pattern, damage in [
        ("*.nbc", lambda content: b""),
        ("*.nbc", lambda content: content[:100]),
        ("*.nbc", lambda content: content[:2000] + bytes(500) + content[2500:]),
    ]:
        (file,) = tmp_path.rglob(pattern)
        file.write_bytes(damage(file.read_bytes()))
        assert [compiles(), compiles()] == [True, False]


@pytest.mark.slow
def test_a_cache_that_cannot_be_written_is_still_read(tmp_path):
    code = _KERNEL + "    run(float)"
    assert run_python(code, NUMBA_CACHE_DIR=str(tmp_path)) == "True\n"
    refusing = f"""
    import tempfile  # permissions would not stop root
    def refuse(dir):
        raise PermissionError(dir)
    tempfile.TemporaryFile = refuse{code}"""
    assert run_python(refusing, NUMBA_CACHE_DIR=str(tmp_path)) == "False\n"


def test_read_only_arrays_compile_nothing_new():
    source, target = np.ones(3), np.empty(3)
    copy_within(source, 1.0, target)
    before = len(copy_within.signatures)
    source.setflags(write=False)
    assert copy_within(source, 1.0, target)
    assert len(copy_within.signatures) == before


@pytest.mark.slow
def test_code_from_other_settings_is_never_served(tmp_path):
    def compiles(between="", **settings):
        code = f"{_KERNEL}    import os; run('float32'); {between}\n    run(float)"
        settings = {"NUMBA_LLVM_REFPRUNE_PASS": "1"} | settings
        return run_python(code, NUMBA_CACHE_DIR=str(tmp_path), **settings).split()

    assert compiles(NUMBA_LLVM_REFPRUNE_PASS="0") == ["True", "True"]
    assert compiles("os.environ['NUMBA_LLVM_REFPRUNE_PASS'] = '0'") == ["True", "True"]
    assert compiles() == ["False", "True"]


@pytest.mark.slow
def test_a_full_disk_costs_a_compilation(tmp_path):
    pytest.importorskip("resource")
    code = """
    import resource
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
    run(float)
    """
    for _ in range(2):
        assert run_python(_KERNEL + code, NUMBA_CACHE_DIR=str(tmp_path)) == "True\n"


@pytest.mark.slow
def test_processes_that_save_at_once_share_no_file(tmp_path):
    """Each saves to a folder of its own. Merging the folders is the worst that a race can do."""
    for dtype in ("float32", "float64"):
        run_python(_KERNEL + f"    run({dtype!r})", NUMBA_CACHE_DIR=str(tmp_path / dtype))
        shutil.copytree(tmp_path / dtype, tmp_path / "both", dirs_exist_ok=True)
    code = _KERNEL + "    run('float32'), run('float64')"
    assert run_python(code, NUMBA_CACHE_DIR=str(tmp_path / "both")).split() == ["False"] * 2


@pytest.mark.slow
def test_the_command_fills_a_cache_for_other_processes(tmp_path):
    """It runs only the first job. `.ci/run` checks that all of them together leave nothing out."""
    fill = """
        from fastmesh import cli, compiling
        del compiling.JOBS[1:]
        assert cli.main(["compile"]) == 0
    """
    use = """
        from numba.core import event
        from fastmesh import compiling
        with event.install_recorder("numba:compile") as recorder:
            compiling.run(0)
        print(len(recorder.buffer))
    """
    assert str(tmp_path) in run_python(fill, NUMBA_CACHE_DIR=str(tmp_path))
    assert run_python(use, NUMBA_CACHE_DIR=str(tmp_path)).split() == ["0"]
