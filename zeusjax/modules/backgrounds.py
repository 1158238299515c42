"""Radio backgrounds, which are uniform or follow the galaxies, and uniform heating."""

from jaxtyping import Array, Float

from ..core.constants import FREQUENCY_21_MHZ
from ..inputs.trees import Parameters, number
from ..numerics import Scalar

PIVOT_MHZ = 78.0
RADIO_W_HZ, RADIO_MHZ = 1e22, 150.0  # of nearby galaxies, for 1 Msun/yr (Gurkan et al. 2018)


def _frequency_ratio(z: Float[Array, " z"]) -> Float[Array, " z"]:
    return FREQUENCY_21_MHZ / PIVOT_MHZ / (1 + z)


class RadioExcess(Parameters):
    """A radio background in excess of the CMB.

    T = T_CMB(z) amplitude (nu/78 MHz)^index, at the observed frequency nu of the line.
    """

    amplitude: Scalar = number(1.0, (0, 1e6))
    index: Scalar = number(-2.6, (-10, 10))

    def __call__(self, z: Float[Array, " z"], t_cmb: Float[Array, " z"]) -> Float[Array, " z"]:
        return t_cmb * self.amplitude * _frequency_ratio(z) ** self.index


class RadioGalaxies(Parameters):
    """The radio luminosity [W/Hz] of 1 Msun/yr, at a frequency in MHz.

    L = efficiency 1e22 (nu/150 MHz)^index (Reis, Fialkov and Barkana 2020).
    """

    efficiency: Scalar = number(1.0, (0, 1e9))
    index: Scalar = number(-0.7, (-5, 2))

    def __call__(self, frequency: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return RADIO_W_HZ * self.efficiency * (frequency / RADIO_MHZ) ** self.index


class PowerLawHeating(Parameters):
    """Uniform extra heating of the gas, or cooling if the amplitude is negative.

    dT/dt = H amplitude ((1 + z)/18.2)^index.
    """

    amplitude: Scalar = number(0.0, (-1e8, 1e8), unit="K")
    index: Scalar = number(0.0, (-10, 10))

    def __call__(self, z: Float[Array, " z"], hubble: Float[Array, " z"]) -> Float[Array, " z"]:
        return hubble * self.amplitude * _frequency_ratio(z) ** -self.index
