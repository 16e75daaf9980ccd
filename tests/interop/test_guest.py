"""Threads, processes and executors."""

import importlib
import multiprocessing
import os
import pkgutil
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from support import field, run_python, small_device

import fastmesh as fm
import fdfd
from fastmesh import paper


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


@pytest.mark.skipif(not os.path.isdir("/proc/self/task"), reason="reads /proc")
@pytest.mark.parametrize("ours", ["", "2"])
@pytest.mark.slow
def test_a_study_limits_a_library_that_it_is_the_first_to_load(ours):
    code = """
        import os, numpy as np, threadpoolctl, fastmesh as fm
        from _fastmesh.cgroup import cores
        def count(): return len(os.listdir("/proc/self/task"))
        def score(_):
            import fdfd, scipy.linalg
            fdfd.Simulation(np.ones((150, 150))).solve(np.ones((150, 150)))
            return count()
        start, environment = count(), dict(os.environ)
        assert fm.monte_carlo(fm.clements(2), score, 1)[0] == start
        assert {i["num_threads"] for i in threadpoolctl.threadpool_info()} >= {cores()}
        assert os.environ.get("MKL_NUM_THREADS") == environment.get("MKL_NUM_THREADS")
    """
    run_python(code, FASTMESH_NUM_THREADS=ours)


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


def studies(executor, score=fm.Mesh.matrix):
    flaws = {"splitter_error": 0.02, "uneven_loss_db": 0.1, "seed": 1}
    chips = fm.monte_carlo(fm.clements(100, seed=0), score, 12, executor=executor, **flaws)
    chip = fm.SimulatedChip(fm.clements(3, seed=0), photons=1e6, seed=0)
    starts = [
        paper.xor_network(0),
        *[fm.Network([fm.OnChip(chip, np.ones(9)), fm.Select([0])])] * 2,
    ]
    runs = fm.fit_many(starts, *paper.xor(), epochs=20, batch_size=2, seed=2, executor=executor)
    sim, ports = small_device()
    spectrum = fdfd.sweep(sim, np.linspace(1.5, 1.6, 9), ports, executor=executor)
    return chips, [run.history["loss"] for run in runs], spectrum


def assert_as_serial(results):
    for result, expected in zip(results, studies(None), strict=True):
        assert np.array_equal(result, expected)


@pytest.mark.slow
def test_studies_on_threads_and_processes():
    with ThreadPoolExecutor(3) as pool:
        assert_as_serial(studies(pool))
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert_as_serial(studies(pool))


def test_studies_on_a_dask_cluster_that_loses_a_worker(tmp_path):
    distributed = pytest.importorskip("distributed")
    fatal = fm.monte_carlo(
        fm.clements(100, seed=0), lambda m: m.splitter_error[0, 0], 6, splitter_error=0.02, seed=1
    )[5]

    def score(mesh):
        import threadpoolctl

        from fastmesh.engine.threads import thread_count

        blas = [
            i["num_threads"] for i in threadpoolctl.threadpool_info() if i["user_api"] == "blas"
        ]
        assert (thread_count(), blas[0]) == (1, 1)
        if mesh.splitter_error[0, 0] == fatal and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return mesh.matrix()

    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert_as_serial(studies(client.get_executor(), score))
    assert (tmp_path / "died").exists()


def test_tasks_leave_the_thread_counts_as_they_were():
    from threadpoolctl import threadpool_info

    from fastmesh.engine.threads import thread_count

    before, together = (threadpool_info(), thread_count()), threading.Barrier(2, timeout=60)

    def score(_):
        together.wait()
        return thread_count()

    with ThreadPoolExecutor(2) as pool:
        assert list(fm.monte_carlo(fm.clements(2), score, 4, executor=pool, threads=3)) == [3] * 4
    assert (threadpool_info(), thread_count()) == before


def test_monte_carlo_draws_the_stated_errors():
    def flaws(network):
        mesh = network.layers[1].second
        return mesh.splitter_error.std(), mesh.loss_db.mean()

    design = fm.Network([fm.Abs(), fm.Linear(np.eye(30))])
    scores = fm.monte_carlo(design, flaws, 300, splitter_error=0.1, uneven_loss_db=1, seed=0)
    assert scores.mean(axis=0) == pytest.approx([0.1, 0.5], rel=0.01)
    assert len(set(scores[:, 0])) == 300


def test_monte_carlo_phase_noise_and_what_the_design_had():
    design = fm.butterfly(8, cell="3-mzi", seed=0).with_hardware(0.1, 25.0)

    def changes(chip):
        twin = design.with_phases(chip.phases).with_hardware(chip.splitter_error, chip.loss_db)
        assert np.array_equal(
            chip.gradient(np.eye(8), np.eye(8)), twin.gradient(np.eye(8), np.eye(8))
        )
        return (
            np.mean((chip.phases - design.phases) ** 2),
            chip.splitter_error.mean(),
            chip.loss_db.mean(),
        )

    scores = fm.monte_carlo(design, changes, 600, phase_noise=0.2, uneven_loss_db=2, seed=0)
    assert scores.mean(axis=0) == pytest.approx([0.04, 0.1, 26], rel=0.03)


def test_a_seeded_study_draws_as_it_always_has():
    rng = np.random.default_rng([np.random.default_rng(1).integers(2**63), 2])
    errors = fm.monte_carlo(
        fm.clements(3), lambda m: m.splitter_error, 3, splitter_error=0.1, seed=1
    )
    assert np.array_equal(errors[2], rng.normal(0, 0.1, (3, 2)))


def test_a_sweep_equals_single_simulations():
    sim, ports = small_device()
    spectrum = fdfd.sweep(sim, [1.5, 1.6], ports)
    assert sim.wavelength == 1.55
    sim.update(wavelength=1.6)
    np.testing.assert_allclose(spectrum[1], sim.s_matrix(ports), atol=1e-11)
    with pytest.raises(ValueError, match=r"at wavelength 9: ports\[0\]"):
        fdfd.sweep(sim, [1.5, 9], ports)


def test_one_diverging_start_does_not_lose_the_others():
    x, targets = paper.xor()
    wild = fm.Network([fm.Linear(9 * np.ones((1, 3))), *[fm.Square()] * 12])
    with pytest.warns(RuntimeWarning, match="start 0 diverged"):
        runs = fm.fit_many([wild, paper.xor_network(0)], x, targets, epochs=5)
    assert [run.epochs for run in runs] == [0, 5]
    with pytest.raises(TypeError, match="executor must be"):
        fm.fit_many([wild], x, targets, executor=4)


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
