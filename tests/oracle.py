"""A slow, obvious model of a mesh. It shares no code with the package."""

import itertools
import math
import weakref

import numpy as np


def columns(layout, n, depth):
    """The pairs of each column of a named layout."""
    if layout == "butterfly":
        fft = 2**depth == n
        strides = [2**c if fft else math.gcd(c + 1, n) for c in range(depth)]
        return [[(i, i ^ stride) for i in range(n) if i < i ^ stride] for stride in strides]
    if layout == "clements":
        return [[(p, p + 1) for p in range(c % 2, n - 1, 2)] for c in range(depth)]
    lowest = [*range(n - 1), *range(n - 3, -1, -1)]
    return [[(p, p + 1) for p in range(last % 2, last + 1, 2)] for last in lowest]


def coupler(error):
    c, s = np.cos(np.pi / 4 + error), np.sin(np.pi / 4 + error)
    return np.array([[c, 1j * s], [1j * s, c]])


# B is a coupler, T is θ and F is φ on the upper wire, and f is φ on the lower one.
CELLS = {"mzi": "BTBF", "mzi-input": "FBTB", "3-mzi": "BTBFB", "symmetric": "BTfB"}


_listed = weakref.WeakKeyDictionary()


def elements(mesh):
    """(ports, matrix, number of the phase or None) for each element, in the order light meets."""
    if mesh not in _listed:  # a mesh never changes, and a test asks several times
        _listed[mesh] = _elements(mesh)
    return _listed[mesh]


def _elements(mesh):
    n, phases, count = mesh.n, mesh.phases, mesh.n_mzi
    named = mesh.layout != "columns"
    further = itertools.count(n + 2 * count)

    def shifter(port, index):
        turn = np.exp(1j * phases[index]) * np.exp(1j * mesh.phase_offset[index])
        return [port], turn.reshape(1, 1), index

    screen = [shifter(p, p) for p in range(n)]
    chain, mzi = [] if mesh.cell == "mzi-input" else screen, 0
    for c, pairs in enumerate(columns(mesh.layout, n, mesh.depth) if named else mesh.columns):
        if mesh.cell == "symmetric":
            idle = sorted({0, n - 1} - {port for pair in pairs for port in pair})
            chain += [shifter(port, next(further)) for port in idle]
        for upper, lower in pairs:
            errors = iter(mesh.splitter_error[mzi])
            for part in CELLS[mesh.cell]:
                if part == "B":
                    chain.append(([upper, lower], coupler(next(errors)), None))
                else:
                    index = n + mzi + count * (part != "T")
                    chain.append(shifter(lower if part == "f" else upper, index))
            mzi += 1
        chain.append((list(range(n)), np.diag(10 ** (-mesh.loss_db[c] / 20)), None))
    if mesh.cell == "symmetric":
        chain += [shifter(port, next(further)) for port in range(n)]
    assert (mzi, next(further)) == (count, len(phases))
    return chain + screen * (mesh.cell == "mzi-input")


def forward(mesh, x):
    """W x, and the amplitude after each shifter."""
    field = np.array(x, complex)
    amplitudes = np.zeros(field.shape[:-1] + mesh.phases.shape, complex)
    for ports, block, index in elements(mesh):
        field[..., ports] = field[..., ports] @ block.T
        if index is not None:
            amplitudes[..., index] = field[..., ports[0]]
    return field, amplitudes


def backward(mesh, delta):
    """Wᵀ δ, and the amplitude that arrives at each shifter."""
    field = np.array(delta, complex)
    amplitudes = np.zeros(field.shape[:-1] + mesh.phases.shape, complex)
    for ports, block, index in reversed(elements(mesh)):
        if index is not None:
            amplitudes[..., index] = field[..., ports[0]]
        field[..., ports] = field[..., ports] @ block
    return field, amplitudes


def tangent(mesh, x, rates, x_tangent):
    """The derivative of W x, by the product rule at each element."""
    field, slope = np.array(x, complex), np.array(x_tangent, complex)
    for ports, block, index in elements(mesh):
        field[..., ports], slope[..., ports] = (
            field[..., ports] @ block.T,
            slope[..., ports] @ block.T,
        )
        if index is not None:
            slope[..., ports] += 1j * rates[index] * field[..., ports]
    return slope


def matrix(mesh):
    return forward(mesh, np.eye(mesh.n))[0].T


def gradient(mesh, x, delta):
    products = forward(mesh, x)[1] * backward(mesh, delta)[1]
    return -products.imag.reshape(-1, len(mesh.phases)).sum(axis=0)


def plain(xp, mesh, phases, x, splitter_error=None, loss_db=None):
    """W x in plain operations of `jax.numpy` or `torch`, which they can differentiate."""
    errors = xp.asarray(mesh.splitter_error.copy()) if splitter_error is None else splitter_error
    loss = xp.asarray(mesh.loss_db.copy()) if loss_db is None else loss_db
    turns = xp.exp(1j * (phases + xp.asarray(mesh.phase_offset.copy())))
    angles, gains = np.pi / 4 + errors.reshape(-1), 10 ** (loss / -20)
    rows, couplers, column = [x[..., port] + 0j for port in range(mesh.n)], 0, 0
    for ports, block, index in elements(mesh):
        if index is not None:
            rows[ports[0]] = rows[ports[0]] * turns[index]
        elif block.dtype == complex:
            c, s = xp.cos(angles[couplers]), 1j * xp.sin(angles[couplers])
            (a, b), couplers = ports, couplers + 1
            rows[a], rows[b] = c * rows[a] + s * rows[b], s * rows[a] + c * rows[b]
        else:
            rows, column = [row * gains[column, port] for port, row in enumerate(rows)], column + 1
    return xp.stack(rows, -1)


def through_every_input(xp, mesh, flaws, rng, batch=2):
    """A real function of a `propagate` and three numbers, which move all that it takes."""
    shape = batch, mesh.n
    starts = {"phases": mesh.phases, "x": rng.normal(size=shape) + 1j * rng.normal(size=shape)}
    starts |= {name: getattr(mesh, name) for name in flaws}
    moves = {name: 0.3 * rng.normal(size=(3, *start.shape)) for name, start in starts.items()}
    moves["x"] = moves["x"] * np.exp(1j * rng.uniform(0, 7, (3, *shape)))
    weights = xp.asarray(rng.normal(size=shape) + 1j * rng.normal(size=shape))

    def function(propagate, t):
        moved = {
            name: xp.asarray(start.copy())
            + sum(t[k] * xp.asarray(moves[name][k]) for k in range(3))
            for name, start in starts.items()
        }
        y = propagate(mesh, **moved)
        return (y * weights + y * y.conj() * weights.real).real.sum()

    return function
