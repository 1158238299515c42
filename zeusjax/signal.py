"""What a model returns."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .core.errors import InputError, ModelWarning
from .inputs.axes import AXES, Axis, checked_axis
from .inputs.case import CallInputs, Case
from .inputs.printing import readable
from .io.case_text import case_text
from .numerics import AnyArray
from .numerics.splines import within_ends
from .pipeline.outputs import DESCRIBED, FLAGS, GRID_NAMES, OUTPUTS, Outputs, coordinates, described

if TYPE_CHECKING:
    import xarray

MULTIPOLES = ("delta_sq_21_l0", "delta_sq_21_l2", "delta_sq_21_l4")
COMPONENT = Axis(0, AXES["k"].high, AXES["k"].longest, " /Mpc")  # of a wavevector
COARSEST_LN_K = 0.25  # a wider step between wavenumbers may spoil the interpolation


def from_multipoles(poles: Sequence[Array], mu_sq: AnyArray) -> Array:
    """The power in one direction: the sum of Delta^2_l P_l(mu), which ends at l = 4."""
    l0, l2, l4 = poles
    return l0 + l2 * (3 * mu_sq - 1) / 2 + l4 * (35 * mu_sq**2 - 30 * mu_sq + 3) / 8


def _check_covered(grid: np.ndarray, k: np.ndarray) -> None:
    """`grid` is the model's wavenumbers, in order."""
    if k.min() < grid[0] * (1 - 1e-9) or k.max() > grid[-1] * (1 + 1e-9) or len(grid) < 4:
        raise InputError(
            f"These modes have k of {k.min():.3g} to {k.max():.3g} /Mpc. The model needs four or "
            f"more that span them, and has {len(grid)}, from {grid[0]:.3g} to {grid[-1]:.3g}."
        )
    after = np.clip(np.searchsorted(grid, k), 1, len(grid) - 1)
    if (step := np.log(grid[after] / grid[after - 1]).max()) > COARSEST_LN_K:
        message = f"The model's k has steps of {step:.2g} in ln k, which is coarse to interpolate."
        warnings.warn(message, ModelWarning, stacklevel=3)


class Signal(Outputs):
    """The outputs by name. Those not asked for are None, and all are NaN where `ok` is false.

    Where `resolved` is false, the errors may exceed the tolerances.
    """

    ok: Bool[Array, ""] = eqx.field(kw_only=True)
    resolved: Bool[Array, ""] | None = eqx.field(default=None, kw_only=True)
    _status: Int[Array, ""] | None = eqx.field(default=None, kw_only=True, repr=False)
    _case: Case | None = eqx.field(default=None, kw_only=True, repr=False)

    def __repr__(self) -> str:
        return readable(self, {name: row.unit for name, row in DESCRIBED.items()})

    def cylindrical(self, k_perp: Any, k_par: Any) -> Float[Array, "z k_perp k_par"]:
        """The 21-cm power [mK^2] across and along the line of sight, with both k in 1/Mpc.

        It is exact in direction, and is interpolated in ln k between the model's wavenumbers.
        """
        import interpax

        poles = [getattr(self, name) for name in MULTIPOLES]
        if self.k is None or any(pole is None for pole in poles):
            raise InputError(f"A cylindrical spectrum needs k, and {', '.join(MULTIPOLES)}.")
        if self.k.ndim > 1:
            raise InputError("cylindrical takes the signal of one call: use it within the vmap.")
        across = checked_axis("k_perp", k_perp, COMPONENT)[:, None]
        along = checked_axis("k_par", k_par, COMPONENT)[None, :]
        k = np.hypot(across, along)
        if isinstance(self.k, jax.core.Tracer):
            order: AnyArray = jnp.argsort(self.k)
        else:
            grid, order = np.unique(self.k, return_index=True)
            _check_covered(grid, k)
        ln_k, table = jnp.log(self.k[order]), jnp.stack(poles).T[order]
        inside = within_ends(jnp.log(k.ravel()), ln_k[0], ln_k[-1])
        with jax.numpy_rank_promotion("allow"):  # interpax relies on it
            found = interpax.interp1d(inside, ln_k, table, method="cubic", extrap=True)
            return from_multipoles(list(found.T.reshape(3, -1, *k.shape)), (along / k) ** 2)

    def to_xarray(self) -> "xarray.Dataset":
        """The outputs with their units, the whole case, and the package and format versions.

        A signal from `jax.vmap` gets a leading `sample` dimension.
        """
        import xarray

        from .io.netcdf import attributes

        signal = jax.device_get(self)
        if np.ndim(signal.ok) > 1 or signal._case is None:
            raise InputError("to_xarray takes the signal of one call of a model, or of one vmap.")
        leading = ("sample",) * np.ndim(signal.ok)
        names = [name for name in OUTPUTS if getattr(signal, name) is not None]
        variables = {name: described(name, getattr(signal, name), leading) for name in names}
        variables |= {n: (leading, getattr(signal, n), {"long_name": x}) for n, x in FLAGS.items()}
        if leading:
            case = signal._case
            for name, value, bounds in CallInputs(case.params, case.mu, case.cosmology).numbers():
                if value.ndim == 1 and (value != value[0]).any():
                    variables[name] = (leading, value, {"units": bounds.unit or "1"})
            signal = jax.tree.map(lambda leaf: leaf[0], signal)
        grid = {name: getattr(signal, name) for name in GRID_NAMES}
        assert signal._case is not None
        text = case_text(signal._case, grid, names)
        return xarray.Dataset(variables, coordinates(grid), attributes("signal", text))
