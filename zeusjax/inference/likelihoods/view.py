"""The model's power as a telescope sees it: damped, and averaged over a band and over modes."""

import warnings
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...core.errors import InputError, InputTypeError, ModelWarning
from ...core.status import MOST_IONIZED, Fault
from ...inputs.angle import Spherical
from ...inputs.axes import AXES
from ...inputs.settings import Settings
from ...inputs.trees import with_field
from ...io.tables.table import Table
from ...numerics import AnyArray
from ...numerics.quadrature import gauss
from ...numerics.splines import lagrange, within_ends
from ...signal import MULTIPOLES, Signal, from_multipoles
from .bands import Bands, centres
from .base import LONGEST_REPEATING, Needs, Rows, Term, case_of, output, place, read
from .modes import Mixing, Modes, read_modes, wavevectors

LN_K_STEP = 0.025  # resolves the acoustic peaks
ByBand = Float[Array, " band"]


def even_in_ln_k(low: float, high: float) -> Float[np.ndarray, " node"]:
    return np.geomspace(low, high, max(int(np.log(high / low) / LN_K_STEP) + 2, 4))


def _is_damped(settings: Settings) -> bool:
    """The paper's model has no Thomson scattering, as Zeus21 and 21cmFAST have none."""
    return settings.physics == "full"


class View(eqx.Module):
    """Takes a signal to the rows of a data set.

    row = sum over points of weight <exp(-2 tau(z)) Delta^2(z, k, mu)>, with the mean over the band.
    """

    bands: Bands
    k: Float[AnyArray, " point"]
    mu: Float[AnyArray, " point"] | None
    mixing: Mixing | None
    nodes: Float[AnyArray, " node"]  # the model's wavenumbers
    node_of: Int[AnyArray, " point"] | None  # None where the nodes are even, and interpolated
    rows: int = eqx.field(static=True)
    thomson: bool | None = eqx.field(static=True)  # None follows the model's physics
    needs_depth: bool = eqx.field(static=True)

    def __init__(self, modes: Modes, rows: int, thomson: Any) -> None:
        if thomson is not None and not isinstance(thomson, bool):
            raise InputTypeError(f"thomson must be true or false, not {thomson!r}.")
        self.bands, self.k, self.mu, self.mixing = modes
        self.rows, self.thomson, self.needs_depth = rows, thomson, thomson is not False
        self.nodes, self.node_of = np.unique(modes.k, return_inverse=True)
        even = even_in_ln_k(modes.k.min(), modes.k.max())
        is_plain = modes.mu is None and modes.mixing is None
        if len(self.nodes) > (AXES["k"].longest if is_plain else max(len(even), LONGEST_REPEATING)):
            self.nodes, self.node_of = even, None

    def interpolating(self, nodes: Float[np.ndarray, " node"]) -> Self:
        return with_field(with_field(self, "nodes", nodes), "node_of", None)

    def needs(self, stretched: bool = False) -> Needs:
        outputs = ["delta_sq_21", "x_hi", *MULTIPOLES * (stretched or self.mu is not None)]
        outputs += ["tau_z"] * self.needs_depth
        k = self.nodes if self.node_of is None else self.k
        return Needs(tuple(outputs), self.bands.needed(), np.asarray(k))

    def _damping(self, signal: Signal, z: Array) -> Array | float:
        """Scattering erases fluctuations, and keeps the mean (Lewis and Challinor 2007)."""
        has_it = signal._case is not None and _is_damped(signal._case.settings)
        if not (has_it if self.thomson is None else self.thomson):
            return 1.0
        if signal.tau_z is None:
            raise InputError(
                "This likelihood needs tau_z, for the Thomson scattering between us and the gas. "
                "Build Model(**likelihood.grid()), or name tau_z in the model's outputs."
            )
        return jnp.exp(-2 * read(signal, "tau_z", z))

    def _at(self, table: Float[Array, "band node"], stretch: Array | float = 1.0) -> Array:
        """At each point, with its k times `stretch`."""
        band = self.bands.of_row
        if self.node_of is not None:
            return table[band, self.node_of]
        step, count = jnp.log(self.nodes[1] / self.nodes[0]), len(self.nodes)
        at = within_ends(jnp.log(self.k * stretch / self.nodes[0]) / step, 0, count - 1)
        first = jnp.clip(jnp.floor(at).astype(int) - 1, 0, count - 4)
        near = table[band[:, None], first[:, None] + np.arange(4)[None]]
        return jnp.sum(near * lagrange(np.linspace(0, 1, 4), (at - first) / 3), axis=1)

    def __call__(self, signal: Signal, factors: tuple[ByBand, ByBand] | None = None) -> Array:
        """`factors` are true distances over assumed ones, along and across the line of sight."""
        z, k = place(signal.z, self.bands.z), place(signal.k, self.nodes)
        weight = self.bands.weight * self._damping(signal, z)

        def mean(name: str) -> Array:
            values = jnp.take(jnp.take(output(signal, name), k, axis=1), z, axis=0)
            return jnp.sum(weight[..., None] * values, axis=1)

        if factors is not None:
            along, across = (factor[self.bands.of_row] for factor in factors)
            found = self._stretched(signal, list(map(mean, MULTIPOLES)), along, across)
        elif self.mu is not None:
            found = from_multipoles([self._at(mean(name)) for name in MULTIPOLES], self.mu**2)
        else:
            found = self._at(mean("delta_sq_21"))
        if self.mixing is None:
            return found
        row, point, share = self.mixing
        return jax.ops.segment_sum(share * found[point], row, self.rows)

    def _stretched(self, signal: Signal, tables: list[Array], along: Array, across: Array) -> Array:
        """Delta^2(k', mu') (k/k')^3/(alpha_par alpha_perp^2), at the true k' and mu'."""

        def at_angle(mu: AnyArray) -> Array:
            stretch = jnp.sqrt(mu**2 / along**2 + (1 - mu**2) / across**2)
            poles = [self._at(table, stretch) for table in tables]
            power = from_multipoles(poles, (mu / along / stretch) ** 2)
            return power / (stretch**3 * along * across**2)

        mu = case_of(signal).mu if self.mu is None else self.mu
        if not isinstance(mu, Spherical):
            return at_angle(mu)
        directions, weights = gauss(8)
        return weights @ jax.vmap(at_angle)(directions)

    def remark(self) -> str:
        """For the line that says how a table was read."""
        over = ["its band"] * (self.bands.z.shape[1] > 1) + ["its modes"] * (
            self.mixing is not None
        )
        said = [f"the model is averaged over {' and '.join(over)}"] * bool(over)
        said += ["no Thomson damping, which the real sky has"] * (self.thomson is False)
        return "; ".join(said)


class Once:
    """A flag that a static field can hold, since all compare equal."""

    done = False

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Once)


class Instrument(NamedTuple):
    """The options that say how a telescope took the rows of a table."""

    taper: str
    window: Any
    window_k: Any
    thomson: Any


class OfPower(Term):
    """A likelihood of the power spectrum, which needs bubbles where the gas is ionized."""

    z: Rows
    k: Rows
    mu: Rows | None
    view: View = eqx.field(repr=False)
    warned: Once = eqx.field(static=True, repr=False)

    def _set_view(
        self, table: Table, whole: Table, per_h: bool, instrument: Instrument, h: float | None
    ) -> None:
        """From the rows that count, and from all, which a window may draw on."""
        taper, window, nodes, thomson = instrument
        modes = read_modes(table, whole, h=h, per_h=per_h, taper=taper, window=window, nodes=nodes)
        self.z, (self.k, self.mu) = centres(table), wavevectors(table, per_h)
        self.view, self.warned = View(modes, len(table), thomson), Once()

    def needs(self) -> Needs:
        return self.view.needs()

    def predict(self, signal: Signal) -> Float[Array, " row"]:
        """The power that the telescope would measure in each row [mK^2]."""
        return self.view(signal)

    def for_physics(self, settings: Settings) -> Self:
        if self.view.thomson is not None:
            return self
        return with_field(self, "view", with_field(self.view, "needs_depth", _is_damped(settings)))

    def review(self, signal: Signal) -> None:
        if self.warned.done or signal.x_hi is None or isinstance(signal.x_hi, jax.core.Tracer):
            return
        if signal._status is not None and not int(signal._status) & Fault.IONIZED:
            return
        z = np.ravel(self.view.bands.z)
        ionized = 1 - np.asarray(read(signal, "x_hi", place(signal.z, z)))
        if (ionized > MOST_IONIZED).any():
            self.warned.done, worst = True, ionized.argmax()
            warnings.warn(
                f"The gas is {ionized[worst]:.0%} ionized at z = {z[worst]:.3g}. The model "
                "has no ionized bubbles, so its power spectrum is wrong there: set "
                'physics = "full", or bubbles = true.',
                ModelWarning,
                stacklevel=3,
            )
