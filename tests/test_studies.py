"""Many runs, here and on executors."""

import multiprocessing
import os
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from support import run_python, small_device

import fastmesh as fm
import fdfd
from fastmesh import paper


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


@pytest.mark.slow
def test_studies_on_a_dask_cluster_that_loses_a_worker(tmp_path):
    distributed = pytest.importorskip("distributed")
    fatal = fm.monte_carlo(
        fm.clements(100, seed=0), lambda m: m.splitter_error[0, 0], 6, splitter_error=0.02, seed=1
    )[5]

    def score(mesh):
        import threadpoolctl

        from fastmesh.parallel.threads import thread_count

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

    from fastmesh.parallel.threads import thread_count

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
        duplicate = design.with_phases(chip.phases).with_hardware(chip.splitter_error, chip.loss_db)
        assert np.array_equal(
            chip.gradient(np.eye(8), np.eye(8)), duplicate.gradient(np.eye(8), np.eye(8))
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


def test_one_diverging_start_does_not_lose_the_others():
    x, targets = paper.xor()
    wild = fm.Network([fm.Linear(9 * np.ones((1, 3))), *[fm.Square()] * 12])
    with pytest.warns(RuntimeWarning, match="start 0 diverged"):
        runs = fm.fit_many([wild, paper.xor_network(0)], x, targets, epochs=5)
    assert [run.epochs for run in runs] == [0, 5]
    with pytest.raises(TypeError, match="executor must be"):
        fm.fit_many([wild], x, targets, executor=4)
