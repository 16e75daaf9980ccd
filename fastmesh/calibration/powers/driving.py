"""The drives that bring a twin nearest to a target.

1. `fastmesh.program` finds phases for the target, as if every shifter could be set freely.
2. A linear solve with the coupling matrix finds the least heat that gives those phases, up to whole
   turns.
3. That ignores shifters without a heater, the limits of the drives, and that the phases at the
   ports do not matter. A descent within the limits takes care of those.

If the result is far from the target, all this starts again from random phases.
"""

import warnings

import numpy as np

from _fastmesh import Array
from ...mesh import Mesh
from ...programming import program

_TWO_PI = 2 * np.pi
_STEPS = 60
"""The most steps of one descent."""

_GOOD = 0.005
"""No further start is tried once the error is below this, which is half of what earns a warning."""

_WORK = 3e9
"""The budget for all starts together. A step costs the cube of the number of channels."""

_MOST_STARTS = 30
"""The most starts, however small the chip is."""

_PHASING_STEPS = 50
"""The most alternations between the best phases at the inputs and those at the outputs."""

_RETRIEVAL_STEPS = 500
"""The alternations that look for a unitary with given powers."""


class Heating:
    """Drives as *heat*, in which the phases are linear: `phases = offsets + coupling @ heat`.

    A channel's heat is `d² + β·d⁴`, scaled to radians of its own shifter. It lies between `low` and
    `high`. A channel `works` if that range is not negligible.
    """

    def __init__(self, heaters: Array, limits: Array, gains: Array, bends: Array) -> None:
        """The arguments are the attributes of a `Twin`."""
        self.heaters = heaters
        self.limits = limits
        self.bends = bends
        squares = np.array([np.clip(0, *limits), abs(limits).max(axis=0)]) ** 2
        peak = np.divide(-0.5, bends, np.full(len(bends), np.inf), where=bends < 0)
        squares = np.minimum(squares, np.maximum(peak, squares[0]))  # beyond it, the model cools
        heat = squares + bends * squares**2
        own = gains[heaters, np.arange(len(heaters))]
        spans = np.minimum(own * (heat[1] - heat[0]), _TWO_PI)
        self.works = spans > 0.05 * np.median(spans[spans > 0]) if (spans > 0).any() else spans > 0
        self.scale = np.where(self.works, own, 1.0)
        self.low, self.high = heat * self.scale
        self.coupling = gains / self.scale

    def drives(self, heat: Array) -> Array:
        """The drives that give this heat. They are positive where the limits allow it."""
        plain = heat / self.scale
        size = np.sqrt(abs(2 * plain / (1 + np.sqrt((1 + 4 * self.bends * plain).clip(0)))))
        positive = size <= self.limits[1] * (1 + 1e-9)
        return np.clip(np.where(positive, size, -size), *self.limits)

    def coolest(self, phases: Array, free: Array) -> Array:
        """The least heat that gives the `free` channels' shifters these phases, or their bounds.

        Crosstalk can take a shifter past its phase with its own heater off. Only then does it get
        another turn.
        """
        rows = self.heaters[free]
        spans = (self.high - self.low)[free]
        wanted = (phases - self.coupling @ self.low)[rows] % _TWO_PI
        inverse = np.linalg.pinv(self.coupling[rows][:, free])
        heat = self.low.copy()
        for _ in range(len(rows) + 1):
            more = inverse @ wanted
            over = more - spans
            turns = (more < -1e-9) & (over + _TWO_PI < -more)
            turns = 1 * turns - ((over > 0) & (over > _TWO_PI - more) | (more > _TWO_PI))
            if not turns.any():
                break
            wanted += _TWO_PI * turns
        heat[free] += more.clip(0, spans)
        return heat


def bytes_needed(design: Mesh, inputs: int, channels: int) -> int:
    """The memory of a descent on so many columns of the matrix.

    Most of it is the Jacobian of every entry by every phase, which is held up to four times.
    """
    entries = design.n * inputs
    unknowns = design.phases.size + 2 * design.n
    return 64 * (entries + design.n) * unknowns + 16 * channels * (channels + unknowns)


def is_powers(target: Array) -> bool:
    """Whether a target holds powers, and not amplitudes."""
    return bool(target.dtype.kind != "c" and target.min() >= 0)


class _Distance:
    """The distance from a chip's matrix to a target, at the best phases of the ports."""

    def __init__(self, chip: Mesh, transmission: Array, target: Array) -> None:
        self.chip = chip
        self.units = np.eye(target.shape[1], chip.n, dtype=complex)
        self.in_powers = is_powers(target)
        target = target / abs(target).max()
        self.passed = np.sqrt(transmission) if self.in_powers else np.ones(chip.n)
        if self.in_powers:
            self.target = np.sqrt(target / target.sum(axis=0) / len(self.units))
        else:
            self.target = target / np.linalg.norm(target)

    def matrix(self, rng: np.random.Generator) -> Array:
        """A matrix to start from. For powers, it has entries of the right sizes, and is as unitary
        as alternating projections can make it.
        """
        if not self.in_powers:
            return self.target
        size = self.target / np.maximum(self.passed, 0.1)[:, None]
        size /= np.linalg.norm(size, axis=0)
        matrix = size * np.exp(_TWO_PI * 1j * rng.random(size.shape))
        for _ in range(_RETRIEVAL_STEPS):
            left, _, right = np.linalg.svd(matrix, full_matrices=False)
            matrix = size * np.exp(1j * np.angle(left @ right))
        return matrix

    def compared(self, phases: Array) -> tuple[Array, Array, Array]:
        """The chip's matrix at these phases, scaled as the target is; the factor for each of its
        columns; and the target, turned by the phases that bring it nearest.
        """
        matrix = self.chip.with_phases(phases)(self.units).T * self.passed[:, None]
        if self.in_powers:
            scale = 1 / (np.linalg.norm(matrix, axis=0) * np.sqrt(len(self.units)) + 1e-300)
            return matrix * scale, scale, self.target * np.exp(1j * np.angle(matrix))
        overlap = matrix * self.target.conj()
        inputs = np.exp(1j * np.angle(np.linalg.svd(overlap, full_matrices=False)[2][0]))
        for _ in range(_PHASING_STEPS):
            outputs = np.exp(1j * np.angle(overlap @ inputs.conj()))
            before = inputs
            inputs = np.exp(1j * np.angle(outputs.conj() @ overlap))
            if abs(inputs - before).max() < 1e-9:
                break
        scale = np.full(len(self.units), 1 / (np.linalg.norm(matrix) + 1e-300))
        return matrix * scale, scale, outputs[:, None] * self.target * inputs

    def error(self, phases: Array) -> float:
        matrix, _, aim = self.compared(phases)
        if self.in_powers:
            return float(abs(abs(matrix) ** 2 - self.target**2).sum() / 2)
        return float(np.linalg.norm(np.vdot(matrix, aim).real * matrix - aim))

    def linearized(self, phases: Array) -> tuple[Array, Array]:
        """The real residual, and its Jacobian by the phases, less what the free phases can take up.

        The derivative of the entry `(k, j)` by a phase is `i·A_adj·A`, for light sent into input
        `j` and back from output `k`.
        """
        matrix, scale, aim = self.compared(phases)
        mesh = self.chip.with_phases(phases)
        after = mesh.adjoint_amplitudes(np.diag(self.passed))
        slopes = 1j * after[:, None] * (mesh.amplitudes(self.units) * scale[:, None])
        residual = (matrix - aim).ravel()
        count = slopes.shape[-1]
        if self.in_powers:  # each entry has a free phase, unless it should be dark
            phase_factor = np.exp(-1j * np.angle(matrix))
            slopes = slopes * phase_factor[..., None]
            residual = residual * phase_factor.ravel()
            slopes -= (
                abs(matrix)[..., None]
                * np.einsum("ij,ijk->jk", abs(matrix), slopes.real)
                * len(scale)
            )
            slopes.imag *= (self.target < 0.3 * abs(matrix))[..., None]
        jacobian = np.concatenate([slopes.real, slopes.imag]).reshape(-1, count)
        if not self.in_powers:
            ports = [np.eye(len(aim))[:, None], np.eye(len(scale))[None]]
            moves = np.concatenate([1j * aim[..., None] * port for port in ports], axis=2)
            moves = np.concatenate([moves.real, moves.imag]).reshape(len(jacobian), -1)
            jacobian -= moves @ (np.linalg.pinv(moves, 1e-9) @ jacobian)
        return np.concatenate([residual.real, residual.imag]), jacobian


def _descended(distance: _Distance, heating: Heating, free: Array, heat: Array) -> Array:
    """The heat after a Levenberg–Marquardt descent in the `free` channels. Each step leaves out
    those that a limit holds.
    """

    def cost(heat: Array) -> float:
        matrix, _, aim = distance.compared(heating.coupling @ heat)
        return float(np.linalg.norm(matrix - aim))

    damping = 1e-3
    value = cost(heat)
    for _ in range(_STEPS):
        residual, jacobian = distance.linearized(heating.coupling @ heat)
        jacobian = jacobian @ heating.coupling
        slope = residual @ jacobian
        before = value
        loose = free & np.where(slope > 0, heat > heating.low, heat < heating.high)
        normal = jacobian[:, loose].T @ jacobian[:, loose]
        while loose.any() and damping < 1e3:
            stiff = normal + np.eye(len(normal)) * damping / len(distance.units)
            moved = heat.copy()
            moved[loose] -= np.linalg.solve(stiff, slope[loose])
            if (trial := cost(moved := moved.clip(heating.low, heating.high))) < value:
                heat = moved
                value = trial
                damping = max(damping / 4, 1e-9)
                break
            damping *= 5
        if value > 0.997 * before or value < 1e-7:
            break
    return heat


def nearest_drives(
    design: Mesh, heating: Heating, transmission: Array, target: Array, rng: np.random.Generator
) -> tuple[Array, float]:
    """The best drives that were found, and their error."""
    uneven = design.loss_db - design.loss_db.min(axis=1, keepdims=True)
    chip = design.with_hardware(design.splitter_error, uneven, design.phase_offset)
    distance = _Distance(chip, transmission, target)
    size = chip.phases.size
    free = heating.works & ~is_idle(chip, len(distance.units))[heating.heaters]
    best = heating.low, distance.error(heating.coupling @ heating.low)
    starts = int(np.clip(_WORK / (_STEPS * max(free.sum(), 1) ** 3), 2, _MOST_STARTS))
    for start in range(starts * free.any()):
        phases = rng.uniform(0, _TWO_PI, size)
        if start == 0 or (distance.in_powers and start % 2):
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                phases = program(
                    chip, distance.matrix(rng), steps=200, seed=rng, progress=False
                ).phases
        for _ in range(3):  # a channel that a bound held may do better a turn away
            heat = _descended(distance, heating, free, heating.coolest(phases, free))
            if (error := distance.error(phases := heating.coupling @ heat)) < best[1]:
                best = heat, error
            if np.all(
                (heat > heating.low) & (heat < np.minimum(heating.high, heating.low + _TWO_PI))
                | ~free
            ):
                break
        if best[1] < _GOOD:
            break
    return heating.drives(best[0]), best[1]


def _any_phases(chip: Mesh) -> Array:
    return np.random.default_rng(0).uniform(0, _TWO_PI, chip.phases.size)


def is_idle(chip: Mesh, inputs: int) -> Array:
    """For each shifter, whether it only turns a port's phase, or gets no light from the first
    `inputs`.
    """
    mesh = chip.with_hardware().with_phases(_any_phases(chip))
    lit = np.eye(inputs, chip.n)
    before, after = abs(mesh.amplitudes(lit)), abs(mesh.adjoint_amplitudes(np.eye(chip.n)))
    whole = np.maximum(before.max(axis=0), after.max(axis=0)) > 1 - 1e-9
    return np.asarray(whole | ~before.any(axis=0))


def unseen(design: Mesh, transmission: Array, lit: Array, target: Array) -> Array:
    """The shifters that matter to a target like this, but to no reading from the `lit` inputs."""
    chip = design.with_hardware()
    phases = _any_phases(design)
    matrix = chip.with_phases(phases).matrix()
    like = (abs(matrix) ** 2 if is_powers(target) else matrix)[:, : target.shape[1]]
    distances = (
        _Distance(chip, transmission, like),
        _Distance(chip, transmission, abs(matrix[:, lit]) ** 2),
    )
    distances[1].units = np.eye(chip.n)[lit]
    matters, shows = (
        np.linalg.norm(distance.linearized(phases)[1], axis=0) for distance in distances
    )
    return np.flatnonzero((matters > 1e-6) & (shows < 1e-9))
