"""Ctrl-C ends a call, whichever kernel it meets, and leaves the mesh as good as before."""

import itertools
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support import field, run_python, scrambled

import fastmesh as fm
from fastmesh.parallel import cancellation, spinning, threads, tokens

pytestmark = pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer's signal")


def results(mesh, x):
    y, pullback = mesh.vjp(x)
    return y, *pullback(x), mesh(x), mesh.backward(x), mesh.gradient(x, x), mesh.matrix()


@pytest.mark.parametrize("loss_db", [0, 2])
@pytest.mark.parametrize("count", ["1", "3"])
@pytest.mark.usefixtures("method")
def test_a_call_that_is_cancelled_at_any_kernel_spoils_nothing(count, loss_db, monkeypatch, rng):
    monkeypatch.setenv("FASTMESH_NUM_THREADS", count)
    monkeypatch.setattr(threads, "THREAD_WORK", 1)
    design, x = scrambled(fm.clements(20, 40), rng, 0.1, loss_db), field(rng, 50, 20)
    expected, real = results(design, x), cancellation.current_token
    for fatal in itertools.count():
        mesh, made = design.with_phases(design.phases), itertools.count()

        def current_token(made=made, fatal=fatal):
            token = real()
            if next(made) == fatal:
                cancellation.cancel(token)
            return token

        monkeypatch.setattr(cancellation, "current_token", current_token)
        try:
            found = results(mesh, x)
        except cancellation.Cancelled:
            monkeypatch.setattr(cancellation, "current_token", real)
            np.testing.assert_equal(results(mesh, x), expected)
        else:
            np.testing.assert_equal(found, expected)
            break
    assert fatal > 0 or count == "1"


def test_pieces_give_the_bits_of_one_call(monkeypatch, rng):
    mesh, x = scrambled(fm.clements(30), rng, 0.1, 2), field(rng, 3, 30)

    def everything():
        readings = mesh.amplitudes(x), mesh.adjoint_amplitudes(x)
        return *results(mesh, x), *mesh.jvp(x, mesh.phases), *readings

    expected = everything()
    monkeypatch.setattr(cancellation, "_PIECE_WORK", 1000)
    np.testing.assert_equal(everything(), expected)


def test_pieces_of_a_higher_derivative(monkeypatch, rng):
    from fastmesh.interop._host import Operation
    from fastmesh.mesh import hardware_of

    mesh, x = scrambled(fm.clements(5), rng, 0.1, 20), field(rng, 3, 5)
    p, hardware = mesh.phases, hardware_of(mesh)
    calls = {"fields": [p, x, p, p], "transposed": [p, x, p], "gradient": [p, x, x, p]}

    def everything():
        return [Operation(name, hardware, mesh.dtype, ())(given) for name, given in calls.items()]

    expected = everything()
    monkeypatch.setattr(cancellation, "_PIECE_WORK", 1000)
    np.testing.assert_equal(everything(), expected)


@pytest.fixture
def inside_kernels(monkeypatch):
    """Call a function from a signal's handler, whenever that runs inside a whole pass.

    Each token claims that its last check was long ago, so a kernel runs the handlers at once.
    """
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("only the main thread gets signals")
    monkeypatch.setenv("FASTMESH_NUM_THREADS", "2")
    blank = cancellation._blank.copy()
    blank[tokens._LAST_CHECK] = 1
    monkeypatch.setattr(cancellation, "_blank", blank)
    before, busy = signal.getsignal(signal.SIGALRM), threading.Lock()

    def install(action):
        def handler(*_):
            if threads._pool.caller.slot[spinning._IN_USE] and busy.acquire(blocking=False):
                try:
                    action()
                finally:
                    busy.release()

        signal.signal(signal.SIGALRM, handler)
        signal.setitimer(signal.ITIMER_REAL, 1e-4, 1e-4)

    yield install
    signal.setitimer(signal.ITIMER_REAL, 0)
    signal.signal(signal.SIGALRM, before)


def until(done, call):
    """The deadline only keeps a fault from hanging the suite."""
    deadline = time.monotonic() + 300
    while not done() and time.monotonic() < deadline:
        call()
    assert done()


def test_a_handler_that_returns_lets_the_call_go_on_and_may_call_a_mesh(inside_kernels, rng):
    mesh, x = fm.clements(64, seed=0), field(rng, 2000, 64)
    expected, inner = [mesh(x), mesh(2 * x)], []
    inside_kernels(lambda: inner.append(mesh(2 * x)))
    until(lambda: len(inner) > 20, lambda: np.testing.assert_equal(mesh(x), expected[0]))
    assert all(np.array_equal(y, expected[1]) for y in inner[:20])


def test_a_handler_that_raises_ends_only_the_call_of_the_main_thread(inside_kernels, rng):
    mesh, x = fm.clements(64, seed=0), field(rng, 2000, 64)
    expected, caught, ended = mesh(x), [], threading.Event()

    def call():
        try:
            np.testing.assert_equal(mesh(x), expected)
        except ZeroDivisionError as error:
            caught.append(error)

    def other():
        while not ended.is_set():
            np.testing.assert_equal(mesh(x), expected)

    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(other)
        inside_kernels(lambda: 1 / 0)
        try:
            until(lambda: len(caught) > 20, call)
        finally:
            ended.set()
        running.result()


def test_the_caller_gets_the_error_of_the_part_that_cancelled_the_others(monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: 3)
    monkeypatch.setattr(threads, "_pool", threads._Pool())

    def task(part):
        if part == 2:
            raise MemoryError("part 2")
        until(lambda: False, cancellation.check)

    with pytest.raises(MemoryError, match="part 2"):
        threads.run(task, 3)
    assert threads.run(lambda part: cancellation.check() or part, 3) == [0, 1, 2]


@pytest.mark.parametrize("count", ["1", "2"])
@pytest.mark.slow
def test_ctrl_c_ends_calls_that_would_take_many_seconds(count):
    """The signal and the limit both go by processor time, so the machine's load does not count."""
    code = """
        import signal, time, numpy as np, fastmesh as fm
        from fastmesh.engine.products import products

        def calls(n):
            mesh, x = fm.clements(n, seed=0), np.ones((n, n), complex)
            pullback = mesh.vjp(x[: n // 2])[1]
            chips, ones = fm.Ensemble(fm.clements(n // 16), phases=np.ones((n, n * n // 256))), x[0]
            return [
                lambda: mesh(x),
                lambda: mesh.backward(x),
                lambda: mesh.matrix(),
                lambda: pullback(x[: n // 2]),
                lambda: mesh.gradient(x, x),
                lambda: mesh.jvp(x, mesh.phases),
                lambda: fm.trim_gradient(mesh, x, x),
                lambda: products(x, x, x),
                lambda: chips(x[: n // 16, : n // 16]),
            ]

        for call in calls(400):  # which compiles
            call()
        signal.signal(signal.SIGVTALRM, signal.default_int_handler)
        for number, call in enumerate(calls(2048)):
            start = time.process_time()
            signal.setitimer(signal.ITIMER_VIRTUAL, 0.05)
            try:
                while True:
                    call()
            except KeyboardInterrupt:
                print(number, (time.process_time() - start) / int(COUNT))
    """
    lines = run_python(code.replace("COUNT", count), FASTMESH_NUM_THREADS=count).splitlines()
    assert len(lines) == 9
    assert not [line for line in lines if float(line.split()[1]) > 1]
