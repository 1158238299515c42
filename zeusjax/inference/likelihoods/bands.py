"""The band of frequency that a measurement spans, and the redshifts that stand for it."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...core.constants import FREQUENCY_21_MHZ
from ...core.errors import InputError, unknown_name
from ...io.tables.headings import Column
from ...io.tables.table import Table
from ...numerics import AnyArray
from ...numerics.quadrature import gauss, gauss_nodes_of
from .reading import Z, in_range

# Sums of cosines over the band (Harris 1978). The last is HERA's.
TAPERS = {
    "none": (1.0,),
    "hann": (0.5, 0.5),
    "blackman": (0.42, 0.5, 0.08),
    "blackman-harris": (0.35875, 0.48829, 0.14128, 0.01168),
}
NARROW = 3e-4  # a band with less rms in ln(1 + z) is one instant
WIDTH_PER_NODE, MOST_NODES = 0.012, 12  # a wider one has one node, and another for each such width


def edge_columns(unit: str | None, *names: str) -> tuple[Column, Column]:
    """The lower and upper edges of the bins of a quantity that has these names."""

    def column(*ends: str) -> Column:
        role, *aliases = (f"{name}_{end}" for name in names for end in ends)
        return Column(role, unit, tuple(aliases))

    return column("min", "lower", "low", "lo"), column("max", "upper", "high", "hi")


BAND_COLUMNS = (
    Z,
    Column("frequency", "MHz", ("mhz", "freq", "nu")),
    Column("bandwidth", "MHz", ("bw", "delta_nu", "dnu", "channel_width")),
    *edge_columns("", "z"),
    *edge_columns("MHz", "frequency", "freq", "nu"),
)


class Bands(NamedTuple):
    """A Gauss rule for each distinct band. One with fewer nodes has weights of 0."""

    z: Float[AnyArray, "band node"]
    weight: Float[AnyArray, "band node"]
    of_row: Int[AnyArray, " row"]

    def needed(self) -> Float[np.ndarray, " z"]:
        """The redshifts of the model: one for each row, if no row has a band."""
        z = np.asarray(self.z)
        return z[np.asarray(self.of_row), 0] if z.shape[1] == 1 else np.unique(z)


def instants(z: Float[np.ndarray, " row"]) -> Bands:
    distinct, of_row = np.unique(z, return_inverse=True)
    return Bands(distinct[:, None], np.ones((len(distinct), 1)), of_row)


def in_megahertz(name: str, value: Any) -> Any:
    """An option that may be a quantity of astropy."""
    if not hasattr(value, "unit"):
        return value
    if not value.unit.is_equivalent("MHz"):
        raise InputError(f"{name} is in {value.unit}, which does not convert to MHz.")
    return value.to_value("MHz")


def fill_band(table: Table, z: Any, frequency: Any, bandwidth: Any) -> None:
    """Give every row these options, where they are not None."""
    table.fill("z", z)
    table.fill("frequency", in_megahertz("frequency", frequency))
    table.fill("bandwidth", in_megahertz("bandwidth", bandwidth))


def edges(table: Table, name: str, assumed: str = "") -> Float[np.ndarray, "2 row"]:
    """The lower and upper edge of each row's bin. They are NaN where it has none."""
    ends = f"{name}_min", f"{name}_max"
    if not any(map(table.has, ends)):
        return np.full((2, len(table)), np.nan)
    found = np.stack([table.values(end, blank=True, assumed=assumed) for end in ends])
    table.require(np.isnan(found[0]) == np.isnan(found[1]), f"a bin of {name} needs both edges.")
    return np.sort(found, axis=0)


def _stated_band(table: Table) -> Float[np.ndarray, "2 row"]:
    """[MHz], from its edges in redshift or in frequency."""
    in_z, in_frequency = edges(table, "z"), edges(table, "frequency")
    table.require(~(in_z[0] < 0) & ~(in_frequency[0] <= 0), "the band's edges must be positive.")
    in_z = FREQUENCY_21_MHZ / (1 + in_z[::-1])
    differ = (np.abs(in_z / in_frequency - 1) > 0.01).any(axis=0)
    table.require(~differ, "the band's edges in z are not those in frequency.")
    return np.where(np.isnan(in_frequency), in_z, in_frequency)


def redshifts(table: Table) -> Float[np.ndarray, " row"]:
    """From z, or the frequency, or the middle of the band."""
    if table.has("frequency"):
        frequency = table.values("frequency")
        table.require(frequency > 0, "the frequency must be positive.")
    elif table.has("z") or np.isnan(frequency := _stated_band(table).mean(axis=0)).any():
        return table.values("z")
    z = FREQUENCY_21_MHZ / frequency - 1
    if not table.has("z"):
        return z
    table.require(np.abs(table.values("z") - z) < 0.03 * (1 + z), "z is not that of the frequency.")
    return table.values("z")


def frequencies(table: Table) -> Float[np.ndarray, " row"]:
    """[MHz]."""
    if table.has("frequency"):
        return table.values("frequency")
    return FREQUENCY_21_MHZ / (1 + redshifts(table))


def centres(table: Table) -> Float[np.ndarray, " row"]:
    """The redshift of each row, if the model reaches them all."""
    return in_range(table, "z", redshifts(table), "z" if table.has("z") else "the frequency's z")


def _extent(table: Table) -> Float[np.ndarray, "2 row"]:
    """Each row's lowest and highest frequency [MHz], or NaN."""
    band, middle = _stated_band(table), frequencies(table)
    outside = (middle < 0.998 * band[0]) | (middle > 1.002 * band[1])
    table.require(~outside, "its redshift or frequency is outside its band.")
    if not table.has("bandwidth"):
        return band
    width = table.values("bandwidth", blank=True)
    table.require(
        ~((width < 0) | (width >= middle)),
        "the bandwidth must be positive and below the frequency. It is taken to be in MHz.",
    )
    table.require(
        ~(np.abs(band[1] - band[0] - width) > 0.1 * width), "the bandwidth is not that of the band."
    )
    return np.where(np.isnan(band), middle + np.outer([-0.5, 0.5], width), band)


def _rule(taper: str, relative_width: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes between 0 and 1, for the mean of a power under the square of a taper."""
    x, weight = gauss(48)
    weight = (
        weight * sum(a * np.cos(np.pi * n * (2 * x - 1)) for n, a in enumerate(TAPERS[taper])) ** 2
    )
    weight /= weight.sum()
    rms = relative_width * np.sqrt(weight @ (x - 0.5) ** 2)
    count = 1 if rms < NARROW else min(1 + int(np.ceil(rms / WIDTH_PER_NODE)), MOST_NODES)
    nodes = gauss_nodes_of(x, weight, count)
    at_nodes, at_x = (np.polynomial.chebyshev.chebvander(2 * t - 1, count - 1) for t in (nodes, x))
    return nodes, np.linalg.solve(at_nodes.T, weight @ at_x)


def read_bands(table: Table, taper: str = "none") -> Bands:
    """The mean over frequency, weighted by the square of the taper (Datta et al. 2012).

    A row that gives no band is at the instant of its redshift.
    """
    if not isinstance(taper, str) or taper.lower() not in TAPERS:
        raise unknown_name("taper", taper, TAPERS)
    z, (low, high), taper = centres(table), _extent(table), taper.lower()
    if np.isnan(low).all():
        if taper != "none":
            raise InputError(f"{table.source} has a taper but no band: give its bandwidth.")
        return instants(z)
    rows = np.nan_to_num(np.column_stack([z, low, high]))
    distinct, of_row = np.unique(rows, axis=0, return_inverse=True)
    rules = []
    for centre, first, last in distinct:
        x, weight = _rule(taper, 2 * (last - first) / (last + first or 1))
        at = FREQUENCY_21_MHZ / (first + (last - first) * x) - 1 if len(x) > 1 else [centre]
        rules.append((at, weight))
    count = max(len(weight) for _, weight in rules)
    nodes = np.array([np.pad(at, (0, count - len(at)), "edge") for at, _ in rules])
    weights = np.array([np.pad(weight, (0, count - len(weight))) for _, weight in rules])
    for end in (nodes.min(axis=1), nodes.max(axis=1)):
        in_range(table, "z", end[of_row], "within the band, z")
    return Bands(nodes, weights, of_row)
