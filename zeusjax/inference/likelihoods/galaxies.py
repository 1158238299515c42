"""Surveys of galaxies: their counts by magnitude, and their measured bias."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.constants import TINY
from ...core.errors import InputError, unknown_name
from ...inputs.conversion import as_float
from ...inputs.params import Cosmology
from ...io.tables.cells import parse_cell
from ...io.tables.headings import Column, Schema
from ...io.tables.measurements import measurements
from ...io.tables.selection import selected
from ...io.tables.sources import Source
from ...io.tables.table import Table, read_table
from ...numerics import AnyArray
from ...numerics.quadrature import gauss
from ...signal import Signal
from .base import Needs, Rows, Shown, output, place, read
from .downloads import named_or_source
from .geometry import assumed_geometry
from .points import Points
from .reading import Z, conclude, in_range, read_points, rows_that_count

MAGNITUDES = (
    Column(
        "m_uv", "mag", ("magnitude", "mag"), ("m", "m_1500", "m_1600", "m_ab", "m_abs", "m_uv_ab")
    ),
    Column(
        "width",
        "mag",
        ("bin_width", "muv_bin_width", "m_uv_width", "dm"),
        ("dmag", "delta_m", "delta_mag", "dm_uv", "delta_m_uv", "bin_size"),
    ),
)
BIAS_TABLE = Schema((Z, *MAGNITUDES, Column("bias", "", (), ("b", "b_g", "b_gal"))), ("bias",))
UVLF_TABLE = Schema(
    (
        Z,
        *MAGNITUDES,
        Column("z_width", "", ("delta_z", "dz")),
        Column("z_min", "", ("z_lower", "z_low")),
        Column("z_max", "", ("z_upper", "z_high")),
        Column("phi", "1/Mpc3/mag", ("phi_uv",)),
    ),
    ("phi",),
)

# No survey finds more than 30 galaxies per Mpc^3 and magnitude, nor more light than one per Mpc^3
# at this magnitude would give. That is some 50 times what HST sees at z = 4.
MOST_GALAXIES, ONE_PER_MPC3 = 30.0, -17.0

# The named tables, with the cosmology of Bouwens et al. (2021) and of Donnan et al. (2024).
ASSUMED = {"hst": {"h": 0.7, "Omega_m": 0.3}, "jwst": {"h": 0.7, "Omega_m": 0.3}}
POPULATIONS = {"pop2": "uvlf", "pop3": "uvlf_pop3", "total": "uvlf_total"}
GEOMETRY_UV = ("uv_hubble", "uv_distance")
Z_NODES = 4  # across a bin of redshift
SHIFT_STEP = 0.05  # [mag], between the bins from which a converted one is interpolated


def _at_bins(signal: Signal, name: str, z: AnyArray, m_uv: AnyArray, width: AnyArray) -> Array:
    output(signal, name)
    bins = jnp.asarray(signal.m_uv) + 1j * jnp.asarray(signal.m_uv_width)
    return read(signal, name, place(signal.z_uv, z), place(bins, m_uv + 1j * width))


def _middles(table: Table) -> np.ndarray:
    return (
        table.values("z")
        if table.has("z") or not table.has("z_min")
        else (table.values("z_min") + table.values("z_max")) / 2
    )


def _redshift_bins(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Their middles, and their full widths."""
    if table.has("z_min") or table.has("z_max"):
        low, high = table.values("z_min"), table.values("z_max")
        middle, width = (low + high) / 2, high - low
        if table.has("z_width"):
            table.require(
                np.isclose(table.values("z_width"), width), "z_width is not z_max - z_min."
            )
        if table.has("z"):
            table.require(np.abs(table.values("z") - middle) <= width / 2, "z is outside its bin.")
    else:
        middle, width = (
            table.values("z"),
            table.values("z_width") if table.has("z_width") else np.zeros(len(table)),
        )
    table.require(width >= 0, "the bin of redshift has a negative width.")
    for sign in (-1, 1):
        in_range(table, "z_uv", middle + sign * width / 2, "z")
    return middle, width


def _check_counts(table: Table, m_uv: np.ndarray) -> None:
    phi, _, _, side, _ = measurements(table, "phi")
    table.require(phi >= 0, 'phi is negative. If it is a log10, set units = { phi = "dex" }.')
    most = np.minimum(10 ** (0.4 * (m_uv - ONE_PER_MPC3)), MOST_GALAXIES)
    if (bad := (phi > np.where(side == 1, np.maximum(most, 1e-3), most))).any():
        raise table.fail(
            row := int(bad.argmax()),
            f"phi = {phi[row]:g} per Mpc^3 at M_UV = {m_uv[row]:g} is more than any survey could "
            "find. Is it in units such as 1e-5? Set scale = 1e-5, or `units`.",
        )


def _like_widths(cells: list[str]) -> bool:
    entries = [parse_cell(cell) for cell in set(cells)]
    return len(entries) <= 4 and all(entry and 0.05 <= entry.value <= 4 for entry in entries)


class Uvlf(Points):
    """A table with columns z, m_uv, phi [1/Mpc^3/mag], and sigma or sigma_low and sigma_up.

    Columns `width` [mag] and `limit` are optional. Magnitudes are as observed, with dust.

    Args:
        path: The table: a file, in memory, or "hst" (Bouwens et al. 2021) or "jwst" (Donnan et
            al. 2024).
        h: Converts a phi in h^3/Mpc^3, and a magnitude less 5 log h.
        z: The redshift of a table that has no column for it.
        z_width: Likewise, the full width of the bins in redshift. phi is then a mean by volume.
        cosmology: The one that the table assumed, as `{"h": 0.7, "Omega_m": 0.3}` or a
            `Cosmology`. The model's volumes and magnitudes are then converted to it. The
            default is that of a named table, and False turns it off.
        population: "pop2", "pop3" or "total".
        width: Of the bins, where the table does not say.
        error_floor: The smallest error, as a fraction of phi.
        columns, units, scale, select: How to read the table, and which of its rows.
    """

    z: Rows
    m_uv: Rows
    width: Rows
    nodes: Float[AnyArray, "row node"]  # redshifts within each bin
    weights: Float[AnyArray, "row node"]  # by volume
    assumed: Float[AnyArray, "2 row node"] | None  # H and the distance
    shift: Rows  # to the first bin that a converted magnitude is read from
    output: str = eqx.field(static=True)

    def __init__(
        self,
        path: Source = "hst",
        *,
        width: float = 0.5,
        error_floor: float = 0.0,
        h: float | None = None,
        z: float | None = None,
        z_width: float | None = None,
        cosmology: Any = None,
        population: str = "pop2",
        columns: Mapping[str, Any] | Sequence[str] | None = None,
        units: Mapping[str, str] | None = None,
        scale: float | Mapping[str, float] | None = None,
        select: Mapping[str, Any] | None = None,
    ) -> None:
        table = read_table(
            named_or_source(path, *ASSUMED),
            UVLF_TABLE,
            h=h,
            columns=columns,
            units=units,
            scale=scale,
            select=select,
        )
        if cosmology is None and isinstance(path, str):
            cosmology = ASSUMED.get(path)
        cosmology, has_widths = None if cosmology is False else cosmology, table.has("width")
        table.fill("z", z)
        table.fill("z_width", z_width)
        table.fill("width", None if has_widths else width)
        table = rows_that_count(selected(table, select, {"z": _middles}))
        if h is not None and not (table.unit("phi") or table.heading("m_uv").less_5_log_h):
            raise InputError(
                f"{table.source}: h is given, but no column has it in its unit. Set units = "
                '{ phi = "h3/Mpc3/mag" }, or leave h out.'
            )
        if not isinstance(population, str) or population not in POPULATIONS:
            raise unknown_name("population", population, POPULATIONS)
        self.output = POPULATIONS[population]
        self._set_redshifts(*_redshift_bins(table), cosmology)
        self.m_uv = in_range(table, "m_uv", table.values("m_uv"))
        self.width = in_range(table, "m_uv_width", table.values("width"), "width")
        if has_widths and width != 0.5 and (self.width != width).any():
            table.warn(f"width = {width:g} is not used, as the table gives the widths.")
        _check_counts(table, self.m_uv)
        found, floor = read_points(table, "phi"), float(as_float("error_floor", error_floor))
        if not 0 <= floor <= 1:
            raise InputError(f"error_floor is a fraction of phi, 0 to 1, not {floor:g}.")
        self.value = found.value
        self.below, self.above = np.maximum([found.below, found.above], floor * found.value)
        conclude(
            table,
            found.remark,
            "converted from its cosmology" * (cosmology is not None),
            suspect=None if has_widths else _like_widths,
        )

    def _set_redshifts(self, middle: np.ndarray, width: np.ndarray, cosmology: Any) -> None:
        nodes, weights = gauss(Z_NODES if width.any() else 1)
        self.z, self.nodes = middle, middle[:, None] + np.outer(width, nodes - 0.5)
        usual, assumed = (
            assumed_geometry(one, self.nodes.ravel()).reshape(2, *self.nodes.shape)
            for one in (Cosmology(), Cosmology() if cosmology is None else cosmology)
        )
        volume = weights * assumed[1] ** 2 / assumed[0]
        self.weights = volume / volume.sum(axis=1, keepdims=True)
        self.assumed = None if cosmology is None else assumed
        shift = 5 * np.log10(assumed[1] / usual[1]).mean(axis=1)
        self.shift = SHIFT_STEP * np.floor(shift / SHIFT_STEP)

    def _centres(self) -> list[Rows]:
        if self.assumed is None:
            return [self.m_uv]
        return [self.m_uv + self.shift + step for step in (0, SHIFT_STEP)]

    def needs(self) -> Needs:
        bins = np.vstack([np.column_stack([centre, self.width]) for centre in self._centres()])
        if self.assumed is None:
            return Needs((self.output,), z_uv=np.ravel(self.nodes), bins=bins)
        return Needs((self.output, *GEOMETRY_UV), z_uv=np.ravel(self.nodes), bins=bins.round(10))

    def predict(self, signal: Signal) -> Float[Array, " row"]:
        """As assumed, M is fainter by 5 log10(D/D_assumed), and volumes go as D^2/H."""
        phi, *fainter = (
            _at_bins(signal, self.output, self.nodes, centre[:, None], self.width[:, None])
            for centre in self._centres()
        )
        if self.assumed is not None:
            at = place(signal.z_uv, self.nodes)
            hubble, distance = (
                read(signal, n, at) / x for n, x in zip(GEOMETRY_UV, self.assumed, strict=True)
            )
            t = (-5 * jnp.log10(distance) - self.shift[:, None]) / SHIFT_STEP
            ln_phi = (1 - t) * jnp.log(phi + TINY) + t * jnp.log(fainter[0] + TINY)
            phi = jnp.exp(ln_phi) * distance**2 / hubble
        return jnp.sum(self.weights * phi, axis=1)

    def shown(self) -> Shown:
        labels = r"$M_\mathrm{UV}$ [mag]", r"$\Phi$ [1/Mpc$^3$/mag]"
        return self._shown(self.m_uv, self.z, *labels, logarithmic=True)


class Bias(Points):
    """The measured bias of galaxies: a table with columns z, m_uv, bias, and its errors.

    Each is of all those brighter than `m_uv`, or of a bin about it if there is a `width`.

    Args:
        path: The table: a file, or in memory.
        z, width: For a table that has no such column.
        columns, units, scale, select: How to read the table, and which of its rows.
    """

    z: Rows
    m_uv: Rows
    width: Rows
    output: str = eqx.field(static=True)

    def __init__(
        self,
        path: Source,
        *,
        z: float | None = None,
        width: float | None = None,
        columns: Mapping[str, Any] | Sequence[str] | None = None,
        units: Mapping[str, str] | None = None,
        scale: float | Mapping[str, float] | None = None,
        select: Mapping[str, Any] | None = None,
    ) -> None:
        table = read_table(
            path, BIAS_TABLE, columns=columns, units=units, scale=scale, select=select
        )
        table.fill("z", z)
        table.fill("width", width)
        table = rows_that_count(selected(table, select))
        self.z = in_range(table, "z_uv", table.values("z"), "z")
        self.m_uv, binned = in_range(table, "m_uv", table.values("m_uv")), table.has("width")
        self.width = (
            in_range(table, "m_uv_width", table.values("width"), "width")
            if binned
            else np.full(len(table), 0.5)
        )
        self.output = "uv_bias" if binned else "uv_bias_brighter"
        self.value, self.below, self.above, remark = read_points(table, "bias")
        meaning = "in bins" if binned else "brighter than m_uv"
        conclude(table, remark, meaning, suspect=None if binned else _like_widths)

    def needs(self) -> Needs:
        return Needs(
            (self.output,), z_uv=np.asarray(self.z), bins=np.column_stack([self.m_uv, self.width])
        )

    def predict(self, signal: Signal) -> Float[Array, " row"]:
        return _at_bins(signal, self.output, self.z, self.m_uv, self.width)

    def shown(self) -> Shown:
        return self._shown(self.m_uv, self.z, r"$M_\mathrm{UV}$ [mag]", "bias")
