"""A mesh as a model for SAX circuits. It needs only JAX."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from _fastmesh import checks
from _fastmesh.modules import showing_defaults
from ..mesh import Mesh
from ..mesh.band import Curve, check_center, checked_wavelengths
from .jax import propagate

__all__ = ["model"]


def model(
    mesh: Mesh, curve: Any = 0.0, *, center: float = 1.55
) -> Callable[..., dict[tuple[str, str], jax.Array]]:
    """What `fastmesh.across_band` gives, with the ports `in0`, `in1`, … and `out0`, `out1`, ….

    Its settings are `wl`, in the unit of `center`, and `phases`. Both can be differentiated.
    In a circuit, `wl` is 1.55 by default, as for SAX's own parts.

    Beyond a table for `curve` it raises, or gives NaN where `wl` is traced. A function for `curve`
    must take JAX arrays.
    """
    checks.instance("mesh", mesh, Mesh, "clements(n)")
    shared = Curve(curve)
    center = checks.positive("center", center)
    n = mesh.n

    def mesh_model(*, wl: Any = center, phases: Any = None) -> dict[tuple[str, str], Any]:
        wavelengths = jnp.asarray(wl, float)
        if not isinstance(wavelengths, jax.core.Tracer):
            values = checked_wavelengths("wl", np.ravel(wavelengths))
            check_center(center, values)
            shared.check_range(values)
        sent = jnp.asarray(mesh.phases if phases is None else phases)

        def transposed(wavelength: Any, error: Any) -> Any:
            errors = mesh.splitter_error + error
            return propagate(mesh, sent * (center / wavelength), jnp.eye(n), splitter_error=errors)

        flat = wavelengths.ravel()
        w = jax.vmap(transposed)(flat, shared(flat, jnp)).reshape(*wavelengths.shape, n, n)
        paths = {(f"in{i}", f"out{j}"): w[..., i, j] for i in range(n) for j in range(n)}
        return paths | {ports[::-1]: value for ports, value in paths.items()}

    # SAX finds the ports by a call with no settings, but a circuit passes the signature's.
    return showing_defaults(mesh_model, wl=1.55)
