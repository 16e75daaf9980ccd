"""De-embedding: from the modes at the simulation's ports to waves at the drawn ends of the guides.

Guides that run side by side have joint modes. Each guide's own wave is the combination of them
that is nearest to its mode when alone, such that all stay orthogonal (Löwdin's choice). Every joint
mode is first carried along the leads with its own phase, so their coupling is taken out exactly.
"""

import math
from dataclasses import replace

import numpy as np

from _fastmesh import Array
from ..accuracy import collected_warnings, warn
from ..grid.operator import Operator
from ..ports.lines import Line, Port
from ..ports.modes import Section, guided_modes, step_of
from ..simulation import Simulation, operator_of
from .leads import Lead, Mounted, SharedPort

_MIXED = 0.02  # of a further mode's power in the guides' own, from which on it takes part


def _alone(line: Line, shared: SharedPort, leads: list[Lead]) -> Array:
    """The first mode of each guide, with cladding in place of the others, as a unit vector."""
    dl = line.operator.dl
    section = line.section
    middles = np.array(shared.positions)
    widths = np.array([lead.end.width for lead in leads])
    borders = (
        (middles + widths / 2)[:-1] + (middles - widths / 2)[1:]
    ) / 2 / dl - line.window.start
    vectors = []
    for low, high in zip([-1, *borders], [*borders, math.inf], strict=True):
        places = (np.arange(len(part)) + 0.5 * (len(part) == len(section.eps)) for part in section)
        parts = zip(section, places, strict=True)
        own = Section(*(np.where((low < at) & (at < high), part, part[0]) for part, at in parts))
        found = guided_modes(own, line.operator.k0 * dl).profiles
        if not len(found):
            raise ValueError(f"{line.label}: one of its guides holds no mode")
        vectors.append(abs(found[0]) * np.sqrt(own.weight))
    return np.array(vectors)


def _deembedding_of(
    operator: Operator, shared: SharedPort, leads: list[Lead]
) -> tuple[list[Port], Array]:
    """The modes of one shared port that take part, and the matrix from their amplitudes to those at
    the ends of its `leads`.
    """
    names = " and ".join(lead.end.name for lead in leads)
    line = Line(operator, shared.port, f"the port of {names}")
    count = len(leads)
    line.mode()  # says if there is none
    alone = _alone(line, shared, leads)
    root = np.sqrt(line.section.weight)
    shares = np.sum((alone @ (line.guided.profiles * root).T) ** 2, axis=0)
    if len(shares) < count:
        raise ValueError(f"the guides of {names} are so close that they hold {len(shares)} mode(s)")
    numbers = np.sort(np.argsort(-shares)[: max(count, np.sum(shares > _MIXED))])
    ports = [replace(shared.port, mode=int(number)) for number in numbers]
    modes = [Line(operator, port, f"the port of {names}").mode() for port in ports]
    joint = np.array([mode.profile * root / np.linalg.norm(mode.profile * root) for mode in modes])
    left, _, right = np.linalg.svd(alone @ joint.T, full_matrices=False)
    mixing = left @ right
    steps = np.array([step_of(mode).real for mode in modes])
    common = min(shared.distances)
    own = mixing**2 @ steps
    exact = 2 * np.sin(own / 2)  # what a cell's length would give without the grid's error
    lengths, aligned = np.transpose([(lead.length, lead.aligned) for lead in leads])
    rest = own * np.subtract(shared.distances, common) + exact * lengths + (own - exact) * aligned
    return ports, mixing * np.exp(-1j * (rest[:, None] + steps * common) / operator.dl)


def to_ends(sim: Simulation, device: Mounted) -> tuple[list[Port], Array]:
    """The shared ports' modes, and the matrix from their amplitudes to those at the ends,
    or back.
    """
    ports: list[Port] = []
    blocks = []
    for shared in device.shared_ports:
        own, block = _deembedding_of(
            operator_of(sim), shared, [device.leads[k] for k in shared.members]
        )
        blocks.append(np.zeros((len(device.leads), len(own)), complex))
        blocks[-1][shared.members] = block
        ports += own
    return ports, np.hstack(blocks)


def s_matrix(device: Mounted, sim: Simulation) -> Array:
    ports, matrix = to_ends(sim, device)
    with collected_warnings() as messages:
        s = sim.s_matrix(ports)
    for topic, message in messages.items():
        if not topic.startswith("choice"):  # any mixture of a shared port's modes serves here
            warn(topic, message)
    return np.asarray(matrix @ s @ matrix.T)
