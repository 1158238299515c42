"""Realizations with cells of 3 Mpc, against the analytic model."""

import sys

import numpy as np

import zeusjax as zj
from tests.realizations import (
    BUBBLE_EDGES,
    EDGES,
    block_error,
    bubble_statistics,
    field_spectra,
    t21_ratio,
)


def linear() -> None:
    box = zj.maps.Box(
        zj.Model(z=[13, 16, 25], outputs="t21", physics="zeus21"), size=600, cells=200
    )
    for name, error in zip(("Pop II", "Pop III"), block_error(box, box.fields(0)), strict=True):
        close = np.mean(error < 0.05)
        print(f"{name} blocks: median error {np.median(error):.1%}, {close:.0%} of cells within 5%")
    print(f"Measured over analytic, in bins of k with edges {EDGES}")
    for name, (ratio, error) in field_spectra(box, range(8)).items():
        print(f"{name:20} {ratio} +- {error}", flush=True)
    for a_vcb, apart in ((0, False), (1, False), (1, True)):
        params = zj.Params().replace({"feedback.a_vcb": a_vcb})
        for z in (13, 16, 25):
            ratio, error = t21_ratio(box, params, z, range(8), apart)
            print(f"T21, a_vcb {a_vcb}, apart {apart}, z {z}   {ratio} +- {error}", flush=True)


def bubbles() -> None:
    z, k = [6.5, 7, 8, 10, 13, 16], np.geomspace(0.05, 1, 40)
    outputs = ["t21", "x_hi_volume", "delta_sq_21", "delta_sq_x_hi"]
    model = zj.Model(z=z, k=k, outputs=outputs)
    box = zj.maps.Box(model, size=384, cells=128)
    print(f"With bubbles: the difference in x_HI, and ratios, in bins with edges {BUBBLE_EDGES}")
    for l40 in (10**0.5, 0.03):
        params = zj.Params().replace({"pop2.l40": l40, "pop3.l40": l40})
        for one, x_hi in zip(z, model(params).x_hi_volume, strict=True):
            found = bubble_statistics(box, model, params, one, range(2))
            shown = ", ".join(f"{name} {np.round(value, 3)}" for name, value in found.items())
            print(f"l40 {l40:.2g}, z {one}, x_HI {x_hi:.2f}: {shown}", flush=True)


if __name__ == "__main__":
    np.set_printoptions(precision=3, suppress=True)
    parts = {part.__name__: part for part in (linear, bubbles)}
    for name in sys.argv[1:] or parts:
        parts[name]()
