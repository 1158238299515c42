"""Physical constants, and the fixed numbers that several stages share."""

C_KM_S = 299792.458
MPC_CM = 3.0856775814913673e24
YEAR_S = 3.15576e7
C_MPC_YR = C_KM_S * 1e5 * YEAR_S / MPC_CM
SOLAR_MASS_G = 1.98841e33
PROTON_MASS_G, PROTON_GEV = 1.67262192e-24, 0.93827209
EV_ERG = 1.602176634e-12
BOLTZMANN_EV_K = 8.617333262e-5
THOMSON_CM2 = 6.6524587e-25
COMPTON_RATE = 4.9147e-22 * YEAR_S  # [1/yr], over (T_gamma/K)^4 x/(1 + x_He + x)
CRITICAL_DENSITY = 2.77537e11  # [Msun/Mpc^3], over h^2
OMEGA_RADIATION = 4.1827e-5  # Omega h^2 at 2.7255 K, with 3.044 massless neutrinos
FREQUENCY_21_MHZ = 1420.405751768
T_STAR_K, A_10, WAVELENGTH_CM = 0.06817, 2.869e-15, 21.106  # of the 21-cm line. A_10 is in 1/s

LYMAN_LIMIT_CM = 91.1753e-7
LYMAN_ALPHA_CM = 4 / 3 * LYMAN_LIMIT_CM
LYMAN_LIMIT_EV = 1239.841984 / 91.1753

DELTA_C = 1.686

# Every limit in redshift. A table gives NaN beyond its own, so none can be passed in silence.
Z_END = 5.0  # the model stops here
Z_END_UV = 4.0  # and the luminosity function here
Z_START = 35.0  # the gas is untouched above
Z_LAST_SHELLS = 42.0  # the highest observer whose near shells all lie below the first halos
Z_FIRST_HALOS = 50.0  # no sources above
Z_ADIABATIC = 99.0  # where the adiabatic response of the gas starts
Z_DARK_AGES = 202.0  # the outputs reach 7 MHz
# After a change of these two, remake the shipped tables: python -m zeusjax.cosmology
Z_SPECTRUM = Z_FIRST_HALOS + 5  # the matter spectrum is tabulated up to here
Z_COUPLED = 700.0  # the gas follows the CMB above, and processes act below

TINY = 1e-100  # floor under logarithms; its inverse cube still fits in a float64
FAINT = 1e-30  # added to an amplitude that may be 0, which keeps ratios and their slopes defined
