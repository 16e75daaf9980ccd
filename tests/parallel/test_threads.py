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
from _fastmesh.cgroup import cores


def test_many_threads_share_a_mesh(rng):
    mesh, batches = fm.clements(128, seed=0), field(rng, 16, 64, 128)
    with ThreadPoolExecutor(6) as pool:
        results = list(pool.map(mesh.gradient, batches, batches))
    assert np.array_equal(results, [mesh.gradient(x, x) for x in batches])


def test_kernels_release_the_gil():
    packages = fm.kernels, fm.parallel
    found = [m for p in packages for m in pkgutil.walk_packages(p.__path__, f"{p.__name__}.")]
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
    started = int(run_python(code, FASTMESH_NUM_THREADS="2", OPENBLAS_NUM_THREADS="1"))
    assert started >= min(cores() - 1, 1)  # we start no more threads than there are cores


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
    from fastmesh.parallel.threads import run

    started = threading.Event()

    def task(part):
        if part:
            started.set()
            raise MemoryError("part 1")
        started.wait(1)

    with pytest.raises(MemoryError, match="part 1"):
        run(task, 2)
    assert run(lambda part: part, 5) == [0, 1, 2, 3, 4]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="forks")
@pytest.mark.slow
def test_a_fork_waits_for_another_thread_to_compile(tmp_path):
    code = """
        import os, signal, threading, warnings, numpy as np
        from numba.core import event
        from fastmesh.kernels.entries.from_python import copy_within, is_within

        class Started(event.Listener):
            on_start = on_end = lambda *_: compiling.set()

        warnings.simplefilter("ignore", DeprecationWarning)
        compiling, ones = threading.Event(), np.ones(2)
        event.register("numba:run_pass", Started())
        threading.Thread(target=is_within, args=(ones, 1.0)).start()
        compiling.wait()
        if not (child := os.fork()):
            signal.alarm(300)
            os._exit(int(not copy_within(ones, 1.0, ones.copy())))
        other = threading.Thread(target=copy_within, args=(ones, 1.0, ones.copy()))
        other.start()  # the parent has given the compiler up again
        other.join()
        print(os.waitpid(child, 0)[1])
    """
    assert run_python(code, NUMBA_CACHE_DIR=str(tmp_path)).strip() == "0"


def test_a_cached_property_takes_no_lock_that_a_child_could_inherit():
    from _fastmesh.threads import cached_property

    both = threading.Barrier(2, timeout=300)

    class Table:
        @cached_property
        def arrival(self):
            return both.wait()

    with ThreadPoolExecutor(2) as pool:
        assert sorted(pool.map(lambda table: table.arrival, [Table(), Table()])) == [0, 1]


@pytest.mark.parametrize("when", ["before the import", "before the first call", "after it"])
@pytest.mark.slow
def test_under_gevent_calls_return_and_keep_nothing(when):
    pytest.importorskip("gevent")
    code = f"""
        import faulthandler, gc, weakref, gevent.monkey
        faulthandler.dump_traceback_later(600, exit=True)
        def patch(now):
            if now == {when!r}:
                gevent.monkey.patch_all()

        patch("before the import")
        import numpy as np, fastmesh as fm
        from fastmesh.parallel import threads
        threads.cores = lambda: 4
        mesh = fm.clements(128, seed=0)
        def work():
            x = np.eye(128, dtype=complex)
            assert np.allclose(mesh.backward(mesh(x).conj()), x)
            return weakref.ref(x), weakref.ref(gamma := mesh.backward(x)), gamma.sum()

        patch("before the first call")
        first = work()[2]
        patch("after it")
        found = [job.get() for job in [gevent.spawn(work) for _ in range(50)]]
        assert {{sum for *_, sum in found}} == {{first}}
        assert (threads._pool.workers > 0) == ({when!r} == "after it")
        if not threads._pool.workers:  # real workers drop their jobs when they get to them
            gc.collect()
            assert not any(held() is not None for *refs, _ in found for held in refs)
    """
    run_python(code, FASTMESH_NUM_THREADS="4")
