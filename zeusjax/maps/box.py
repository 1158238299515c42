"""A periodic box, in which a model's fields are drawn."""

from typing import Any, ClassVar

import equinox as eqx
import interpax
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.ndimage import map_coordinates
from jaxtyping import Array, Float

from .. import pieces
from ..core.errors import InputError
from ..core.resources import free_memory, require_memory
from ..cosmology.background import Epoch
from ..inputs.axes import Axis, checked_axis
from ..inputs.conversion import as_count, as_float
from ..inputs.params import Params
from ..inputs.printing import listed
from ..model import Model
from ..numerics.hankel import top_hat
from ..pipeline.evaluation import Piece
from ..pipeline.series_power import Series
from ..pipeline.thinning import EveryRedshift
from ..pipeline.walk_power import WalkSpectra
from ..stars.radii import near_radii
from . import lattice, rendering
from .bubbles import render_bubbles
from .lattice import Cube, Fields
from .results import Maps
from .scene import Scene

BYTES_PER_CELL = 200
SMALLEST_CELL, LARGEST_SIZE = 1.1, 6000.0  # [Mpc], which keep every mode within the range of k
WINDOW_NODES = 256
SMOOTHING = Axis(0, 2000, 1, " Mpc")
RENDERERS: dict[type, Piece] = {Series: rendering.render_linear, WalkSpectra: render_bubbles}


def check_box(size: Any, cells: Any) -> Float[np.ndarray, " k"]:
    """Refuse a box that cannot be made. Returns the wavenumbers at which its windows are needed."""
    size, cells = float(as_float("size", size)), as_count("cells", cells, 8)
    most = int((free_memory() / BYTES_PER_CELL) ** (1 / 3))
    require_memory(
        f"A box of {cells}^3 cells", BYTES_PER_CELL * cells**3, f"Use at most {most} cells."
    )
    if not SMALLEST_CELL * cells <= size <= LARGEST_SIZE:
        raise InputError(
            f"size = {size:g} is not supported: a box is at most {LARGEST_SIZE:g} Mpc, and a cell "
            f"at least {SMALLEST_CELL} Mpc."
        )
    k = lattice.wavenumber_table(size, cells)
    return np.geomspace(k[1], k[-1], WINDOW_NODES)


class MapModel(Model):
    """A map needs the gas and the walk at each of its redshifts."""

    _thins: ClassVar[bool] = False


class Box(eqx.Module):
    """A cube of `size` Mpc and `cells` cells a side, at the redshifts of a model."""

    model: Model
    size: float = eqx.field(static=True)
    cells: int = eqx.field(static=True)
    _epoch: Epoch = eqx.field(repr=False)  # at the model's redshifts

    __hash__ = object.__hash__
    __eq__ = object.__eq__  # type: ignore[assignment]

    def __init__(self, model: Model, *, size: float, cells: int) -> None:
        k = check_box(size, cells)
        ready = "delta_sq_21" in model.outputs and np.array_equal(np.asarray(model.k), k)
        ready = ready and isinstance(model._kernel_inputs.plan.redshifts, EveryRedshift)
        grid = {"z": model.z, "k": k, "outputs": ["delta_sq_21"]}
        self.model = model if ready else model._on_grid(MapModel, **grid)
        self.size, self.cells = float(size), int(cells)
        self._epoch = self.model._kernels.gas.output

    def __repr__(self) -> str:
        return listed("Box", {"z": self.model.z, "size": self.size, "cells": self.cells})

    @property
    def _k(self) -> np.ndarray:
        return lattice.wavenumber_table(self.size, self.cells)

    def fields(self, key: Array | int) -> Fields:
        """The density and relative velocity of a JAX key, or of a seed."""
        key = key if isinstance(key, jax.Array) else jax.random.key(as_count("seed", key, 0))
        return lattice.realize(self.model._kernel_inputs.linear, key, self._k, self.cells)

    def _top_hat(self, fields: Fields, radius: float) -> np.ndarray:
        if len(fields.density_modes) != self.cells:
            raise InputError("These fields are of a box with another number of cells.")
        return top_hat(self._k * checked_axis("radius", radius, SMOOTHING))

    def density(self, fields: Fields, z: float, radius: float = 0.0) -> Cube:
        """The linear density contrast, smoothed with a top hat of this radius [Mpc]."""
        growth = self._epoch.growth[pieces.one_of_the_redshifts(self.model, z)]
        return lattice.smoothed(fields.density_modes, growth * self._top_hat(fields, radius))

    def eta(self, fields: Fields, radius: float = 0.0) -> Cube:
        """eta = v^2/sigma_v^2 - 1, squared in the cells and then smoothed."""
        return lattice.smoothed(fields.eta_modes, self._top_hat(fields, radius))

    def sfrd(
        self, params: Params, fields: Fields, z: float, radius: float, method: str = "full"
    ) -> pieces.Populations:
        """`pieces.sfrd` in each cell, at its density and speed smoothed on this radius."""
        delta, speed = self.density(fields, z, radius), rendering.speed_of(self.eta(fields, radius))
        axes = [
            jnp.linspace(x.min(), x.max() + 1e-6, n, dtype=float)
            for x, n in ((delta, 200), (speed, 100))
        ]
        tables = pieces.sfrd(
            self.model,
            params,
            z=z,
            radius=radius,
            delta=axes[0][:, None],
            speed=axes[1][None, :],
            method=method,
        )
        places = [(x - a[0]) / (a[1] - a[0]) for x, a in zip((delta, speed), axes, strict=True)]
        return pieces.Populations(*(_bilinear(table, places) for table in tables))

    def _scene(self, fields: Fields, rows: Any, along: Array | None = None) -> Scene:
        radii = near_radii(self.model._settings)
        top_hats = np.stack([self._top_hat(fields, radius) for radius in radii])
        return Scene(
            fields.density_modes, fields.eta_modes, self._k, top_hats, np.asarray(rows), along
        )

    def _maps(self, params: Params, scene: Scene, z: Array) -> Maps:
        render = RENDERERS[type(self.model._kernel_inputs.plan.fluctuations)]
        maps = self.model._apply(render, params, scene)
        case, ok = self.model._case(params, None, self.model.mu), jnp.isfinite(maps["t21"]).all()
        return Maps(**maps, z=z, ok=ok, cell_size=self.size / self.cells, _case=case)

    def coeval(self, params: Params, fields: Fields, z: float) -> Maps:
        """The box at one of the model's redshifts."""
        row = pieces.one_of_the_redshifts(self.model, z)
        return self._maps(params, self._scene(fields, [row]), self.model.z[row])

    def light_cone(self, params: Params, fields: Fields) -> Maps:
        """A slice from the model's lowest redshift to its highest, through the repeating box.

        Its columns are one cell apart, and are interpolated between the model's redshifts.
        """
        z, rows = np.unique(self.model.z, return_index=True)
        if len(z) < 4 or (np.diff(z) > np.maximum((1 + z[:-1]) / 30, 1)).any():
            raise InputError(
                "A light cone needs a model of four or more redshifts, at most 1 apart, "
                "or a thirtieth of 1 + z."
            )
        if 2 * len(z) > self.cells + 500:
            raise InputError(
                f"A light cone in this box takes at most {self.cells // 2 + 250} redshifts."
            )
        time = self._epoch.conformal_time[rows]
        columns = np.arange(int((time[0] - time[-1]) / self.size * self.cells) + 1)
        with jax.numpy_rank_promotion("allow"):  # interpax relies on it
            along = jnp.asarray(columns * self.size / self.cells)
            weights = interpax.interp1d(along, time[0] - time, np.eye(len(z)), method="cubic2")
        return self._maps(params, self._scene(fields, rows, weights), weights @ z)

    def spectrum(
        self, one: Cube, other: Cube | None = None, *, edges: Any = None
    ) -> lattice.Measured:
        """Delta^2 of a cube, or its cross spectrum with another, in bins of k with these edges."""
        if edges is None:
            edges = np.geomspace(1.5 * self._k[1], np.pi * self.cells / self.size, 21)
        return lattice.measure(one, other, self.size, np.asarray(edges))


@jax.jit
def _bilinear(table: Float[Array, "delta speed"], places: list[Array]) -> Cube:
    return map_coordinates(table, places, order=1, mode="nearest").astype(np.float32)
