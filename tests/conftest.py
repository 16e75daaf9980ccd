import os
from unittest import mock

import numba
import numpy as np
import pytest
import threadpoolctl
from hypothesis import HealthCheck, settings
from numba.core import event

from fastmesh.engine import planning
from fastmesh.simd.jit import VECTOR_BYTES

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
settings.load_profile("quick")
pytest.register_assert_rewrite("support")


@pytest.fixture(autouse=True)
def _own_environment():
    """Dask leaves thread counts in the environment, which later tests' children would obey."""
    with mock.patch.dict(os.environ):
        yield


@pytest.fixture(autouse=True)
def _nothing_compiles(request):
    """After `fastmesh compile`. A test that is marked `compiles` uses types of its own."""
    if not request.config.getoption("--compiled") or request.node.get_closest_marker("compiles"):
        yield
        return
    with event.install_recorder("numba:compile") as recorder:
        yield
    found = [
        (e.data["dispatcher"].py_func, e.data["args"]) for _, e in recorder.buffer if e.is_start
    ]
    ours = [
        f"{f.__module__}.{f.__name__}{types}"
        for f, types in found
        if f.__module__[:9] == "fastmesh."
    ]
    assert not ours, f"fastmesh compile leaves out {ours[0]}"


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(params=["columns", "shears", "products"])
def method(request):
    """Every batch takes this way through a mesh, whatever its size."""
    way = request.param
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            planning, "shears_pay", lambda _, samples, __: way != "columns" and samples > 0
        )
        patch.setattr(
            planning, "products_pay", lambda n, _, samples, __: way == "products" and samples > n
        )
        yield


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run `fastmesh` in an empty folder, and give its exit code, output and messages."""
    from fastmesh.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        return main([str(argument) for argument in arguments]), *capsys.readouterr()

    return run


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="count a skipped test as a failure")
    parser.addoption("--slow", action="store_true", help="also run the tests that are marked slow")
    parser.addoption("--compiled", action="store_true", help="fail a test that compiles a kernel")
    parser.addoption("--one-core", action="store_true", help="confine each worker to a single core")


def pytest_report_header():
    pruning = "on" if numba.config.LLVM_REFPRUNE_PASS else "off"
    return f"fastmesh: {8 * VECTOR_BYTES}-bit vectors, LLVM's pruning of reference counts {pruning}"


def pytest_configure(config):
    # Our references in plain JAX take far longer to optimize than to run.
    os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    is_worker = hasattr(config, "workerinput")
    if config.getoption("--one-core") and (is_worker or not config.getoption("numprocesses", 0)):
        cores = sorted(os.sched_getaffinity(0))
        number = int(config.workerinput["workerid"].removeprefix("gw")) if is_worker else 0
        os.sched_setaffinity(0, [cores[number % len(cores)]])
    if is_worker:  # BLAS and OpenMP threads spin on the other workers' cores
        import scipy.linalg  # noqa: F401

        threadpoolctl.threadpool_limits(1, "blas")
        os.environ.update(KMP_BLOCKTIME="0", OMP_WAIT_POLICY="passive")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("slow")])
        items[:] = [item for item in items if not item.get_closest_marker("slow")]


def pytest_sessionfinish(session):
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if session.config.getoption("--no-skips") and reporter.stats.get("skipped"):
        reporter.write_line("\n--no-skips: some tests were skipped", red=True)
        session.exitstatus = pytest.ExitCode.TESTS_FAILED
