"""The Fourier modes of a box, and Gaussian fields on them. Boxes are in single precision."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..cosmology.linear import Linear
from ..cosmology.velocity import relative_velocity
from ..numerics import AnyArray

Modes = Complex[Array, "cell cell half"]
Cube = Float[Array, "cell cell cell"]


def wavenumber_table(size: float, cells: int) -> Float[np.ndarray, " square"]:
    """k for each whole value of its square in units of the fundamental, which all filters index."""
    return 2 * np.pi / size * np.sqrt(np.arange(3 * (cells // 2) ** 2 + 1))


def _axes(cells: int) -> list[Array]:
    full = jnp.asarray(np.fft.fftfreq(cells, 1 / cells).round().astype(np.int32))
    return jnp.meshgrid(
        full, full, jnp.arange(cells // 2 + 1, dtype=np.int32), indexing="ij", sparse=True
    )


def squares(cells: int) -> Int[Array, "cell cell half"]:
    x, y, z = _axes(cells)
    return x**2 + y**2 + z**2


def filtered(modes: Modes, table: Float[AnyArray, " square"]) -> Modes:
    return modes * jnp.asarray(table, np.float32).at[squares(len(modes))].get(mode="clip")


def quadrupole(modes: Modes) -> Modes:
    """The modes times mu^2 - 1/3, for a line of sight along the last axis."""
    along, square = _axes(len(modes))[2] ** 2, squares(len(modes))
    return modes * jnp.where(square > 0, along / jnp.maximum(square, 1) - 1 / 3, 0).astype(
        np.float32
    )


def to_cube(modes: Modes) -> Cube:
    return jnp.fft.irfftn(modes, (len(modes),) * 3)


def to_plane(modes: Modes) -> Float[Array, "cell cell"]:
    """`to_cube(modes)[:, 0]`, without the rest."""
    return jnp.fft.irfft2(jnp.mean(modes, axis=1), (len(modes),) * 2)


@jax.jit
def smoothed(modes: Modes, table: Float[AnyArray, " square"]) -> Cube:
    return to_cube(filtered(modes, table))


class Fields(NamedTuple):
    """One realization. The modes are those of `jnp.fft.rfftn`."""

    density_modes: Modes  # today
    eta_modes: Modes
    velocity: Float[Array, "3 cell cell cell"]  # over its rms


@partial(jax.jit, static_argnames="cells")
def realize(linear: Linear, key: Array, k: Float[AnyArray, " square"], cells: int) -> Fields:
    """The density, and the irrotational relative velocity that the same primordial modes cause."""
    noise = jnp.fft.rfftn(jax.random.normal(key, (cells,) * 3, np.float32))
    k = jnp.asarray(k)
    nonzero = jnp.maximum(k, k[1])
    # The rms of a mode of unit Delta^2, over that of the noise.
    unit = (k > 0) * jnp.sqrt(2 * jnp.pi**2 * (cells * k[1] / (2 * jnp.pi * nonzero)) ** 3)
    potential = filtered(noise, unit * relative_velocity(linear, nonzero) * k[1] / nonzero)
    # An odd derivative has no Nyquist mode.
    velocity = jnp.stack(
        [
            to_cube(1j * potential * (n * (2 * abs(n) < cells)).astype(np.float32))
            for n in _axes(cells)
        ]
    )
    density = filtered(noise, unit * jnp.sqrt(linear.matter_at(nonzero)))
    return Fields(density, jnp.fft.rfftn(jnp.sum(velocity**2, axis=0) - 1), velocity)


class Measured(NamedTuple):
    k: Float[np.ndarray, " bin"]  # the mean of each bin [1/Mpc]
    delta_sq: Float[np.ndarray, " bin"]
    modes: Float[np.ndarray, " bin"]  # independent ones: the relative variance is 1 over this


def measure(one: AnyArray, other: AnyArray | None, size: float, edges: np.ndarray) -> Measured:
    """The mean Delta^2 of the modes in each bin of k. Empty bins are left out."""
    cells = len(one)
    first = jnp.fft.rfftn(one - jnp.mean(one))
    second = first if other is None else jnp.fft.rfftn(other - jnp.mean(other))
    k, index = wavenumber_table(size, cells), np.asarray(squares(cells))
    twice = np.broadcast_to(np.where(2 * np.arange(index.shape[2]) % cells, 2.0, 1.0), index.shape)
    power = np.asarray((first * second.conj()).real) * twice * (size / cells**2) ** 3
    count, total = (np.bincount(index.ravel(), x.ravel(), len(k)) for x in (twice, power))
    sums = np.array(
        [np.histogram(k, edges, weights=x)[0] for x in (count, count * k, total * k**3)]
    )
    count, k, total = sums[:, sums[0] > 0]
    return Measured(k / count, total / count / (2 * np.pi**2), count / 2)
