"""What to draw: a whole box at one redshift, or a light cone through one face of it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..inputs.angle import Mu, Spherical
from ..numerics import AnyArray
from .lattice import quadrupole, squares, to_cube, to_plane


class Scene(NamedTuple):
    density_modes: Array
    eta_modes: Array
    k: Float[AnyArray, " square"]
    top_hats: Float[AnyArray, "radius square"]  # of the near shells
    rows: Int[AnyArray, " z"]  # among the model's redshifts
    along: Float[AnyArray, "column z"] | None = None  # interpolates the rows to a light cone

    def directional(self, mu: Mu) -> list["Scene"]:
        """A scene whose density is (mu^2 - 1/3) delta, if each mode is to have its own mu.

        Only then does a map have the power of a "spherical" mu. A fixed mu needs no such scene.
        """
        if not isinstance(mu, Spherical):
            return []
        return [self._replace(density_modes=quadrupole(self.density_modes))]

    def inverse(self, modes: Array) -> Array:
        """The box, or its face."""
        return to_cube(modes) if self.along is None else to_plane(modes)

    def crop(self, cube: Array) -> Array:
        return cube if self.along is None else cube[:, 0]

    def repeated(self, face: Float[Array, "*shape"]) -> Array:
        """A face, repeated along a light cone. A box stays as it is."""
        if self.along is None:
            return face
        return face[..., np.arange(len(self.along)) % face.shape[-1]]

    def in_cells(self, by_row: Float[Array, "z ..."]) -> Array:
        """From a box or a face at each row, to the one box or the light cone."""
        if self.along is None:
            return by_row[0]
        return jnp.einsum("cz,zxc->xc", self.along.astype(by_row.dtype), self.repeated(by_row))

    def of_cells(self, by_z: Float[Array, "*rest z"]) -> Array:
        """From the model's redshifts to the cells', in a shape that broadcasts with them."""
        if self.along is None:
            return by_z[..., self.rows][..., None, None]
        return (by_z[..., self.rows] @ self.along.T)[..., None, :]

    def variances(self) -> Float[Array, " square"]:
        """Today's variance of the density in this realization, from the modes at each k."""
        cells = len(self.density_modes)
        twice = jnp.where(2 * jnp.arange(cells // 2 + 1) % cells, 2, 1)[None, None]
        power = twice * jnp.abs(self.density_modes) ** 2
        return jnp.zeros(len(self.k)).at[squares(cells)].add(power) / float(cells) ** 6
