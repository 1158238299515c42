"""The luminosity function and the bias of galaxies, beside those of Zeus21."""

import contextlib
import io

import numpy as np

import zeusjax as zj

Z, M_UV = [5, 6, 8, 10, 12, 14], np.arange(-22.0, -14.5)
CASES = {
    "the default": {},
    "no dust": {"uv.dust": False},
    "sigma = 1.5": {"uv.sigma": 1.5},
    "and conserved light": {"uv.sigma": 1.5, "uv.conserve_light": True},
    "other dust": {"uv.dust_intercept": 4.54, "uv.dust_slope": 2.07},
    "an evolving efficiency": {"pop2.dlog10_epsilon_dz": 0.1},
}
RAREST = 1e-8  # [1/Mpc^3/mag]


def main() -> None:
    import zeus21
    from zeus21.UVLFs import UVLF_binned

    user, given = zeus21.User_Parameters(precisionboost=3), zeus21.Cosmo_Parameters_Input()
    with contextlib.redirect_stdout(io.StringIO()):
        tables = zeus21.runclass(given)
        cosmo = zeus21.Cosmo_Parameters(user, given, tables)
        halos = zeus21.HMF_interpolator(user, cosmo, tables)
    model = zj.Model(z=Z, m_uv=M_UV, outputs=["uvlf", "uv_bias"], physics="zeus21", pop3=False)
    print("The largest differences, where phi > 1e-8: in phi, and in the bias")
    for label, changes in CASES.items():
        params = zj.Params().replace(changes)
        uv, ours = params.uv, model(params)
        zeus21.constants.FLAG_RENORMALIZE_LUV = uv.conserve_light
        astro = zeus21.Astro_Parameters(
            user,
            cosmo,
            sigmaUV=float(uv.sigma),
            C0dust=float(uv.dust_intercept),
            C1dust=float(uv.dust_slope),
            dlog10epsstardz=float(params.pop2.dlog10_epsilon_dz),
        )
        bins = M_UV, np.full(len(M_UV), 0.5), uv.dust
        phi, weighted = (
            np.array([UVLF_binned(astro, cosmo, halos, z, 0, *bins, biased) for z in Z])
            for biased in (False, True)
        )
        errors = np.abs([ours.uvlf / phi - 1, ours.uv_bias * phi / weighted - 1])[:, phi > RAREST]
        print(f"{label:24}", *(f"{x:7.2%}" for x in errors.max(axis=1)), flush=True)


if __name__ == "__main__":
    main()
