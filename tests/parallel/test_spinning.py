"""Kernels that share out their own work."""

import ctypes
import itertools
import operator
import os
import platform
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close, field, run_python, scrambled

import fastmesh as fm
from fastmesh.engine.products import products
from fastmesh.parallel import spinning, threads
from fastmesh.parallel.tokens import never_cancelled
from fastmesh.simd.jit import allocating


@pytest.fixture
def workers(monkeypatch):
    """Any work is cut into five parts. This sets how many threads there are to help."""
    monkeypatch.setattr(threads, "SPINNING_WORK", 1)
    monkeypatch.setattr(threads, "_LOOP_CALLS", 0)
    monkeypatch.setenv("FASTMESH_NUM_THREADS", "5")

    def hire(count):
        monkeypatch.setattr(threads, "cores", lambda: count + 1)
        monkeypatch.setattr(threads, "_pool", threads._Pool())

    hire(3)
    return hire


def results(mesh, x, delta):
    mesh = mesh.with_phases(mesh.phases)
    y, pullback = mesh.vjp(x)
    return y, *pullback(delta), mesh(x), mesh.gradient(x, delta)


@pytest.mark.parametrize("dtype", ["complex128", "complex64"])
@pytest.mark.parametrize(("n", "batch"), [(7, 131), (24, 97), (45, 64), (70, 300), (9, 1400)])
@pytest.mark.usefixtures("method")
def test_the_bits_do_not_depend_on_who_helps(workers, n, batch, dtype, rng):
    mesh = scrambled(fm.clements(n, dtype=dtype), rng, 0.1, 0.05)
    x, delta = field(rng, 2, batch, n)
    helped = [results(mesh, x, delta) for _ in range(4)]
    workers(0)
    np.testing.assert_equal(helped, [results(mesh, x, delta)] * 4)
    assert_close(helped[0][0], x @ oracle.matrix(mesh).T, 1e-12 if dtype == "complex128" else 1e-4)


@given(st.integers(1, 80), st.integers(0, 700))
def test_products_in_parts(workers, n, batch):
    rng = np.random.default_rng([n, batch])
    (x, partners), matrix = field(rng, 2, batch + 1, n), field(rng, n, n)
    out, sums = products(x, matrix, partners, copy := np.empty_like(x))
    assert_close(out, x @ matrix)
    assert_close(sums, partners.T @ x)
    assert np.array_equal(copy, x)


@pytest.mark.usefixtures("workers")
def test_callers_at_once_with_tasks_of_python_between(rng):
    mesh, batches = fm.clements(40, seed=0), field(rng, 200, 2, 100, 40)

    def work(pair):
        return *results(mesh, *pair), threads.run(lambda part: part, 3)

    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_equal(list(pool.map(work, batches)), [*map(work, batches)])


@pytest.mark.usefixtures("workers")
def test_workers_come_and_go_back_to_sleep(rng):
    for _ in range(50):
        products(field(rng, 600, 16), field(rng, 16, 16))
    own, deadline = threads._pool.caller, time.monotonic() + 120
    while own.slot[spinning.DEPARTURES] < own.woken and time.monotonic() < deadline:
        time.sleep(0.01)
    assert own.slot[spinning.DEPARTURES] == own.woken >= 3


@pytest.mark.usefixtures("workers")
@pytest.mark.parametrize(
    ("gap", "work", "first"), [(1e-2, 10**3, None), (1e-5, 10**3, 4), (1e-2, 10**7, 0)]
)
def test_little_work_wakes_workers_only_in_a_loop(monkeypatch, gap, work, first):
    woken, clock = [], (1 + gap * call for call in range(9))
    monkeypatch.setattr(threads, "_LOOP_CALLS", 4)
    monkeypatch.setattr(threads, "time", SimpleNamespace(perf_counter=clock.__next__))
    monkeypatch.setattr(threads._pool, "wake", lambda _: woken.append(call))
    for call in range(9):  # noqa: B007
        threads.wake(2, work)
    assert woken == ([] if first is None else [*range(first, 9)])


@pytest.mark.parametrize(
    "late", [1, spinning._POLLS, 3 * spinning._POLLS, spinning._POLLS_IF_TASK_COMING]
)
def test_a_worker_that_waited_for_its_caller_takes_the_task(monkeypatch, late):
    """The worker runs as plain Python, and the caller arrives during one of its pauses."""
    slot, pauses, parts = spinning.new_slot(), itertools.count(1), []
    slot[spinning.TASK_COMING] = 1

    def pause():
        if next(pauses) == late:
            parts.append("the second")
            slot[spinning.TASK_COMING] = 0

    monkeypatch.setattr(spinning, "load_acquire", operator.getitem)
    monkeypatch.setattr(spinning, "fetch_and_increment", operator.getitem)
    monkeypatch.setattr(spinning, "yield_core", pause)
    monkeypatch.setattr(spinning, "_take_part", lambda _: parts and parts.pop())
    spinning.spin.py_func(slot, [0], 0)
    assert next(pauses) == late + spinning._POLLS + 1
    assert not parts


@pytest.mark.skipif(platform.machine() != "x86_64" or os.name == "nt", reason="x86's constants")
def test_workers_round_as_their_caller_does(workers, rng):
    x, matrix, library = field(rng, 3000, 32), field(rng, 32, 32), ctypes.CDLL(None)
    nearest = products(x, matrix)[0]
    library.fesetround(0x800)
    try:
        upward = [products(x, matrix)[0] for _ in range(20)]
        workers(0)
        alone = products(x, matrix)[0]
    finally:
        library.fesetround(0)
    assert not np.array_equal(alone, nearest)
    np.testing.assert_equal(upward, [alone] * 20)


@allocating
def _allocate(given, part):
    sizes, done = given
    memory = np.zeros(sizes[part], np.uint8)
    done[part] = 1 + memory[sizes[0] - 1]


@pytest.mark.usefixtures("workers")
@pytest.mark.compiles
def test_a_part_without_memory_fails_the_call():
    from numba import njit

    @njit(nogil=True)
    def run(sizes, done, slot):
        spinning.parallel_for(slot, _allocate, (sizes, done), len(sizes), never_cancelled())

    with pytest.raises(MemoryError, match="no memory"):
        run(np.array([1, 1, 2**60, 1]), done := np.zeros(4), threads.wake(4, 0))
    assert done.tolist() == [1, 1, 0, 1]
    run(np.ones(4, int), done, threads.wake(4, 0))
    assert done.all()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="forks")
def test_fork_and_exit_while_a_worker_watches():
    code = """
        import os, warnings, numpy as np, fastmesh as fm
        warnings.simplefilter("ignore", DeprecationWarning)
        mesh, x = fm.clements(16, seed=0), np.ones((4000, 16))
        for _ in range(20):
            y = mesh(x)
            if not (child := os.fork()):
                os._exit(int(not np.array_equal(mesh(x), y)))
            assert os.waitpid(child, 0)[1] == 0
        print(mesh(x).shape)
    """
    assert run_python(code).strip() == "(4000, 16)"
