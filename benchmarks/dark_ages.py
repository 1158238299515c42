"""The dark ages beside CAMB, what they cost, and how far each switch moves the paper's model."""

import sys
import tomllib
from functools import partial
from itertools import product

import jax
import numpy as np

import zeusjax as zj
from tests.accuracy import dark_errors
from tests.reference_tables import REFERENCE, table

from .measuring import once, seconds
from .speed import MAIN, with_gradient

Z = np.array([200, 150, 125, 100, 85, 70, 60, 50, 45, 40.0])
K = np.array([0.05, 0.07, 0.1, 0.12, 0.15, 0.2, 0.3, 0.5, 1, 2, 5])
CORNERS = [
    {},
    {"omega_b": 0.0215, "omega_cdm": 0.125, "h": 0.63, "A_s": 2.4e-9, "n_s": 1.0},
    {"omega_b": 0.0234, "omega_cdm": 0.115, "h": 0.73, "A_s": 1.8e-9, "n_s": 0.93},
]
FAR = {"omega_b": 0.019, "omega_cdm": 0.15, "h": 0.6}
FEW_STARS = {"pop2.epsilon": 0.01, "pop2.alpha": 1.5}  # CAMB has none.


def from_camb(cosmology: zj.Cosmology, in_mk: bool) -> tuple[np.ndarray, np.ndarray]:
    """The line's monopole and velocity terms by (z, k), times the root of the primordial power."""
    import camb
    from scipy.interpolate import CubicSpline

    c = jax.tree.map(float, cosmology)
    given = camb.set_params(
        H0=100 * c.h, ombh2=c.omega_b, omch2=c.omega_cdm, As=c.A_s, ns=c.n_s, mnu=0
    )
    given.WantCls, given.Do21cm, given.Reion.Reionization = False, True, False
    given.Evolve_delta_xe = given.Evolve_baryon_cs = True
    given.SourceTerms.use_21cm_mK = in_mk
    given.set_matter_power(Z.tolist(), kmax=1.2 * K[-1], k_per_logint=30, silent=True)
    found = camb.get_transfer_functions(given).get_matter_transfer_data()
    rows = found.transfer_data[[camb.model.Transfer_monopole - 1, camb.model.Transfer_vnewt - 1]]
    at_k = CubicSpline(np.log(found.q), rows * found.q[:, None] ** 2, axis=1)(np.log(K))
    monopole, velocity = at_k.swapaxes(1, 2) * np.sqrt(given.scalar_power(K))
    return monopole, velocity


def camb() -> None:
    """CAMB is linear in the density, and so is the model without `bubbles`."""
    linear = partial(zj.Model, z=Z, k=K, outputs=MAIN, bubbles=False, pop3=False)
    model = linear()
    params = zj.Params().replace(FEW_STARS)
    for changes in [*CORNERS, FAR]:
        cosmology = zj.Cosmology(**changes)
        if changes is FAR:
            model = linear(cosmology=cosmology)
        taken, (monopole, velocity) = once(lambda: from_camb(cosmology, True))  # noqa: B023
        t21 = (monopole / from_camb(cosmology, False)[0])[:, -1]
        signals = [model(params, cosmology=cosmology, mu=mu) for mu in (0, 1)]
        errors = dark_errors(signals, t21, (monopole**2, (monopole - velocity) ** 2))
        (ours,) = seconds(lambda: model(params, cosmology=cosmology).delta_sq_21, rounds=2)  # noqa: B023
        print(
            f"{changes or 'the default'}: T21 to {0.3 * errors[0]:.2f}%, the power to "
            f"{1.5 * errors[1]:.2f}%. CAMB takes {taken:.2f} s, {taken / ours:.0f} times as long",
            flush=True,
        )


def stored() -> None:
    """Against the two tables of CAMB that the tests keep, which needs neither CAMB nor CLASS."""
    params = zj.Params().replace(FEW_STARS)
    for bubbles, name in product((False, True), ("default", "near")):
        model = zj.Model(z=Z, k=K, outputs=MAIN, pop3=False, bubbles=bubbles)
        case = tomllib.loads((REFERENCE / "dark_ages" / f"{name}.toml").read_text())
        cosmology = zj.Cosmology(**case.get("cosmology", {}))
        right = table(f"dark_ages/{name}").reshape(len(Z), -1)[::-1]
        signals = [model(params, cosmology=cosmology, mu=mu) for mu in (0, 1)]
        powers = right["delta_sq_21_mu0"], right["delta_sq_21_mu1"]
        errors = dark_errors(signals, right["t21"][:, 0], powers)
        print(
            f"bubbles = {bubbles}, {name}: T21 to {0.3 * errors[0]:.2f}%, the power to "
            f"{1.5 * errors[1]:.2f}%"
        )


def cost() -> None:
    k, params = np.geomspace(0.01, 2, 45), zj.Params()
    for bubbles, z in ((False, np.linspace(10, 35, 64)), (True, np.linspace(6, 25, 64))):
        models = [
            zj.Model(z=z, k=k, outputs=MAIN, bubbles=bubbles, dark_ages=on) for on in (False, True)
        ]
        calls = [lambda m=m: m(params).delta_sq_21 for m in models]
        times = seconds(*calls, *(lambda m=m: with_gradient((params, None), m) for m in models))
        print(
            f"bubbles = {bubbles}: the dark ages add {times[1] / times[0] - 1:.0%} to a call of "
            f"{1e3 * times[0]:.2f} ms, and {times[3] / times[2] - 1:.0%} with the gradient",
            flush=True,
        )


def shifts() -> None:
    z, names = [10, 12, 14, 16, 18, 20, 25, 30], ("dark_ages", "bubbles")
    paper = partial(zj.Model, z=z, k=0.2, outputs=MAIN, physics="zeus21")
    plain = paper()(zj.Params())
    print("z", *z, sep=" | ")
    print("T21 [mK]", *(f"{x:.1f}" for x in plain.t21), sep=" | ")
    print("power at k = 0.2 [mK^2]", *(f"{x:.3g}" for x in plain.delta_sq_21[:, 0]), sep=" | ")
    for switches in (names[:1], names[1:], names):
        found = paper(**dict.fromkeys(switches, True))(zj.Params())
        print(switches, *(f"{x:+.1f}" for x in found.t21 - plain.t21), sep=" | ")
        print(
            switches,
            *(f"{x - 1:+.0%}" for x in (found.delta_sq_21 / plain.delta_sq_21)[:, 0]),
            sep=" | ",
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (camb, stored, cost, shifts)}
    for name in sys.argv[1:] or parts:
        parts[name]()
