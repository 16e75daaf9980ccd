"""pytest-benchmark on the working tree, for quick work on the kernels: `make bench`."""

import numpy as np
import pytest

from benchmarks import workloads


@pytest.mark.parametrize("dtype", ["complex128", "complex64"])
@pytest.mark.parametrize(("n", "batch"), [(64, 4096), (256, 256), (1024, 64), (1024, 1)])
@pytest.mark.parametrize("operation", ["forward", "vjp", "trim"])
def test_mesh(benchmark, operation, n, batch, dtype):
    benchmark.group = f"n={n}, B={batch}"
    run = workloads.mesh(n, batch, dtype)[operation]
    first = run()
    np.testing.assert_equal(benchmark(run), first)


def test_amplitudes(benchmark):
    run = workloads.mesh(256, 16)["amplitudes"]
    first = run()
    assert np.array_equal(benchmark(run), first)


@pytest.mark.parametrize("layout", ["clements", "reck"])
def test_decompose(benchmark, layout):
    run = workloads.decomposition(256, layout)
    first = run()
    assert np.array_equal(benchmark(run).phases, first.phases)


@pytest.mark.parametrize("task", ["ring", *workloads.TRAINING_SIZES], ids=str)
def test_20_training_steps(benchmark, task):
    run = workloads.training(task, 20)
    first = run()
    assert benchmark(run).history == first.history


@pytest.mark.parametrize(("n", "chips"), [(8, 2000), (64, 200)])
@pytest.mark.parametrize("operation", ["matrix", "vjp"])
def test_ensemble(benchmark, operation, n, chips):
    run = workloads.ensemble(n, chips)[operation]
    first = run()
    np.testing.assert_equal(benchmark(run), first)
