"""A slow, obvious model of a mesh. It shares no code with the package."""

import numpy as np


def columns(layout, n, depth):
    """The upper port of each MZI, column by column."""
    if layout == "clements":
        return [list(range(c % 2, n - 1, 2)) for c in range(depth)]
    lowest = [*range(n - 1), *range(n - 3, -1, -1)]
    return [list(range(p % 2, p + 1, 2)) for p in lowest]


def coupler(error):
    c, s = np.cos(np.pi / 4 + error), np.sin(np.pi / 4 + error)
    return np.array([[c, 1j * s], [1j * s, c]])


def elements(mesh):
    """(ports, matrix, number of the phase or None) for each element, in the order light meets."""
    n, phases = mesh.n, mesh.phases
    count = (len(phases) - n) // 2

    def shifter(port, index):
        return [port], np.exp(1j * phases[index]).reshape(1, 1), index

    chain = [shifter(p, p) for p in range(n)]
    mzi = 0
    for c, ports in enumerate(columns(mesh.layout, n, mesh.depth)):
        for p in ports:
            first, second = mesh.splitter_error[mzi]
            chain += [([p, p + 1], coupler(first), None), shifter(p, n + mzi)]
            chain += [([p, p + 1], coupler(second), None), shifter(p, n + count + mzi)]
            mzi += 1
        chain.append((list(range(n)), np.diag(10 ** (-mesh.loss_db[c] / 20)), None))
    assert mzi == count
    return chain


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


def matrix(mesh):
    return forward(mesh, np.eye(mesh.n))[0].T


def gradient(mesh, x, delta):
    products = forward(mesh, x)[1] * backward(mesh, delta)[1]
    return -products.imag.reshape(-1, len(mesh.phases)).sum(axis=0)
