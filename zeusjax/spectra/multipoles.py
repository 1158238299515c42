"""The dependence of the 21-cm power on direction, which is a quadratic in mu^2."""

from typing import NamedTuple

from jaxtyping import Array, Float

from ..inputs.angle import Mu, Spherical, mean_mu_sq

Spectrum = Float[Array, "z k"]
MU_SQ_VARIANCE = 4 / 45  # over the sphere


class Anisotropic(NamedTuple):
    """Delta^2 = value + slope d + curvature d^2, with d = mu^2 - `mean_mu_sq(mu)`."""

    value: Spectrum
    slope: Spectrum
    curvature: Spectrum


class DensityCross(NamedTuple):
    """The linear cross spectrum of the density and T21: value + slope d."""

    value: Spectrum
    slope: Spectrum


def in_direction(power: Anisotropic, mu: Mu) -> Spectrum:
    """The power at `mu`, or its mean over the sphere."""
    spread = MU_SQ_VARIANCE * power.curvature
    return power.value + spread if isinstance(mu, Spherical) else power.value


def multipoles(power: Anisotropic, mu: Mu) -> tuple[Spectrum, Spectrum, Spectrum]:
    """The coefficients of the Legendre polynomials P_0, P_2 and P_4.

    With e = mu^2 - 1/3 = (2/3) P_2, e^2 = 4/45 + (8/63) P_2 + (8/35) P_4.
    """
    value, slope, curvature = power
    d = 1 / 3 - mean_mu_sq(mu)
    monopole = value + d * slope + (d**2 + MU_SQ_VARIANCE) * curvature
    return monopole, 2 / 3 * (slope + 2 * d * curvature) + 8 / 63 * curvature, 8 / 35 * curvature
