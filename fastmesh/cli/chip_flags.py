"""The flags that describe a simulated chip, and the layers that they give."""

import argparse

import numpy as np

from _fastmesh import command
from ..insitu.on_chip import OnChip, as_mesh
from ..insitu.simulated import SimulatedChip
from ..mesh import Imperfections, clements, hardware_of
from ..mesh.imperfections import fabricate, standard, with_optics
from ..nn.layer import Layer
from ..nn.network import Network, map_leaves

_CHIP_ONLY = ("photons", "detector_noise", "phase_bits", "crosstalk", "gain_std", "phase_noise")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("simulated chip (default: ideal)").add_argument
    amount = {"type": command.amount, "default": 0.0}
    for flag, unit, meaning in [
        ("--splitter-error", "RAD", "standard deviation of the splitters' angles"),
        ("--loss-db", "DB", "loss in every waveguide and column"),
        ("--uneven-loss-db", "DB", "further loss, uniform from 0 to this"),
        ("--detector-noise", "SIGMA", "noise on each reading, for a pulse of power 1"),
        ("--crosstalk", "SHARE", "of each heater's phase that reaches its neighbours"),
        ("--gain-std", "SHARE", "standard deviation of the heaters' gains"),
        ("--phase-noise", "RAD", "standard deviation of an error that is new in each pass"),
    ]:
        add(flag, metavar=unit, help=meaning, **amount)  # type: ignore[arg-type]
    add("--photons", type=command.positive, metavar="N", help="per pulse, for shot noise")
    add("--phase-bits", type=command.count, metavar="N", help="resolution of the phase drivers")
    methods = ["adjoint", "trim", "lock-in"]
    add("--gradient", choices=methods, help="(default: adjoint, or trim with a chip's own flaws)")


def gradient_method(arguments: argparse.Namespace) -> str:
    given = [name for name in _CHIP_ONLY if getattr(arguments, name)]
    if given and arguments.gradient == "adjoint":
        flag = "--" + given[0].replace("_", "-")
        raise ValueError(f"{flag} acts on measurements, so it needs --gradient trim or lock-in")
    return str(arguments.gradient or ("trim" if given else "adjoint"))


def optical_layer(arguments: argparse.Namespace, ports: int, rng: np.random.Generator) -> Layer:
    """A random mesh on the flagged hardware. The flags do not change its first phases."""
    start, fabrication, noise = rng.spawn(3)
    mesh = clements(ports, seed=start)
    design = hardware_of(mesh).architecture
    # The optics are part of the mesh, since the adjoint gradient needs them without a chip.
    optics = Imperfections(
        arguments.splitter_error, loss_db=arguments.loss_db, uneven_loss_db=arguments.uneven_loss_db
    )
    drawn = {kind: standard(kind, design, fabrication) for kind in ("splitter_error", "loss_db")}
    mesh = with_optics(mesh, fabricate(optics, design, drawn.__getitem__))
    method = gradient_method(arguments)
    if method == "adjoint":
        return mesh
    given = {name: getattr(arguments, name) for name in _CHIP_ONLY}
    detector_noise = given.pop("detector_noise")
    chip = SimulatedChip(
        mesh, imperfections=Imperfections(**given), detector_noise=detector_noise, seed=noise
    )
    return OnChip(chip, mesh.phases, method=method)


def without_noise(network: Network) -> Network:
    """Each chip as the mesh that it really is: its flaws, and the phases that its heaters reach."""
    return map_leaves(network, lambda layer: as_mesh(layer) if isinstance(layer, OnChip) else layer)
