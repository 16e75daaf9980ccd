"""Threads and processes."""

import importlib
import multiprocessing
import os
import pkgutil
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support import field, run_python

import fastmesh as fm


def test_many_threads_share_a_mesh(rng):
    mesh, batches = fm.clements(128, seed=0), field(rng, 16, 64, 128)
    with ThreadPoolExecutor(6) as pool:
        results = list(pool.map(mesh.gradient, batches, batches))
    assert np.array_equal(results, [mesh.gradient(x, x) for x in batches])


def test_kernels_release_the_gil():
    found = pkgutil.walk_packages(fm.kernels.__path__, "fastmesh.kernels.")
    modules = [importlib.import_module(module.name) for module in found]
    options = [f.targetoptions for m in modules for f in vars(m).values() if hasattr(f, "py_func")]
    assert len(options) > 20
    assert all(option["nogil"] for option in options)


@pytest.mark.parametrize("method", multiprocessing.get_all_start_methods())
@pytest.mark.slow
def test_child_processes_before_and_after_first_use(method, tmp_path):
    (tmp_path / "job.py").write_text("""
import numpy as np, fastmesh as fm
from support import small_device
mesh, (sim, ports) = fm.clements(128, seed=0), small_device()
def work(_=None):
    solved = sim.s_matrix(ports) + small_device()[0].s_matrix(ports)  # old factors, and new
    return mesh.gradient(*np.ones((2, 64, 128))).sum() + solved.sum()
""")
    code = f"""
        import multiprocessing, job
        def children():
            with multiprocessing.get_context({method!r}).Pool(2) as pool:
                return pool.map_async(job.work, range(2)).get(300)
        before, here, after = children(), job.work(), children()
        assert all(abs(value - here) < 1e-9 for value in [*before, *after, job.work()])
    """
    run_python(code, tmp_path)


def test_a_thread_may_outlive_the_main_one():
    code = """
        import threading, numpy as np, fastmesh as fm
        def late():
            threading.main_thread().join()
            print(round(np.linalg.norm(fm.clements(128)(np.eye(128))) ** 2))
        threading.Thread(target=late).start()
    """
    assert run_python(code).strip() == "128"


@pytest.mark.skipif(not os.path.isdir("/proc/self/task"), reason="reads /proc")
@pytest.mark.slow
def test_one_variable_sets_the_threads_of_kernels_and_pardiso():
    code = """
        import os, numpy as np, fastmesh as fm, fdfd
        def count(): return len(os.listdir("/proc/self/task"))
        start = count()
        fm.clements(256).gradient(*np.ones((2, 64, 256)))
        fdfd.Simulation(np.ones((200, 200))).solve(np.ones((200, 200)))
        print(count() - start)
    """
    assert int(run_python(code, FASTMESH_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")) == 0
    assert int(run_python(code, FASTMESH_NUM_THREADS="2", OPENBLAS_NUM_THREADS="1")) >= 1


@pytest.mark.skipif(not os.path.isdir("/proc/self/task"), reason="reads /proc")
@pytest.mark.slow
def test_one_thread_means_that_no_other_works():
    code = """
        import os, threading, numpy as np, scipy.linalg, fastmesh as fm
        def others():
            tasks = set(os.listdir("/proc/self/task")) - {str(threading.get_native_id())}
            return sum(int(open(f"/proc/self/task/{t}/stat").read().split()[13]) for t in tasks)
        mesh, x = fm.butterfly(256, universal=True, seed=0), np.ones((4000, 256))
        import time; time.sleep(0.5)  # BLAS threads spin for a while when they start
        before = others()
        for _ in range(3):
            mesh.vjp(x)[1](x), mesh.jvp(x, mesh.phases), fm.trim_gradient(mesh, x[:999], x[:999])
        fm.decompose(mesh.matrix().round(8), "butterfly"), fm.Linear(x[:400])
        print(others() - before)
    """
    assert int(run_python(code, FASTMESH_NUM_THREADS="1")) == 0


def test_an_error_on_a_worker_reaches_the_caller():
    from fastmesh.engine.threads import run

    started = threading.Event()

    def task(part):
        if part:
            started.set()
            raise MemoryError("part 1")
        started.wait(1)

    with pytest.raises(MemoryError, match="part 1"):
        run(task, 2)
    assert run(lambda part: part, 5) == [0, 1, 2, 3, 4]
