"""Runs CLASS, and samples its results on the grids of `tables`."""

import re
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import metadata
from typing import Any

import numpy as np

from ..core.constants import C_MPC_YR, Z_COUPLED, Z_SPECTRUM
from ..core.errors import InputError
from .gas_history import GAS_STEPS, MeanGas, gas_table
from .tables import (
    BACKGROUND_NODES,
    GAS_LN_K_RS,
    LN_K_RS,
    SPECTRUM_NODES,
    SPECTRUM_SPAN,
    Z_BACKGROUND,
    Tables,
    standard_tables,
)

K_MAX = 500.0
K_MAX_VELOCITY = 50.0
HOTTEST = 0.01  # the pressure over the density, above which a species is no dark matter
EVERY_RUN = {"reio_parametrization": "reio_none"}
MATTER_RUN = {"output": "mPk", "P_k_max_1/Mpc": K_MAX, "z_max_pk": Z_SPECTRUM}
VELOCITY_RUN = {
    "output": "vTk",
    "P_k_max_1/Mpc": K_MAX_VELOCITY,
    "gauge": "newtonian",
    # CLASS's spline in time is off by several percent near its end, so that is put far away.
    "z_max_pk": 12000.0,
}

GAS_RUN = {"output": "dTk", "P_k_max_1/Mpc": 20.0, "z_max_pk": 900.0}

# CLASS reads the settings of a species only if it is there. By a word of their names:
NEEDED = {
    "fld|ppf|fluid|EDE": "a fluid needs Omega_Lambda = 0, or an Omega_fld",
    "ncdm": "a massive species needs N_ncdm",
    "scf": "a scalar field needs Omega_scf",
    "dcdm": "decaying dark matter needs Omega_dcdmdr or Omega_ini_dcdm",
    "idm": "interacting dark matter needs f_idm, Omega_idm or omega_idm",
    "idr": "interacting radiation needs N_idr or xi_idr",
    "annihilation": "annihilation needs DM_annihilation_efficiency",
    "PBH": "black holes need PBH_evaporation_fraction or PBH_accretion_fraction",
}

_LOCK = threading.Lock()  # classy is not thread-safe


def velocity_run(settings: Mapping[str, Any]) -> dict[str, Any]:
    """With heavy `ncdm`, the Newtonian gauge drifts, and its velocities are 9 times off."""
    return VELOCITY_RUN | ({"gauge": "synchronous"} if settings.get("N_ncdm") else {})


def _classy() -> Any:
    try:
        import classy
    except ImportError:
        raise InputError(
            "This cosmology needs CLASS, which is not installed. Install it with "
            "`pip install classy` (the `class` extra of zeusjax). It needs a C++ compiler, "
            "and takes about two minutes."
        ) from None
    return classy


def class_version() -> str:
    """The version of the installed CLASS."""
    return str(getattr(_classy(), "__version__", None) or metadata.version("classy"))


def _explained(reason: str) -> str:
    """CLASS says of a misspelt setting and of an idle one alike that it did not read them."""
    if not (unread := reason.partition("did not read input parameter(s):")[2].strip()):
        return reason
    words = re.split(r"[\W_]+", unread)
    causes = [cause for marks, cause in NEEDED.items() if set(marks.split("|")) & set(words)]
    cause = ", and ".join(causes) or "a name is misspelt, or has no effect without another setting"
    return f"it did not use {unread}: {cause}."


@contextmanager
def _computed(settings: Mapping[str, Any]) -> Iterator[Any]:
    classy = _classy()
    with _LOCK:
        run = classy.Class()
        try:
            run.set(dict(settings))
            run.compute()
            yield run
        except (classy.CosmoSevereError, classy.CosmoComputationError) as error:
            # CLASS gives a chain of calls joined by "=>". The cause is last.
            reason = " ".join(str(error).split("=>")[-1].split())
            raise InputError(f"CLASS failed: {_explained(reason)}") from None
        finally:
            run.struct_cleanup()


def _resample(x: np.ndarray, y: np.ndarray, new_x: np.ndarray) -> np.ndarray:
    """A cubic spline along the first axis, continued as a straight line beyond its ends."""
    from scipy.interpolate import CubicSpline

    x, first = np.unique(x, return_index=True)
    spline = CubicSpline(x, y[first])
    inside = np.clip(new_x, x[0], x[-1])
    return spline(inside) + (spline(inside, 1).T * (new_x - inside)).T


def _background(run: Any) -> np.ndarray:
    expansion, gas = run.get_background(), run.get_thermodynamics()

    def logarithm(table: dict, values: np.ndarray) -> np.ndarray:
        late = table["z"] < 1.5 * Z_BACKGROUND  # so that the spline ends far away
        return _resample(np.log1p(table["z"][late]), np.log(values[late]), BACKGROUND_NODES)

    growth = expansion["gr.fac. D"]
    columns = [
        logarithm(expansion, expansion["H [1/Mpc]"] * C_MPC_YR),
        logarithm(expansion, expansion["conf. time [Mpc]"]),
        logarithm(expansion, growth),
        logarithm(expansion, growth * expansion["gr.fac. f"] / (1 + expansion["z"])),
        logarithm(gas, gas["Tb [K]"]),
        logarithm(gas, gas["x_e"]),
    ]
    return np.stack(columns, axis=1)


def _matter(run: Any, ln_k: np.ndarray) -> np.ndarray:
    power, k, z = run.get_pk_and_k_and_z(nonlinear=False)
    growth = np.array([run.scale_independent_growth_factor(one) for one in z])
    ln_delta_sq = np.log(power * k[:, None] ** 3 / (2 * np.pi**2) / growth**2)
    at_nodes = _resample(np.log1p(z), ln_delta_sq.T, SPECTRUM_NODES * SPECTRUM_SPAN)
    return _resample(np.log(k), at_nodes.T, ln_k)


def _dark_matter(run: Any, z: float) -> dict[str, float]:
    """The density of each species that is dark matter at this redshift: cold, interacting, warm."""
    table = run.get_background()
    row = {name: values[np.abs(table["z"] - z).argmin()] for name, values in table.items()}
    found = (re.fullmatch(r"\(\.\)rho_(cdm|idm|ncdm\[\d+\])", name) for name in row)
    densities = {match[1]: row[match[0]] for match in found if match}
    return {n: rho for n, rho in densities.items() if row.get(f"(.)p_{n}", 0) < HOTTEST * rho}


def _velocity(run: Any, z_drag: float, ln_k: np.ndarray) -> np.ndarray:
    transfer, primordial = run.get_transfer(z_drag), run.get_primordial()
    k = transfer["k (h/Mpc)"] * run.h()
    ln_primordial = _resample(
        np.log(primordial["k [1/Mpc]"]), np.log(primordial["P_scalar(k)"]), np.log(k)
    )
    densities = _dark_matter(run, z_drag)
    # The synchronous gauge holds cold dark matter at rest, and does not list it.
    moving = {"t_cdm": 0.0} | transfer
    flow = sum(rho * moving[f"t_{name}"] for name, rho in densities.items())
    velocity = np.exp(ln_primordial / 2) * (transfer["t_b"] - flow / sum(densities.values())) / k
    return _resample(np.log(k), velocity, ln_k)


def _gas(run: Any, y_he: float, ln_k: np.ndarray) -> np.ndarray:
    transfer, k, z = run.get_transfer_and_k_and_z()
    expansion, gas = run.get_background(), run.get_thermodynamics()
    baryons = transfer["d_b"] / transfer["d_m"][:, [z.argmin()]]

    def history(table: dict, values: np.ndarray) -> np.ndarray:
        late = table["z"] < 1.2 * Z_COUPLED
        return np.exp(_resample(np.log1p(table["z"][late]), np.log(values[late]), GAS_STEPS))

    mean = MeanGas(
        history(expansion, expansion["H [1/Mpc]"] * C_MPC_YR),
        history(gas, gas["Tb [K]"]),
        history(gas, gas["x_e"]),
        run.T_cmb() * np.exp(GAS_STEPS),
        y_he / (4 * (1 - y_he)),
    )
    return _resample(np.log(k), gas_table(np.log1p(z), baryons, mean), ln_k)


def run_class(settings: Mapping[str, Any]) -> Tables:
    """The linear tables for these CLASS settings. This takes about 15 s."""
    with _computed({**EVERY_RUN, **settings, **MATTER_RUN}) as run:
        derived = run.get_current_derived_parameters(["z_d", "rs_d", "YHe"])
        ln_k = LN_K_RS - np.log(derived["rs_d"])
        scalars = [
            np.log(run.omega_b()),
            np.log(run.Omega_m() * run.h() ** 2),
            np.log(derived["rs_d"]),
            derived["YHe"],
            run.T_cmb(),
            float(settings.get("k_pivot", 0.05)),
        ]
        background, matter = _background(run), _matter(run, ln_k)
    z_drag = derived["z_d"]
    with _computed({**EVERY_RUN, **settings, **velocity_run(settings)}) as run:
        velocity = _velocity(run, z_drag, ln_k)
    with _computed({**EVERY_RUN, **settings, **GAS_RUN}) as run:
        gas = _gas(run, derived["YHe"], ln_k[: len(GAS_LN_K_RS)])
    arrays: list[Any] = [np.asarray(one) for one in (*scalars, background, matter, velocity, gas)]
    if not all(np.isfinite(array).all() for array in arrays):
        raise InputError("CLASS failed: its results are not finite for these settings.")
    return standard_tables(arrays)
