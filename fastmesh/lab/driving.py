"""The drives that bring a twin nearest to a target.

`program` gives phases as if every shifter were free. A linear solve then finds the least heat that
gives those, up to whole turns. Shifters without a heater, the limits and the free phases at the
ports are left to a descent within bounds, which starts again at random if it ends far off.
"""

import warnings

import numpy as np

from _fastmesh import Array
from ..mesh import Mesh
from ..programming import program

_TURN = 2 * np.pi
_STEPS, _GOOD = 60, 0.005
_WORK = 3e9  # over all random starts, in cubes of the number of channels
_MOST_STARTS = 30
_PHASING_STEPS, _RETRIEVAL_STEPS = 50, 500


class Heating:
    """Drives as *heat*, `d² + β·d⁴` in radians of its own shifter, in which phases are linear."""

    def __init__(self, heaters: Array, limits: Array, gains: Array, bends: Array) -> None:
        self.heaters, self.limits, self.bends = heaters, limits, bends
        squares = np.array([np.clip(0, *limits), abs(limits).max(axis=0)]) ** 2
        peak = np.divide(-0.5, bends, np.full(len(bends), np.inf), where=bends < 0)
        squares = np.minimum(squares, np.maximum(peak, squares[0]))  # beyond it, the model cools
        heat, own = squares + bends * squares**2, gains[heaters, np.arange(len(heaters))]
        spans = np.minimum(own * (heat[1] - heat[0]), _TURN)
        self.works = spans > 0.05 * np.median(spans[spans > 0]) if (spans > 0).any() else spans > 0
        self.scale = np.where(self.works, own, 1.0)
        self.low, self.high = heat * self.scale
        self.coupling = gains / self.scale

    def drives(self, heat: Array) -> Array:
        plain = heat / self.scale
        size = np.sqrt(abs(2 * plain / (1 + np.sqrt((1 + 4 * self.bends * plain).clip(0)))))
        positive = size <= self.limits[1] * (1 + 1e-9)
        return np.clip(np.where(positive, size, -size), *self.limits)

    def coolest(self, phases: Array, free: Array) -> Array:
        """The least heat that gives the `free` channels' shifters these phases, or their bounds.

        Crosstalk can take a shifter past its phase with its own heater off. Only then does it get
        another turn.
        """
        rows, spans = self.heaters[free], (self.high - self.low)[free]
        wanted = (phases - self.coupling @ self.low)[rows] % _TURN
        inverse, heat = np.linalg.pinv(self.coupling[rows][:, free]), self.low.copy()
        for _ in range(len(rows) + 1):
            more = inverse @ wanted
            over = more - spans
            turns = (more < -1e-9) & (over + _TURN < -more)
            turns = 1 * turns - ((over > 0) & (over > _TURN - more) | (more > _TURN))
            if not turns.any():
                break
            wanted += _TURN * turns
        heat[free] += more.clip(0, spans)
        return heat


def bytes_needed(design: Mesh, inputs: int, channels: int) -> int:
    """The memory of a descent on so many columns of the matrix.

    Most of it is the Jacobian of every entry by every phase, which is held up to four times.
    """
    entries, unknowns = design.n * inputs, design.phases.size + 2 * design.n
    return 64 * (entries + design.n) * unknowns + 16 * channels * (channels + unknowns)


def is_powers(target: Array) -> bool:
    return bool(target.dtype.kind != "c" and target.min() >= 0)


class _Goal:
    """The distance to a target as a sum of squares, at the best phases of the ports."""

    def __init__(self, chip: Mesh, transmission: Array, target: Array) -> None:
        self.chip, self.units = chip, np.eye(target.shape[1], chip.n, dtype=complex)
        self.in_powers = is_powers(target)
        target = target / abs(target).max()
        self.passed = np.sqrt(transmission) if self.in_powers else np.ones(chip.n)
        if self.in_powers:
            self.target = np.sqrt(target / target.sum(axis=0) / len(self.units))
        else:
            self.target = target / np.linalg.norm(target)

    def matrix(self, rng: np.random.Generator) -> Array:
        """To start from. For powers, a matrix of these sizes that is as unitary as can be found."""
        if not self.in_powers:
            return self.target
        size = self.target / np.maximum(self.passed, 0.1)[:, None]
        size /= np.linalg.norm(size, axis=0)
        matrix = size * np.exp(_TURN * 1j * rng.random(size.shape))
        for _ in range(_RETRIEVAL_STEPS):
            left, _, right = np.linalg.svd(matrix, full_matrices=False)
            matrix = size * np.exp(1j * np.angle(left @ right))
        return matrix

    def compared(self, phases: Array) -> tuple[Array, Array, Array]:
        """The chip's matrix, scaled; the factors for that; and the target at its best phases."""
        matrix = self.chip.with_phases(phases)(self.units).T * self.passed[:, None]
        if self.in_powers:
            scale = 1 / (np.linalg.norm(matrix, axis=0) * np.sqrt(len(self.units)) + 1e-300)
            return matrix * scale, scale, self.target * np.exp(1j * np.angle(matrix))
        overlap = matrix * self.target.conj()
        inputs = np.exp(1j * np.angle(np.linalg.svd(overlap, full_matrices=False)[2][0]))
        for _ in range(_PHASING_STEPS):
            outputs, before = np.exp(1j * np.angle(overlap @ inputs.conj())), inputs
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
        """The residual, and its Jacobian by the phases less what the free phases can take up."""
        (matrix, scale, aim), mesh = self.compared(phases), self.chip.with_phases(phases)
        after = mesh.adjoint_amplitudes(np.diag(self.passed))
        slopes = 1j * after[:, None] * (mesh.amplitudes(self.units) * scale[:, None])
        residual, count = (matrix - aim).ravel(), slopes.shape[-1]
        if self.in_powers:  # each entry has a free phase, unless it should be dark
            turn = np.exp(-1j * np.angle(matrix))
            slopes, residual = slopes * turn[..., None], residual * turn.ravel()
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


def _descended(goal: _Goal, heating: Heating, free: Array, heat: Array) -> Array:
    """Levenberg and Marquardt's steps, in the channels that no bound holds."""

    def cost(heat: Array) -> float:
        matrix, _, aim = goal.compared(heating.coupling @ heat)
        return float(np.linalg.norm(matrix - aim))

    damping, value = 1e-3, cost(heat)
    for _ in range(_STEPS):
        residual, jacobian = goal.linearized(heating.coupling @ heat)
        jacobian = jacobian @ heating.coupling
        slope, before = residual @ jacobian, value
        loose = free & np.where(slope > 0, heat > heating.low, heat < heating.high)
        normal = jacobian[:, loose].T @ jacobian[:, loose]
        while loose.any() and damping < 1e3:
            stiff = normal + np.eye(len(normal)) * damping / len(goal.units)
            moved = heat.copy()
            moved[loose] -= np.linalg.solve(stiff, slope[loose])
            if (trial := cost(moved := moved.clip(heating.low, heating.high))) < value:
                heat, value, damping = moved, trial, max(damping / 4, 1e-9)
                break
            damping *= 5
        if value > 0.997 * before or value < 1e-7:
            break
    return heat


def nearest_drives(
    design: Mesh, heating: Heating, transmission: Array, target: Array, rng: np.random.Generator
) -> tuple[Array, float]:
    """And their error."""
    uneven = design.loss_db - design.loss_db.min(axis=1, keepdims=True)
    chip = design.with_hardware(design.splitter_error, uneven, design.phase_offset)
    goal, size = _Goal(chip, transmission, target), chip.phases.size
    free = heating.works & ~is_idle(chip, len(goal.units))[heating.heaters]
    best = heating.low, goal.error(heating.coupling @ heating.low)
    starts = int(np.clip(_WORK / (_STEPS * max(free.sum(), 1) ** 3), 2, _MOST_STARTS))
    for start in range(starts * free.any()):
        phases = rng.uniform(0, _TURN, size)
        if start == 0 or (goal.in_powers and start % 2):
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                phases = program(chip, goal.matrix(rng), steps=200, seed=rng, progress=False).phases
        for _ in range(3):  # a channel that a bound held may do better a turn away
            heat = _descended(goal, heating, free, heating.coolest(phases, free))
            if (error := goal.error(phases := heating.coupling @ heat)) < best[1]:
                best = heat, error
            if np.all(
                (heat > heating.low) & (heat < np.minimum(heating.high, heating.low + _TURN))
                | ~free
            ):
                break
        if best[1] < _GOOD:
            break
    return heating.drives(best[0]), best[1]


def _any_phases(chip: Mesh) -> Array:
    return np.random.default_rng(0).uniform(0, _TURN, chip.phases.size)


def is_idle(chip: Mesh, inputs: int) -> Array:
    """For each shifter, whether it only turns a port's phase, or gets no light."""
    mesh = chip.with_hardware().with_phases(_any_phases(chip))
    lit = np.eye(inputs, chip.n)
    before, after = abs(mesh.amplitudes(lit)), abs(mesh.adjoint_amplitudes(np.eye(chip.n)))
    whole = np.maximum(before.max(axis=0), after.max(axis=0)) > 1 - 1e-9
    return np.asarray(whole | ~before.any(axis=0))


def unseen(design: Mesh, transmission: Array, lit: Array, target: Array) -> Array:
    """The shifters that matter to a target like this, but to no reading from the `lit` inputs."""
    chip, phases = design.with_hardware(), _any_phases(design)
    matrix = chip.with_phases(phases).matrix()
    like = (abs(matrix) ** 2 if is_powers(target) else matrix)[:, : target.shape[1]]
    goals = _Goal(chip, transmission, like), _Goal(chip, transmission, abs(matrix[:, lit]) ** 2)
    goals[1].units = np.eye(chip.n)[lit]
    matters, shows = (np.linalg.norm(goal.linearized(phases)[1], axis=0) for goal in goals)
    return np.flatnonzero((matters > 1e-6) & (shows < 1e-9))
