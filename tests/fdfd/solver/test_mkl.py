"""MKL's threads, among other libraries' and after a fork."""

import sys

import pytest
from support import run_python


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.parametrize(
    ("first", "solved_before", "layer"),
    [
        ("torch", True, ""),
        ("torch", False, ""),
        ("torch", True, "INTEL"),
        ("sklearn", True, ""),
        ("os", True, "TBB"),
    ],
)
@pytest.mark.slow
def test_pardiso_after_a_fork_whatever_came_first(first, solved_before, layer):
    pytest.importorskip(first)
    code = f"""
        import multiprocessing, sys, numpy as np, {first}
        if "torch" in sys.modules:
            torch.ones(10**7).sin()  # starts its threads
        ones, kept = np.ones((120, 120)), []
        def work(_=None):
            import fdfd
            kept.append(fdfd.Simulation(ones))
            return sum(sim.solve(ones).sum() for sim in kept) / len(kept)  # old factors, and new
        if {solved_before}:
            work()
        with multiprocessing.get_context("fork").Pool(1) as pool:
            there = pool.apply_async(work).get(120)
        assert abs(there / work() - 1) < 1e-9
    """
    run_python(code, FASTMESH_NUM_THREADS="2", **({"MKL_THREADING_LAYER": layer} if layer else {}))


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.slow
def test_pardiso_after_a_fork_and_then_gevent():
    """A coroutine is no new thread, so GNU OpenMP would wait for the parent's team."""
    pytest.importorskip("torch")
    pytest.importorskip("gevent")
    code = """
        import os, signal, numpy as np, torch, fdfd, gevent.monkey
        torch.ones(10**7).sin()
        def work():
            return fdfd.Simulation(np.ones((120, 120))).solve(np.ones((120, 120))).sum()
        here = work()
        if not (child := os.fork()):
            signal.alarm(300)
            gevent.monkey.patch_all(ssl=False)
            os._exit(int(abs(work() / here - 1) > 1e-9))
        assert os.waitpid(child, 0)[1] == 0
    """
    run_python(code, FASTMESH_NUM_THREADS="2")


@pytest.mark.skipif(sys.platform != "linux", reason="names a Linux library")
def test_a_threading_layer_that_is_not_installed():
    code = """
        import warnings, numpy as np, fdfd
        fdfd.solver.mkl._RUNTIMES["TBB"] = "libabsent.so"
        with warnings.catch_warnings(record=True) as caught:
            sim = fdfd.Simulation(np.ones((60, 60)))
            sim.solve(np.ones((60, 60)))
        print(sim.backend, caught[0].message)
    """
    assert "pardiso MKL_THREADING_LAYER=TBB needs" in run_python(code, MKL_THREADING_LAYER="TBB")
