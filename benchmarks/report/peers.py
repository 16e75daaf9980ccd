"""Compare fastmesh with its peers in one run, after checking that their results agree."""

import argparse
import ctypes
import functools
from typing import Any
from unittest import mock

import numpy as np

from fastmesh.cli.timing import compare

from .. import workloads
from . import mesh_peers

_PEERS = {
    "fastmesh in torch": mesh_peers.in_our_torch,
    "meshes": mesh_peers.in_meshes,
    "JAX scan": mesh_peers.in_jax,
    "plain torch": mesh_peers.in_plain_torch,
    "neuroptica": mesh_peers.in_neuroptica,
}


def _error(theirs: Any, ours: Any) -> float:
    return float(np.nan_to_num(np.abs(theirs - ours).max() / np.abs(ours).max(), nan=np.inf))


def _require(name: str, error: float, tolerance: float) -> None:
    if error > tolerance:
        raise SystemExit(f"{name} differs from fastmesh by {error:.1e}")


def _show(title: str, times: dict[str, float]) -> None:
    """Each engine's best setting. The first entry is ours."""
    ours, best = next(iter(times.values())), {}
    for key in sorted(times, key=times.__getitem__):
        best.setdefault(key.partition(":")[0], key)
    print(title)
    for key in best.values():
        print(
            f"  {key.rstrip(': '):<42}{1e3 * times[key]:10.2f} ms{times[key] / ours:9.2f}×",
            flush=True,
        )


def on_a_mesh(n: int, batch: int, rounds: int) -> None:
    mesh, phases, x, delta = workloads.mesh_problem(n, batch)
    mesh, ours = mesh.with_phases(phases), workloads.mesh(n, batch)
    settings = {"fastmesh": (ours["forward"], ours["vjp"])}
    for peer, make in _PEERS.items():
        try:
            found = make(phases, x, delta)
        except ImportError as error:
            print(f"{peer} is left out: {error}")
            continue
        expected = mesh.backward(delta) if peer == "meshes" else mesh(x), mesh.gradient(x, delta)
        for index, (way, calls) in enumerate(found.items()):
            # A peer's first setting must agree. A later one that does not, as through a race
            # between its threads, is still timed, so that no peer loses its best case.
            errors = [_error(call(), value) for call, value in zip(calls, expected, strict=True)]
            _require(peer, 0 if index else max(errors), 1e-9)
            settings[f"{peer}: {way}{'' if max(errors) <= 1e-9 else ', WRONG RESULT'}"] = calls
    for index, name in enumerate(["forward", "vjp"]):
        calls = {key: pair[index] for key, pair in settings.items()}
        _show(f"{name}, n = {n}, B = {batch}", compare(calls, rounds))


def on_the_ring(rounds: int) -> None:
    import neuroptica as neu
    from scipy.special import softmax

    from fastmesh.data.paper import ring
    from fastmesh.interop.neuroptica import convert

    layers = []
    for activation in [neu.Abs] * 5 + [neu.AbsSquared]:
        layers += [neu.ClementsLayer(4), neu.Activation(activation(4))]
    layers.append(neu.DropMask(4, keep_ports=[0, 1]))
    model, (x, labels) = neu.Sequential([*layers, neu.Activation(neu.SoftMax(2))]), ring(750)
    data = x.T, np.eye(2)[labels].T
    ours = softmax(convert(layers)(x), axis=1)
    _require("neuroptica", _error(model.forward_pass(x.T).T, ours), 1e-9)
    descent = neu.InSituGradientDescent(model, neu.CategoricalCrossEntropy).fit
    adam = neu.InSituAdam(model, neu.CategoricalCrossEntropy).fit
    fits = {
        "descent": descent,
        "Adam": adam,
        "Adam, cached": functools.partial(adam, cache_fields=True),
    }
    calls = {
        f"neuroptica: {k}": functools.partial(f, *data, 50, 750, False) for k, f in fits.items()
    }
    _show(
        "50 training steps of the ring",
        compare({"fastmesh": workloads.training("ring", 50), **calls}, rounds),
    )


def _ceviche_with_mkl() -> Any:
    """Its pyMKL looks for `libmkl_rt.so`, a name that the MKL wheel does not install."""
    import pypardiso

    path, load = pypardiso.ps.libmkl._name, ctypes.CDLL
    with mock.patch(
        "ctypes.CDLL", lambda name, *a, **k: load(path if "mkl_rt" in str(name) else name, *a, **k)
    ):
        import pyMKL  # noqa: F401
    import ceviche

    return ceviche


def on_maxwell(nx: int, ny: int, rounds: int) -> None:
    from scipy.sparse.linalg import splu

    import fdfd

    ceviche, (eps, sources) = _ceviche_with_mkl(), workloads.guide(nx, ny)
    matrix = fdfd.Simulation(eps).matrix().tocsc()

    def with_ceviche(mkl: bool) -> Any:
        ceviche.solvers.HAS_MKL = mkl
        peer = ceviche.fdfd_ez(2 * np.pi * ceviche.constants.C_0 / 1.55e-6, 4e-8, eps, [15, 15])
        return [peer.solve(b)[2].conj() for b in sources]

    def inside(fields: Any) -> Any:
        """Sources are scaled differently, and so are the PMLs."""
        stack = np.reshape(fields, sources.shape)
        return (stack / stack[sources > 0][:, None, None])[:, 15:-15, 15:-15]

    calls = {
        "fdfd": lambda: workloads.three_solves(eps, sources),
        "fdfd without MKL": lambda: workloads.three_solves(eps, sources, "superlu"),
        "splu, given the matrix": lambda: list(
            map(splu(matrix).solve, sources.reshape(3, -1) + 0j)
        ),
        "ceviche with MKL": lambda: with_ceviche(True),
        "ceviche without MKL": lambda: with_ceviche(False),
    }
    expected = inside(calls["fdfd"]())
    for name, call in calls.items():
        _require(name, _error(inside(call()), expected), 1e-2 if "ceviche" in name else 1e-9)
    _show(f"three solves from cold, {nx}×{ny} cells", compare(calls, rounds))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="tiny sizes, to check the script")
    small = parser.parse_args().small
    rounds = 1 if small else 3
    for n, batch in [(8, 32)] if small else [(256, 256), (1024, 64), (64, 4096), (1024, 1)]:
        on_a_mesh(n, batch, rounds)
    on_the_ring(rounds)
    on_maxwell(*((80, 70) if small else (600, 300)), rounds)


if __name__ == "__main__":
    main()
