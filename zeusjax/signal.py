"""What a model returns."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Int

from .core.errors import InputError
from .inputs.case import CallInputs, Case
from .inputs.printing import readable
from .io.case_text import case_text
from .pipeline.outputs import DESCRIBED, FLAGS, GRID_NAMES, OUTPUTS, Outputs, coordinates, described

if TYPE_CHECKING:
    import xarray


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
