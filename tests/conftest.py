import os
from unittest import mock

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from fastmesh.engine import methods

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


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(params=["columns", "tiles", "dense"])
def method(request):
    """Every batch takes this way through a mesh, whatever its size."""
    way = request.param
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(methods, "is_tiled", lambda _, samples, __: way != "columns" and samples > 0)
        patch.setattr(methods, "is_dense", lambda n, _, samples, __: way == "dense" and samples > n)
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


def pytest_sessionfinish(session):
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if session.config.getoption("--no-skips") and reporter.stats.get("skipped"):
        reporter.write_line("\n--no-skips: some tests were skipped", red=True)
        session.exitstatus = pytest.ExitCode.TESTS_FAILED
